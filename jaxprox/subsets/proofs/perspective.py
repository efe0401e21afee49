"""Prunes, fixes and branches on the perspective relaxation, and keeps its working set.

A node marks only the coordinates of the working set, which grows at its end. The rest are free.
"""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox.core.trees import take
from jaxprox.subsets.proofs.model import FREE, IN, OUT, ColumnCosts, Model
from jaxprox.subsets.proofs.pool import Nodes, Outcome, in_batches, round_size
from jaxprox.subsets.proofs.relaxation import Bounds, Relaxation, bound_nodes

# The first working set; the columns up to which all are in it; ADMM's steps in a visit.
_FIRST_CAPACITY, _ALL_COLUMNS, _STEPS = 64, 100, 24
# The working set grows once it holds back this share of the nodes, by the columns with this share
# of the most votes. A node splits on at most so many coordinates.
_BLIND_SHARE, _LEAST_VOTE, _MOST_BRANCHES = 0.2, 0.01, 16
_PATIENT_VISITS, _MOST_VISITS = 2, 30  # to a node that may yet be pruned, and to a leaf


def _inverses(root: np.ndarray, rho: float) -> tuple[Any, Any]:
    """Of `root·rootᵀ + rho`: the matrix itself, or Woodbury's factors if they are smaller."""
    k, n = root.shape
    if k <= 2 * n:
        return np.linalg.inv(root @ root.T + rho * np.eye(k)), None
    return None, (root, np.linalg.solve(root.T @ root + rho * np.eye(n), root.T) / rho)


def _branch(
    marks: np.ndarray, scores: np.ndarray, likely: np.ndarray, worth: np.ndarray, most: int
) -> tuple[np.ndarray, ...]:
    """Each child's parent, its marks, and what they add to the parent's dual bound.

    Up to `most` coordinates are taken by falling score. A child has the first few on their `likely`
    sides and the next on the other. The last child has them all on their likely sides.
    """
    rows, marks, lift, parts = np.arange(len(marks)), marks.copy(), np.zeros(len(marks)), []

    def cost(own: np.ndarray, j: np.ndarray, side: np.ndarray) -> np.ndarray:
        return np.maximum(np.where(side == IN, -1, 1) * worth[own, j], 0)

    for place, columns in enumerate(np.argsort(-scores, axis=1, kind="stable").T[:most]):
        own = rows[(scores[rows, columns] > 0) | (place == 0)]
        j = columns[own]
        side = likely[own, j]
        marks[own, j] = IN + OUT - side
        parts.append((own, marks[own], lift[own] + cost(own, j, IN + OUT - side)))
        marks[own, j] = side
        lift[own] += cost(own, j, side)
    return tuple(np.concatenate(part) for part in zip(*parts, (rows, marks, lift), strict=True))


class Perspective:
    """A node's memory is its visits, its `μ`, and its point on the free basis and working set."""

    def __init__(self, model: Model, x: np.ndarray, mesh: Mesh | None) -> None:
        self.model, self.mesh, p = model, mesh, len(model.kept)
        self.free = model.rows.basis.shape[1] if model.logistic else 0
        self.data = jax.device_put((model.A, model.rows, model.terms))
        first = np.flatnonzero(x[model.kept])
        self.capacity = p if p <= _ALL_COLUMNS else _FIRST_CAPACITY
        self.index = np.zeros(0, int)
        self._admit(np.arange(p) if p <= _ALL_COLUMNS else first, grows=True)
        memory = np.zeros((1, 2 + self.free + self.capacity), np.float32)
        memory[0, 1] = 0.01 * model.scale
        self.root = Nodes(np.zeros(1), np.zeros((1, self.capacity), np.int8), memory)

    def _admit(self, columns: np.ndarray, grows: bool) -> None:
        model, p = self.model, len(self.model.kept)
        while grows and self.capacity < min(p, len(self.index) + len(columns)):
            self.capacity = min(p, self.capacity + min(self.capacity, max(256, self.capacity // 2)))
        self.index = index = np.append(self.index, columns)[: self.capacity]
        empty = (0, self.capacity - len(index))
        table, bend = np.pad(model.A[:, index].T, (empty, (0, 0))), 1.0
        if model.logistic:
            table, bend = np.vstack([table, model.rows.basis.T]), model.rows.weights / 4
        rho = (0.05 if model.logistic else 0.4) * np.clip(
            np.sqrt(20 * np.median(model.terms.l2)), 0.1, 10
        )
        rho = rho if model.terms.l2.any() else 0.05 if model.logistic else 0.3
        inverses = _inverses(table * np.sqrt(bend), rho)
        own = ColumnCosts(*(np.pad(a[index], empty) for a in model.terms))
        eps = 64 * (model.rounding + np.finfo(self.data[0].dtype).eps * len(model.A) ** 0.5)
        outside = np.bincount(index, minlength=p) == 0
        rest = jax.device_put((outside, table, own, *inverses, rho, model.most, model.scale, eps))
        self.shared = Relaxation(*self.data, *rest)

    def _widen_nodes(self, nodes: Nodes) -> Nodes:
        extra = ((0, 0), (0, self.capacity - nodes.marks.shape[1]))
        return Nodes(nodes.bounds, np.pad(nodes.marks, extra), np.pad(nodes.memory, extra))

    def _original(self, z: np.ndarray) -> np.ndarray:
        v = np.zeros(len(self.model.kept))
        v[self.index] = z[: len(self.index)]
        return self.model.original(v, z[self.capacity :] if self.model.logistic else None)

    def visit(self, nodes: Nodes, cutoff: float) -> Outcome:
        """Bound a batch of nodes by the dual of the perspective relaxation, and branch on them.

        A node at or above `cutoff` is closed, and a coordinate is fixed if its other side would be.
        A node waits for another visit while more steps or columns may yet close it. The others
        split on their largest fractional coordinates.
        """
        # A node that keeps coming back is ill-conditioned, and gets longer runs.
        steps = _STEPS * np.clip(nodes.memory[:, 0].max() - _PATIENT_VISITS, 1, 16) ** 2
        rough = bool(steps == _STEPS and len(self.model.kept) > _ALL_COLUMNS)
        found: Bounds = in_batches(
            bound_nodes,
            self.shared._replace(steps=np.int32(steps), rough=rough),
            (nodes.marks, nodes.memory[:, 1:]),
            self.mesh,
        )
        best = int(np.argmin(np.nan_to_num(found.value, nan=np.inf)))
        x = self._original(found.x[best]) if found.value[best] < cutoff else None
        dual = np.nan_to_num(found.dual.astype(float), nan=-np.inf)
        bounds, width = np.maximum(nodes.bounds, dual), self.capacity
        alive = bounds < cutoff
        closed = np.min(bounds, where=~alive, initial=np.inf)
        found, dual, bounds, marks, visits = take(
            (found, dual, bounds, nodes.marks, nodes.memory[:, 0] + 1), alive
        )

        worth = np.nan_to_num(found.worth)
        forced = dual[:, None] + np.abs(worth)  # the bound on the side that is given up
        fixed = (forced >= cutoff) & (marks == FREE)
        closed = min(closed, np.min(forced, where=fixed, initial=np.inf))
        marks = np.where(fixed, np.where(worth > 0, IN, OUT), marks).astype(np.int8)

        free = (marks == FREE) & (np.arange(width) < len(self.index))
        sizes = np.abs(np.nan_to_num(found.x[:, :width])) * free
        fractional = free & (found.share > 0) & (found.share < 1)
        blind = found.missed > 0.3 * (cutoff - bounds)  # the working set is what holds it back
        hopeful = ~fractional.any(axis=1) | (found.primal >= cutoff) | blind
        stuck = np.any(blind & (visits > _PATIENT_VISITS) & ~fractional.any(axis=1))
        grows = bool(stuck or blind.size > 0 and blind.mean() > _BLIND_SHARE)
        if grows or len(self.index) < width:  # new columns are on their way, so no branching yet
            visits = np.where(blind, 1, visits)
        waits = hopeful & (visits <= _PATIENT_VISITS) | ~free.any(axis=1)
        spent = waits & (visits > _MOST_VISITS) & ~blind
        closed = min(closed, np.min(bounds, where=spent, initial=np.inf))
        waits, splits = np.flatnonzero(waits & ~spent), np.flatnonzero(~waits)

        sizes = np.where(
            fractional.any(axis=1, keepdims=True), sizes * fractional, sizes + (worth > 0) * free
        )
        # While the tree is too small to fill the lanes, a node branches on many coordinates.
        lanes = round_size(self.mesh)
        spare = lanes // (2 * len(splits) + 1) - 1 if len(nodes.bounds) < lanes else 1
        scores, likely = np.where(free, sizes, -1), np.where(found.share > 0.5, IN, OUT)
        own, children, lifted = _branch(
            *take((marks, scores, likely, worth), splits), int(np.clip(spare, 1, _MOST_BRANCHES))
        )
        parents, children = np.append(waits, splits[own]), np.vstack([marks[waits], children])
        lifted = np.append(np.zeros(len(waits)), lifted)
        memory = np.column_stack([visits, found.mu, found.x[:, width:], found.x[:, :width]])
        memory = np.nan_to_num(memory).astype(np.float32)[parents]
        memory[len(waits) :, 0] = 0
        new = Nodes(np.maximum(bounds[parents], dual[parents] + lifted), children, memory)
        if self.model.most is not None:
            counted = np.pad(self.model.terms.counted[self.index], (0, width - len(self.index)))
            new = take(new, np.sum((children == IN) & counted, axis=1) <= self.model.most)
        self._follow(found, grows)
        return Outcome(self._widen_nodes(new), closed, x)

    def _follow(self, found: Bounds, grows: bool) -> None:
        """Let in the columns that the nodes want most. With `grows`, make room for them."""
        if np.any(found.missed > 0) and (grows or len(self.index) < self.capacity):
            votes = np.nan_to_num(found.wanted).sum(axis=0)
            count = min(
                np.count_nonzero(votes > _LEAST_VOTE * votes.max()), 16 + len(self.index) // 2
            )
            self._admit(np.argsort(-votes)[:count], grows)
