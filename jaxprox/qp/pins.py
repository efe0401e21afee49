"""The rows of a QP that hold one coordinate each, and the huge costs that press on them.

A mask of −1e9 or a prohibitive cost only keeps its coordinate on a bound. Left in, it would reach
the multipliers of every row that the coordinate is in, and round the other costs away. So it is cut
down to a size that still does that. If the coordinate then ends on its bound, the solution is
exact, and the rest of the cost goes to that bound's multiplier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.trees import matmul
from jaxprox.qp.active_set import ActiveSet
from jaxprox.qp.form import QP

HEADROOM = 30  # a cost that presses on a bound is cut to this many times the usual force


class Pins(NamedTuple):
    """`pattern` is the QP with only those rows, each with a coefficient of 1."""

    pattern: QP
    coefficients: Array  # of each row's one coordinate, or 0 for any other row

    @classmethod
    def of(cls, qp: QP, curved: int = 0) -> "Pins":
        """The first `curved` rows have no bounds, and pin nothing."""
        ones, entries = jnp.ones_like(qp.Q[0]), (qp.matrix != 0).astype(qp.q.dtype)
        lone = ((matmul(entries, ones) == 1) & (np.arange(len(entries)) >= curved))[:, None]
        coefficients = qp._replace(matrix=lone * qp.matrix).times(ones)
        return cls(qp._replace(matrix=lone * entries), coefficients)

    @jax.jit
    def tally(self, rows: Array) -> Array:
        """For each coordinate, how many of these rows are its own."""
        return self.pattern.adjoint(rows.astype(self.coefficients.dtype))

    def placed(self, held: Array, bounds: Array, x: Array) -> Array:
        """`x` with each coordinate that a `held` row pins at that row's bound."""
        count, is_pin = self.tally(held), held & (self.coefficients != 0)
        total = self.pattern.adjoint(jnp.where(is_pin, bounds / self.coefficients, 0))
        return jnp.where(count > 0, total / count, x)

    @jax.jit
    def balancing(self, held: Array, force: Array) -> Array:
        """The multipliers with which the `held` rows cancel `force` on their own coordinates."""
        each = self.pattern.times(force / jnp.maximum(self.tally(held), 1))
        return jnp.where(held & (self.coefficients != 0), -each / self.coefficients, 0)


class Walls(NamedTuple):
    """The bounds that the costs push their coordinates against."""

    pins: Pins
    sides: Array  # for each row −1 or 1, or 0 if it is no such bound
    has_wall: Array  # for each coordinate

    @classmethod
    def of(cls, qp: QP, pins: Pins) -> "Walls":
        push = -pins.pattern.times(jnp.sign(qp.q)) * pins.coefficients
        upward = (push > 0) & (qp.above == jnp.inf) & (qp.upper < jnp.inf)
        downward = (push < 0) & (qp.below == jnp.inf) & (qp.lower > -jnp.inf)
        sides = upward.astype(jnp.int8) - downward.astype(jnp.int8)
        return cls(pins, sides, pins.tally(upward | downward) > 0)

    def capped(self, qp: QP, cap: Array) -> QP:
        """The QP with those costs cut down to `cap`. With a `cap` of 0 it has no costs at all."""
        return qp._replace(q=jnp.where(self.has_wall | (cap == 0), jnp.clip(qp.q, -cap, cap), qp.q))

    def pressed(self, qp: QP, active: ActiveSet) -> Array:
        """Which of them are held."""
        on_side = (active.side == self.sides) | (qp.lower == qp.upper)
        return active.held & (self.sides != 0) & on_side

    def strays(self, given: QP, cut: QP, active: ActiveSet) -> Array:
        """Whether a cost was cut, and its coordinate has left its bound."""
        return jnp.any((cut.q != given.q) & (self.pins.tally(self.pressed(cut, active)) == 0))


def snap_to_bounds(qp: QP, active: ActiveSet, x: Array) -> Array:
    """`x` with each held row that has one coordinate, such as a bound, met to the last digit."""
    x = Pins.of(qp).placed(active.held, active.bounds(qp), x)
    for held, bound in zip(*map(qp.by_coordinate, (active.held, active.bounds(qp))), strict=True):
        x = jnp.where(held, bound, x)
    return qp.within_bounds(x)
