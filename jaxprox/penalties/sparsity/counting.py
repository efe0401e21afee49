"""Choosing and pricing active items under bounds on their number, for `L0` and `GroupL0`.

An item is a coordinate or a group. The rule is that of Beck and Hallak (2018), with the lower
bound of Barbosa (2025): keep the items that pay for themselves, then add the next best or drop
the worst until the count is within its bounds.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Condition
from jaxprox.runtime.profile import profile


def largest(scores: Array, count: Array) -> Array:
    """A mask of exactly the `count` largest scores. Ties go to the lowest index.

    `count` may be traced, which rules out `top_k`. An accelerator sorts. On a CPU that costs far
    more than a bisection on the bits of the scores.
    """
    bits = jnp.finfo(scores.dtype).bits
    integer = jnp.dtype(f"int{bits}")
    scores = jax.lax.stop_gradient(jnp.where(jnp.isnan(scores), jnp.inf, scores))
    raw = jax.lax.bitcast_convert_type(jnp.abs(scores), integer)
    keys = jnp.where(scores < 0, -raw, raw)  # integers in the order of the scores

    # At least `count` keys reach `low`, and none above `high` can be the cut.
    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        reached = jnp.sum(keys >= middle, dtype=jnp.int32)
        high = jnp.where(reached < count, middle - 1, jnp.where(reached == count, middle, high))
        return jnp.where(reached >= count, middle, low), high

    if profile().cheap_loops:
        cut, _ = jax.lax.while_loop(lambda b: b[0] < b[1], narrow, (jnp.min(keys), jnp.max(keys)))
    else:
        cut = jnp.sort(keys)[jnp.clip(len(keys) - count, 0, len(keys) - 1).astype(jnp.int32)]
    above, tied = keys > cut, keys == cut
    room = count - jnp.sum(above, dtype=jnp.int32)
    return above | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= room))


class Budget(eqx.Module):
    """The price of each item, and bounds on how many of the `counted` ones are active."""

    price: Array
    weights: Array | None
    least: Array | None
    most: Array | None

    @property
    def bounded(self) -> bool:
        return self.least is not None or self.most is not None

    def counted(self, like: Array) -> Array:
        """Items of weight zero are free: they cost nothing and do not count."""
        return jnp.broadcast_to(True if self.weights is None else self.weights > 0, like.shape)

    def keep(self, benefit: Array, step: Array) -> Array:
        """Which items the prox keeps, given how far each lowers `step` times its objective."""
        pays = ~(benefit <= step * self.price)  # a tie is dropped, and NaN is kept in sight
        if not self.bounded:
            return pays
        counted = self.counted(benefit)
        count = jnp.clip(jnp.sum(pays & counted), self.least, self.most)
        # One price for all does not change the order, and subtracting it would lose digits.
        scores = benefit - step * self.price if self.price.ndim else benefit
        return jnp.where(counted, largest(jnp.where(counted, scores, -jnp.inf), count), pays)

    def stays(self, active: Array) -> Array:
        """Which items a small change of the problem leaves free to move."""
        return active | ~self.counted(active) | ((self.price == 0) & (self.most is None))

    def value(self, active: Array, may_be_zero: Array | bool) -> Array:
        """What the active items cost, or infinity if their number is out of bounds.

        An item whose set reaches zero can be kept and yet be zero. Such items make up a shortfall
        below the lower bound, at their price, so that the penalty is closed.
        """
        total = jnp.sum(jnp.where(active, self.price, 0))
        if not self.bounded:
            return total
        counted = self.counted(active)
        count = jnp.sum(active & counted)
        feasible = jnp.array(True) if self.most is None else count <= self.most
        if self.least is not None:
            spare = counted & ~active & may_be_zero
            short = jnp.maximum(self.least - count, 0)
            feasible &= short <= jnp.sum(spare)
            if self.price.ndim:
                cheapest = largest(jnp.where(spare, -self.price, -jnp.inf), short)
                total += jnp.sum(jnp.where(cheapest, self.price, 0))
            else:
                total += self.price * short.astype(total.dtype)
        return jnp.where(feasible, total, jnp.inf)


def optional_minimum(least: Any) -> Any:
    """A plain zero is no lower bound, and need not be compiled in."""
    return None if isinstance(least, int) and least == 0 else least


def count_conditions(least: Any, most: Any, available: Any, item: str) -> Iterator[Condition]:
    if least is not None and most is not None:
        yield least <= most, f"min_{item} must not exceed max_{item}"
    if least is not None and available is not None:
        yield least <= available, f"min_{item} exceeds the number that can be active"
