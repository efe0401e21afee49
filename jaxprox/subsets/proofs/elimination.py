"""Bounds for least squares with more rows than columns (after Furnival and Wilson 1974).

The fit on all the columns that are not out bounds a node. With `H` the inverse of their Gram
matrix, dropping column `j` costs `cⱼ = xⱼ²/(2Hⱼⱼ)`. Dropping several costs at least the largest of
their `cⱼ`, and at least their sum over the top eigenvalue of `H`'s correlations. A node has a child
for each free column: that one is out, and the costlier ones are in.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxprox.core.trees import epsilon, matmul
from jaxprox.runtime import linalg
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import program
from jaxprox.subsets.proofs.model import FREE, IN, OUT, Model
from jaxprox.subsets.proofs.pool import Nodes, Outcome, in_batches

_DAMPING, _DEPENDENT = 1e-13, 1e10  # on the Gram matrix, and the `Hⱼⱼ` that then shows a dependence
_CLEAR = (1e-24, 1e-9)  # between these, an eigenvalue is neither zero nor safely above it


class _Fits(NamedTuple):
    """Of a batch of nodes."""

    x: Any
    start: Any  # the misfit at the reference point, less its columns that are out
    gain: Any  # over that
    moved: Any  # the squared length of those two steps
    diagonal: Any  # of `H`
    spread: Any  # a bound on the top eigenvalue of the free columns' correlations in `H`


@program
def _fit_nodes(shared: tuple[Array, ...], nodes: tuple[Array]) -> _Fits:
    """The fit on each node's columns, as a step from a good point, so that it loses no digits."""

    def one(marks: Array) -> _Fits:
        (gram, reference, pull, misfit), used = shared, marks != OUT
        gone = jnp.where(used, 0, reference)
        push = matmul(gram, gone)
        start, pull = misfit + jnp.sum(gone * (pull + push / 2)), pull + push
        eye = jnp.eye(len(pull), dtype=pull.dtype)
        damped = gram + max(_DAMPING, 8 * epsilon(pull)) * eye
        factor = linalg.cholesky(jnp.where(jnp.outer(used, used), damped, eye))
        root = linalg.solve_triangular(factor, eye, lower=True)
        H = matmul(root.T, root)
        x, diagonal = jnp.sum(H * (pull * used)[None], axis=1), jnp.diagonal(H)
        scale = (marks == FREE) * jax.lax.rsqrt(diagonal)
        power = H * jnp.outer(scale, scale)
        power = matmul(power, power)
        power = matmul(power, power)
        gain, moved = jnp.sum(x * pull) / 2, jnp.sum(x * x + gone * gone)
        return _Fits(reference + x, start, gain, moved, diagonal, jnp.sum(power * power) ** 0.125)

    # On a CPU each node's tables then stay in cache.
    return jax.lax.map(one, nodes[0]) if profile().cheap_loops else jax.vmap(one)(nodes[0])


def _gram(model: Model) -> np.ndarray:
    return model.A.T @ model.A + 2 * np.diag(model.terms.l2)


def is_well_posed(model: Model) -> bool:
    """Whether the columns are clearly independent, but for some exact dependences."""
    stacked = np.vstack([model.A, np.diag(np.sqrt(2 * model.terms.l2))])
    squares = np.linalg.svd(stacked, compute_uv=False) ** 2
    return not np.any((_CLEAR[0] < squares) & (squares < _CLEAR[1]))


class Elimination:
    def __init__(self, model: Model, x: np.ndarray, mesh: Mesh | None) -> None:
        self.model, self.mesh, p = model, mesh, len(model.kept)
        v, l2 = x[model.kept] / model.unit, model.terms.l2
        left = model.rows.target - model.A @ v
        pull, misfit = left @ model.A - 2 * l2 * v, left @ left / 2 + l2 @ v**2
        self.shared = jax.device_put((_gram(model), v, pull, misfit))
        self.reach = np.sqrt(2 * model.scale) + np.abs(v).sum()  # rounding in `left` goes with it
        self.eps = model.rounding + 4 * epsilon(self.shared)
        self.most = p if model.most is None else model.most
        self.root = Nodes(np.zeros(1), np.zeros((1, p), np.int8), np.zeros((1, 0), np.float32))

    def visit(self, nodes: Nodes, cutoff: float) -> Outcome:
        """Bound and branch a batch of nodes, each by the least-squares fit on its columns.

        Dropping column `j` costs `xⱼ²/(2·(AᵀA)⁻¹ⱼⱼ)`. With the free columns in falling order of
        that cost, child `i` keeps those before `i` and drops `i`. Each bound allows for rounding.
        """
        model, marks, price = self.model, nodes.marks, self.model.terms.price
        fits = _Fits(
            *(a.astype(float) for a in in_batches(_fit_nodes, self.shared, (marks,), self.mesh))
        )
        used, free, p = marks != OUT, marks == FREE, marks.shape[1]
        diagonal = np.nan_to_num(fits.diagonal, nan=np.inf) * used
        dependent = diagonal.max(axis=1) > _DEPENDENT
        # First-order effects of the damping and of rounding, with a wide margin.
        blur = 2 * _DAMPING + 8 * self.eps * p**0.5
        lost = np.minimum(4 * blur * diagonal.sum(axis=1), 1)
        noise = blur * (np.abs(fits.start) + 2 * fits.moved)
        noise += 4 * self.eps * self.reach * np.sqrt(2 * np.abs(fits.start))
        misfit = np.where(dependent, 0, np.nan_to_num(fits.start - fits.gain - noise))
        costs = np.nan_to_num(fits.x**2 / (2 * fits.diagonal)) * (1 - lost)[:, None]
        costs = np.maximum(costs - noise[:, None], 0) * ~dependent[:, None]

        # Some column of a dependent set can go at no cost, so only those get children.
        members = diagonal > 1e-9 * diagonal.max(axis=1, keepdims=True)
        eligible = free & (members | ~dependent[:, None])
        order = np.argsort(
            -np.where(eligible, costs, np.where(free, -1, -2)), axis=1, kind="stable"
        )
        costs, eligible, free = (
            np.take_along_axis(a, order, 1) for a in (costs * free, eligible, free)
        )
        prices, places = price[order] * free, np.arange(p)
        held = np.sum(marks == IN, axis=1)[:, None] + places
        paid = (misfit + (marks == IN) @ price)[:, None] + np.cumsum(prices, axis=1) - prices
        bounds = paid + self._rest(
            costs, prices, free.sum(axis=1), self.most - held, fits.spread * (1 + lost)
        )
        bounds = np.where(
            eligible & (held <= self.most), np.maximum(bounds, nodes.bounds[:, None]), np.inf
        )

        whole = np.where(dependent | (used.sum(axis=1) > self.most), np.inf, misfit + used @ price)
        parent, place = np.nonzero(bounds < cutoff)
        ranks, children = np.argsort(order, axis=1)[parent], marks[parent]
        full = (held[parent, place] == self.most)[:, None]
        children[(ranks < place[:, None])] = IN
        children[(ranks == place[:, None]) | full & (children == FREE)] = OUT
        closed = min(np.min(bounds, where=bounds >= cutoff, initial=np.inf), whole.min())
        best = int(np.argmin(whole))
        x = model.original(fits.x[best] * used[best]) if whole[best] < cutoff else None
        return Outcome(Nodes(bounds[parent, place], children, nodes.memory[parent]), closed, x)

    @staticmethod
    def _rest(
        costs: np.ndarray,
        prices: np.ndarray,
        free: np.ndarray,
        room: np.ndarray,
        spread: np.ndarray,
    ) -> np.ndarray:
        """For the child at each place, the least cost of its column and of all the later ones.

        Of those, `room` at most can stay and be paid for, and the cheapest to drop are the last.
        """
        shares = costs / np.maximum(np.nan_to_num(spread, nan=np.inf), 1)[:, None]
        least = np.min(
            prices, axis=1, where=np.arange(costs.shape[1]) < free[:, None], initial=np.inf
        )
        least = np.where(free > 0, least, 0)[:, None]
        places = np.arange(costs.shape[1])
        worth = np.sum(shares > least, axis=1)[:, None]  # these would rather stay
        tail = np.pad(np.cumsum(shares[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        stay = np.clip(np.minimum(worth - places - 1, room), 0, None)
        added = shares + stay * least + np.take_along_axis(tail, places + 1 + stay, 1)
        return np.maximum(costs, added)
