"""How many items the moves hold. It fixes their shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.component import require_count
from jaxprox.core.trees import is_traced, size
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.programs import cold_program
from jaxprox.subsets.flat_problem import SubsetProblem
from jaxprox.subsets.items import Items, item_count

_FIRST, _TRACED = 32, 128  # in coordinates


class Capacity(NamedTuple):
    """How many items a search can hold, and how many it could ever need."""

    now: int
    limit: int
    grows: bool

    @classmethod
    def of(cls, problem: SubsetProblem, given: int | None, traced: bool) -> "Capacity":
        given = None if given is None else require_count(given, "capacity")
        penalty = problem.penalty
        limit = item_count(penalty, size(problem.x0))
        most = penalty.max_nonzero if isinstance(penalty, L0) else penalty.max_groups
        width = size(problem.x0) // limit
        first = max(8, (_TRACED if traced else _FIRST) // width)
        if most is not None and not is_traced((most, penalty.weights)):
            weights = jax.device_get(jax.tree.leaves(penalty.weights))
            if sum(w.size for w in weights) in (0, limit):
                needed = int(np.max(most)) + sum(int(np.sum(w == 0)) for w in weights) + 1
                limit = min(limit, -(-needed // 16) * 16)  # nearby sizes share a program
                first = limit if traced else first
        first = limit if limit <= 1.5 * first else first
        return cls(min(limit, int(given or first)), limit, not traced and given is None)

    def is_full(self, held: Any) -> Any:
        return (held >= self.now) & (self.now < self.limit)

    def fitting(self, held: Any) -> "Capacity":
        """A capacity with room to move around `held` items, if this one may grow."""
        now = self.now
        while self.grows and now < self.limit and int(held) + 2 + now // 16 > now:
            now = 2 * now if now < 128 else now * 3 // 2
            now = self.limit if self.limit <= max(1.2 * now, 128) else now
        return self._replace(now=now)


@cold_program
def held_items(problem: SubsetProblem, v: Array) -> Array:
    items = Items.of(problem.penalty, len(v))
    return jnp.sum(items.active(v) | ~items.counted, dtype=jnp.int32)
