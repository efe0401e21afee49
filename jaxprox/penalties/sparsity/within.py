"""Applies any set to each group, for `GroupL0`. Groups of one size go through it as a batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.closure import hoist_closures
from jaxprox.core.component import Component, data, static
from jaxprox.core.trees import flatten, replace
from jaxprox.penalties.base import FlatPenalty, Penalty
from jaxprox.penalties.constraints.sets import Box, Groupwise, Set
from jaxprox.penalties.custom import CustomSet
from jaxprox.penalties.groups import Groups


def _as_set(within: Any) -> Penalty:
    if within is None:
        return Box()
    if isinstance(within, FlatPenalty) and not isinstance(within, Set) or not callable(within):
        raise TypeError(f"GroupL0: within must be a set or a projection, but is {within!r}.")
    return within if isinstance(within, Penalty) else CustomSet(within)


class Buckets(Component):
    """Groups in buckets that share a set and a size. `members[i]` has a row for each group."""

    sets: list[Penalty]
    members: list[Any] = data("never batched")
    labelled: int = static()
    by_rows: bool = static()

    @classmethod
    def of(cls, within: Any, groups: Groups) -> "Buckets":
        if groups.padded:
            raise TypeError("GroupL0: this within needs concrete groups. Build it outside jit.")
        leaves = jax.tree.leaves(groups.labels)
        labels = np.concatenate([leaf.ravel() for leaf in leaves])
        order, sizes = np.argsort(labels, kind="stable").astype(np.int32), np.bincount(labels)
        starts = np.cumsum(sizes) - sizes
        if isinstance(within, list | tuple):
            if len(within) != groups.count:
                raise ValueError(f"GroupL0: within needs {groups.count} sets, one a group.")
            sets, members = within, [rows[None] for rows in np.split(order, starts[1:])]
        else:
            members = [order[starts[sizes == n][:, None] + np.arange(n)] for n in np.unique(sizes)]
            sets = [within] * len(members)
        by_rows = len(leaves) == 1 and leaves[0].ndim == 1
        return cls([_as_set(one) for one in sets], members, len(labels), by_rows)

    def _coordinates(self, v: Array) -> list[Array]:
        """`members`, where a label may stand for a whole row of `x`."""
        width = v.size // self.labelled
        if v.size != self.labelled and not self.by_rows:
            raise ValueError("GroupL0: this within needs a label for each coordinate or each row.")
        rows = [jnp.asarray(members)[..., None] for members in self.members]
        return [(r * width + np.arange(width)[None, None]).reshape(len(r), -1) for r in rows]

    def _project(self, v: Array, groups: Groups) -> Array:
        z = v
        for one, index in zip(self.sets, self._coordinates(v), strict=True):
            z = z.at[index].set(jax.vmap(one.prox, (0, None))(v[index], v.real.dtype.type(1)))
        return z

    def _contains(self, v: Array, groups: Groups) -> Array:
        inside = jnp.ones(groups.count, bool)
        for one, index in zip(self.sets, self._coordinates(v), strict=True):
            values = jax.vmap(one.__call__)(v[index])
            inside = inside.at[groups.labels[index[:, 0]]].set(jnp.isfinite(values))
        return inside

    def hoisted(self, x: PyTree) -> "Buckets":
        v = flatten(x)
        pairs = zip(self.sets, self._coordinates(v), strict=True)
        return replace(self, sets=[hoist_closures(one, v[index[0]]) for one, index in pairs])


def as_within(within: Any, groups: Groups) -> Groupwise | Buckets | None:
    if within is None or isinstance(within, Groupwise | Buckets):
        return within
    return Buckets.of(within, groups)
