"""What a search exchanges, coordinates for `L0` and groups for `GroupL0`, and how many it holds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.component import require_count
from jaxprox.core.tolerances import third_of_digits
from jaxprox.core.trees import gather, is_traced, size
from jaxprox.penalties.base import times_weights
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.programs import cold_program
from jaxprox.subsets.flat_problem import Counting, SubsetProblem

_FIRST, _TRACED = 32, 128  # in coordinates


def negligible(v: Any) -> float:
    """The share of a column's squared norm below which what is left of it is rounding error."""
    return 2 * third_of_digits(v) ** 2


def item_count(penalty: Counting, p: int) -> int:
    return p if isinstance(penalty, L0) else penalty.groups.count


def ridge(penalty: Counting, v: Array) -> Array:
    """The curvature that the penalty adds to each coordinate."""
    own = (
        2 * times_weights(penalty.l2, penalty.weights)
        if isinstance(penalty, L0)
        else getattr(penalty, "ridge", 0)
    )
    return jnp.zeros_like(v) + own


def shrinkage_slope(penalty: Counting, v: Array) -> Array:
    """The gradient of the ℓ1 and ℓ2 terms on the support."""
    l1 = times_weights(penalty.l1, penalty.weights) if isinstance(penalty, L0) else 0
    return l1 * jnp.sign(v) + ridge(penalty, v) * v


class Prices(NamedTuple):
    """What the count adds to the objective in a move. Infinity forbids the move."""

    add: Array  # for each item
    drop: Array  # for each slot
    swap_in: Array
    swap_out: Array


class Items(NamedTuple):
    """`members` has a row of coordinates for each item, padded with `p`."""

    members: Array
    price: Array
    counted: Array
    least: Any
    most: Any

    @classmethod
    def of(cls, penalty: Counting, p: int) -> "Items":
        count, budget = item_count(penalty, p), penalty.budget
        members = jnp.arange(p)[:, None] if isinstance(penalty, L0) else penalty.groups.members()
        price = jnp.broadcast_to(budget.price, (count,))
        least = 0 if budget.least is None else budget.least
        most = count if budget.most is None else budget.most
        return cls(members, price, budget.counted(price), least, most)

    @property
    def total(self) -> int:
        return len(self.members)

    def active(self, v: Array) -> Array:
        return jnp.any(gather(v, self.members) != 0, axis=-1)

    def sizes(self, v: Array) -> Array:
        """Each item's largest coordinate, or infinity for a free item."""
        return jnp.where(self.counted, jnp.max(jnp.abs(gather(v, self.members)), -1), jnp.inf)

    def slots(self, sizes: Array, capacity: int) -> Array:
        """The free items, then the largest that the count allows, padded with `total`."""
        sizes, index = jax.lax.top_k(sizes, capacity)
        allowed = jnp.arange(capacity) < self.most + jnp.sum(~self.counted)
        return jnp.where((sizes > 0) & allowed, index, self.total).astype(jnp.int32)

    def coordinates(self, slots: Array, p: int) -> Array:
        return self.members.at[slots].get(mode="fill", fill_value=p)

    def prices(self, slots: Array) -> Prices:
        """Below the lower bound, items are already paid for."""
        held = gather(self.counted, slots)
        count, own = jnp.sum(held), gather(self.price, slots)
        room = jnp.any(slots == self.total) & ((count < self.most) | ~self.counted)
        return Prices(
            jnp.where(room, jnp.where(count < self.least, 0, self.price), jnp.inf),
            jnp.where(held, jnp.where(count > self.least, -own, 0), jnp.inf),
            self.price,
            jnp.where(held, -own, jnp.inf),
        )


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
