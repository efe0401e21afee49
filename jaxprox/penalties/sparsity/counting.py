"""Choosing and pricing active items under bounds on their number, for `L0` and `GroupL0`.

An item is a coordinate or a group. The rule is that of Beck and Hallak (2018), with the lower
bound of Barbosa (2025): keep the items that pay for themselves, then add the next best or drop
the worst until the count is within its bounds.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.component import Condition, Stored
from jaxprox.core.trees import select
from jaxprox.runtime.profile import profile

_FEW = 16  # items, among which comparing all pairs takes less than a bisection's passes
_SLICES = 8  # a CPU adds slices entry by entry in vector registers, and a long run one at a time


def _count_true(mask: Array) -> Array:
    padded = jnp.pad(mask, (0, -len(mask) % _SLICES)).astype(jnp.int32)
    return jnp.sum(sum(jnp.split(padded, _SLICES)), dtype=jnp.int32)


def _bisect(keys: Array, count: Array, start: tuple[Any, Any, Any]) -> tuple[Array, Array]:
    """A cut that exactly `count` keys reach, or else the highest that more do, and how many do.

    `start` is a bracket of the cut, and the number that reach its lower end.
    """

    def narrow(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, at_low = bracket
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        reached = _count_true(keys >= middle)
        return select(reached >= count, (middle, high, reached), (low, middle - 1, at_low))

    return jax.lax.while_loop(lambda b: (b[0] < b[1]) & (b[2] > count), narrow, start)[::2]


def largest(scores: Array, count: Array) -> Array:
    """A mask of exactly the `count` largest scores. Ties go to the lowest index.

    `count` may be traced, which rules out `top_k`. An accelerator sorts. On a CPU that costs far
    more than a bisection on the bits of the scores.
    """
    scores = jax.lax.stop_gradient(jnp.where(jnp.isnan(scores), jnp.inf, scores))
    if len(scores) <= _FEW:
        places = np.arange(len(scores))
        beaten_by = (
            jnp.where(i < places, one >= scores, one > scores) for i, one in enumerate(scores)
        )
        return sum(mask.astype(jnp.int32) for mask in beaten_by) < count
    if not profile().cheap_loops:
        cut = jnp.sort(scores)[jnp.clip(len(scores) - count, 0, len(scores) - 1).astype(jnp.int32)]
        above, tied = scores > cut, scores == cut
        room = count - jnp.sum(above, dtype=jnp.int32)
        return above | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= room))
    integer = jnp.dtype(f"int{jnp.finfo(scores.dtype).bits}")
    raw = jax.lax.bitcast_convert_type(jnp.abs(scores), integer)
    keys = jnp.where(scores < 0, -raw, raw)  # integers in the order of the scores
    cut, reached = _bisect(keys, count, (jnp.min(keys), jnp.max(keys) + 1, jnp.int32(len(keys))))
    # If too many tie at the cut, a second bisection orders them by index. Mostly it makes no pass.
    earliness = jnp.arange(len(keys), 0, -1, dtype=jnp.int32)
    order = jnp.where(keys == cut, earliness, jnp.where(keys > cut, earliness[0] + 1, 0))
    return order >= _bisect(order, count, (jnp.int32(1), earliness[0] + 1, reached))[0]


class Budget(Stored):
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
        count = jnp.clip(_count_true(pays & counted), self.least, self.most)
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
