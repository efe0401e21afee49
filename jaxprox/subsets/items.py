"""The things that a search exchanges: coordinates for `L0`, and whole groups for `GroupL0`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import epsilon, gather
from jaxprox.penalties.base import weighted
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.subsets.flat_problem import Counting


def negligible(v: Any) -> float:
    """The share of a column's squared norm below which what is left of it is rounding error."""
    return 2 * epsilon(v) ** (2 / 3)


def item_count(penalty: Counting, p: int) -> int:
    return p if isinstance(penalty, L0) else penalty.groups.count


def ridge(penalty: Counting, v: Array) -> Array:
    """The curvature that the penalty adds to each coordinate."""
    own = (
        2 * weighted(penalty.l2, penalty.weights)
        if isinstance(penalty, L0)
        else getattr(penalty, "ridge", 0)
    )
    return jnp.zeros_like(v) + own


def shrinkage_slope(penalty: Counting, v: Array) -> Array:
    """The gradient of the ℓ1 and ℓ2 terms on the support."""
    l1 = weighted(penalty.l1, penalty.weights) if isinstance(penalty, L0) else 0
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
