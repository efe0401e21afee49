"""The different minima among many solutions, and how often each was reached."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.trees import take

TOL = 1e-3  # float32 leaves a minimum three or four digits, and two that are nearer seldom differ
_PROJECTIONS = 8  # a k-d tree prunes well in up to about this many dimensions


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minima:
    """The result of `Solution.distinct`, as NumPy arrays with the best minimum first.

    Attributes:
        x: The best solution that reached each.
        value: Its objective.
        count: How many starts converged to it.
        starts: How many ran, converged or not.
        untracked: How many converged to minima that are not listed, for lack of room under `keep`.
    """

    x: PyTree
    value: np.ndarray
    count: np.ndarray
    starts: int
    untracked: int = 0

    @property
    def share(self) -> np.ndarray:
        """`count/starts`."""
        return self.count / max(self.starts, 1)

    @property
    def unseen(self) -> float:
        """The chance that one more start finds a minimum that is not listed (Good 1953).

        It is the share of starts that ended where no other did, or at an untracked minimum.
        """
        return float(np.sum(self.count == 1) + self.untracked) / self.starts if self.starts else 1.0

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        best = f"; best {self.value[0]:.6g}, reached by {self.share[0]:.1%}" if len(self) else ""
        return f"Minima({len(self)} from {self.starts} starts{best}; unseen {self.unseen:.2g})"

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each minimum."""
        import pandas as pd

        columns = {"value": self.value, "count": self.count, "share": self.share}
        return pd.DataFrame(columns | {"nonzeros": np.count_nonzero(as_rows(self.x), axis=1)})

    def merged(self, tol: float, canonical: Callable[[PyTree], PyTree] | None = None) -> "Minima":
        """With the entries that are within `tol` of a better one counted as that one."""
        if not tol >= 0:
            raise ValueError(f"tol must be non-negative, but is {tol}.")
        if not len(self):
            return self
        order = np.argsort(self.value, kind="stable")
        x = take(self.x, order)
        x = x if canonical is None else _map_each(canonical, x)
        owners = _owners(as_rows(x), self.value[order], tol)
        firsts, place = np.unique(owners, return_inverse=True)
        count = np.bincount(place, self.count[order]).astype(int)
        return Minima(
            take(x, firsts), self.value[order][firsts], count, self.starts, self.untracked
        )

    def best(self, room: int) -> "Minima":
        """With only the first `room` listed."""
        lost = self.untracked + int(self.count[room:].sum())
        return Minima(*take((self.x, self.value, self.count), np.s_[:room]), self.starts, lost)

    def joined(self, other: "Minima") -> "Minima":
        """Those of two runs."""
        parts = [(one.x, one.value, one.count) for one in (self, other)]
        x, value, count = jax.tree.map(lambda *both: np.concatenate(both), *parts)
        totals = self.starts + other.starts, self.untracked + other.untracked
        return Minima(x, value, count, *totals).merged(TOL)


def as_rows(x: PyTree) -> np.ndarray:
    """A real row for each lane."""
    leaves = [np.asarray(a) for a in jax.tree.leaves(x)]
    leaves = [a.reshape(len(a), int(np.prod(a.shape[1:]))) for a in leaves]
    return np.hstack([np.hstack([a.real, a.imag]) if np.iscomplexobj(a) else a for a in leaves])


def _map_each(function: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    """`function` of each point: as a batch, or in turn if JAX cannot trace it."""
    try:
        return jax.tree.map(np.asarray, jax.vmap(function)(xs))
    except jax.errors.JAXTypeError:  # it is written in NumPy, or branches on values
        each = [function(take(xs, i)) for i in range(len(jax.tree.leaves(xs)[0]))]
        return jax.tree.map(lambda *parts: np.stack(parts), *each)


def _owners(rows: np.ndarray, values: np.ndarray, tol: float) -> np.ndarray:
    """For each row, the first that is near it. A tree on a few projections finds the candidates."""
    from scipy.spatial import KDTree  # slow to import

    directions = np.random.default_rng(0).normal(size=(rows.shape[1], _PROJECTIONS))
    shadows = rows @ (directions / np.linalg.norm(directions, axis=0))
    tree, owners = KDTree(shadows, balanced_tree=False), np.full(len(rows), -1)
    radii = tol * np.maximum(np.linalg.norm(rows, axis=1), tol)
    felt = tol * np.max(abs(rows), axis=0)
    for i in range(len(rows)):
        if owners[i] < 0:
            near = np.array(tree.query_ball_point(shadows[i], 1.001 * radii[i], p=np.inf), int)
            near = near[owners[near] < 0]
            apart = rows[near] - rows[i]
            other_support = ((rows[near] == 0) != (rows[i] == 0)) & (abs(apart) > felt)
            is_close = (np.linalg.norm(apart, axis=1) <= radii[i]) & ~other_support.any(axis=1)
            # One large coordinate makes any others seem close. The values then tell them apart.
            each_close = np.all(abs(apart) <= tol * abs(rows[i]), axis=1)
            same_value = abs(values[near] - values[i]) <= tol * max(abs(values[i]), tol)
            owners[near[is_close & (each_close | same_value)]] = i
    return owners
