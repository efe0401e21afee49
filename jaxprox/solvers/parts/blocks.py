"""What the block coordinate methods share: the partition, and the order of a sweep."""

import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxprox.core.component import data, require_count, static, warn_if_unused
from jaxprox.core.trees import gather, size
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import by_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.groups import Groups
from jaxprox.solvers.base import Solver

_ORDERS = ("cyclic", "shuffled", "greedy")
_DEFAULT_BLOCKS = 8  # few enough that each block's products are long


class Blockwise(Solver):
    """A solver whose iteration is a sweep over blocks of coordinates."""

    layout: int | str | None = static()
    order: str = static()
    labels: Groups | None = data(0)
    key: Array = data("never batched")

    def __init__(
        self,
        blocks: Any = None,
        order: Literal["cyclic", "shuffled", "greedy"] = "cyclic",
        *,
        key: PRNGKeyArray | None = None,
    ) -> None:
        name = type(self).__name__
        if order not in _ORDERS:
            raise ValueError(f"{name}: order must be one of {_ORDERS}, but is {order!r}.")
        if isinstance(blocks, str) and blocks != "leaves":
            raise ValueError(f"{name}: blocks must be a count, labels or 'leaves', not {blocks!r}.")
        if isinstance(blocks, numbers.Number):
            blocks = require_count(blocks, f"{name}: blocks")
        warn_if_unused(self, key is not None and order != "shuffled", "key", f"in {order} order")
        simple = isinstance(blocks, int | str | None)
        self.layout, self.labels = (blocks, None) if simple else (None, Groups.of(blocks))
        self.order, self.key = order, jax.random.key_data(jax.random.key(0) if key is None else key)

    def adapted_loss(self, loss: Loss) -> Loss:
        return by_columns(loss)

    def _members(self, x: PyTree, penalty: Penalty) -> Array:
        """A row of coordinates for each block, padded with their total number.

        It is kept out of the state, so that the lanes of a batch share it, and share its columns.
        """
        p, groups = size(x), self.labels
        if groups is None and self.layout is None:
            groups = getattr(penalty, "groups", None)
        if groups is not None:
            return groups.on(x).members()
        if self.layout == "leaves":
            ends = np.unique(np.cumsum([0, *map(size, jax.tree.leaves(x))]))
        else:
            count = min(p, _DEFAULT_BLOCKS) if self.layout is None else int(self.layout)
            if count > p:
                raise ValueError(f"blocks is {count}, but x has only {p} coordinates.")
            ends = -(-np.arange(count + 1) * p // count)
        rows = ends[:-1, None] + jnp.arange(np.diff(ends).max())[None]
        return jnp.where(rows < ends[1:, None], rows, p)

    def _sequence(self, members: Array, sweep: Array, urgency: Array) -> Array:
        """The blocks of one sweep. The greedy order ranks them by `urgency` as the sweep begins."""
        if self.order == "greedy":
            return jnp.argsort(-jnp.sum(gather(jnp.abs(urgency), members) ** 2, axis=1))
        if self.order == "shuffled":
            key = jax.random.fold_in(jax.random.wrap_key_data(self.key), sweep)
            return jax.random.permutation(key, len(members))
        return jnp.arange(len(members))
