"""The rows of a QP that are held at a bound, and the linear system of the solution on them.

With the held rows `S` at their bounds `b`, and the other multipliers fixed, the solution has

    Qx + q + Cᵀy = 0,        C_S·x = b.

One Cholesky factor of `K = Q + ρ·C_SᵀC_S` solves that by repeated correction: the method of
multipliers, with conjugate directions. It needs neither independent rows nor a definite `Q`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.tolerances import most_digits, rounding
from jaxprox.core.trees import epsilon, matmul, ratio, select
from jaxprox.qp.form import QP
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import max_abs, maxima_and_sums, sums

Misses = Callable[[Array, Any], Array]
"""The linear map `z, y ↦ z − J·(z + y/ρ)`, for the Jacobian `J` of the rows' prox.

It says how far the rows `z` and their multipliers `y` are from a face of the penalty.
"""


# An inner `jit` lets the several calls in a step share one trace.
@jax.jit
def multipliers(qp: QP, z: Array, y: Array, rho: Any) -> Array:
    """The next multipliers: `ρ(w − prox(w))` at `w = z + y/ρ`."""
    low, high = y + rho * (z - qp.lower), y + rho * (z - qp.upper)
    return jnp.clip(low, -qp.below, 0) + jnp.clip(high, 0, qp.above)


class ActiveSet(NamedTuple):
    """For each row, whether it is `held` at a bound, and which bound it is at or past, if any."""

    held: Array
    side: Array  # −1, 0 or 1

    @staticmethod
    def none(rows: int) -> "ActiveSet":
        return ActiveSet(jnp.zeros(rows, bool), jnp.zeros(rows, jnp.int8))

    @staticmethod
    @jax.jit
    def at(qp: QP, z: Array, y: Array, rho: Any) -> "ActiveSet":
        low, high = y + rho * (z - qp.lower), y + rho * (z - qp.upper)
        on_top = (high > 0) | (qp.lower == qp.upper)
        side = jnp.where(low < 0, -1, jnp.where(on_top, 1, 0)).astype(jnp.int8)
        return ActiveSet((side != 0) & (low > -qp.below) & (high < qp.above), side)

    @jax.jit
    def differs(self, qp: QP, other: "ActiveSet") -> Array:
        alike = (self.side == other.side) | self.held & (qp.lower == qp.upper)
        return ~alike | (self.held != other.held)

    @jax.jit
    def bounds(self, qp: QP) -> Array:
        return jnp.where(self.side < 0, qp.lower, jnp.where(self.side > 0, qp.upper, 0))

    def on_held(self, z: Array, y: Any = 0) -> Array:
        """The `Misses` of a QP: its held rows, whatever their multipliers."""
        return jnp.where(self.held, z, 0)

    def prices(self, qp: QP) -> Array:
        """The multipliers of the rows that are not held, and zero for those that are."""
        past = jnp.where(self.side < 0, -qp.below, jnp.where(self.side > 0, qp.above, 0))
        return jnp.where(self.held, 0, past)

    def missed(self, qp: QP, z: Array) -> Array:
        """How far each row is from the place that this set gives it."""
        past = self.side.astype(z.dtype) * (z - self.bounds(qp))
        inside = jnp.abs(z - jnp.clip(z, qp.lower, qp.upper))
        return jnp.where(self.side == 0, inside, jnp.where(self.held, abs(past), -past.clip(max=0)))

    @jax.jit
    def allowed(self, qp: QP, y: Array) -> Array:
        """The nearest multipliers that have the right signs and sizes."""
        both = qp.lower == qp.upper
        least = jnp.where(both | (self.side < 0), -qp.below, 0)
        most = jnp.where(both | (self.side > 0), qp.above, 0)
        return jnp.where(self.held, jnp.clip(y, least, most), self.prices(qp))


def inverse_factor(qp: QP, weights: Array, shift: Any, least: Any = 1, wanted: Any = True) -> Array:
    """`L⁻ᵀ` for `LLᵀ = Q + Cᵀ·diag(weights)·C + shift·I`, damped a little. NaN if there is none.

    With the inverse at hand, a solve is two products, which batch well. The damping covers the
    rounding of each diagonal entry, which counts as at least `least`.
    """
    own = weights[: len(qp.matrix)]
    diagonal = jnp.diagonal(qp.Q) + matmul(own, qp.matrix**2)
    bounds = sum(qp.by_coordinate(weights), jnp.zeros_like(diagonal))
    damping = (4 + len(qp.q) ** 0.5) * epsilon(weights) * jnp.maximum(diagonal, least)
    K = qp.Q + matmul(qp.matrix.T * own[None], qp.matrix) + jnp.diag(bounds + damping + shift)
    return linalg.inverse_cholesky(K, wanted)


def solved_by(inverse: Array, rhs: Array) -> Array:
    """`K⁻¹·rhs`, from the `inverse_factor` of `K`."""
    return matmul(inverse, matmul(rhs, inverse))


class Corrected(NamedTuple):
    x: Array
    y: Array
    dx: Array  # the last Newton step in `x`, at fixed multipliers
    dy: Array  # `ρ` times what is left of the held rows' misses
    first: Array  # the first `dx`, which is Newton's step on the augmented Lagrangian
    size: Array  # of the last correction, beside `x` and `y`
    last: tuple[Array, Array, Array]  # the last direction of `y`, and its effect on `x` and `Cx`
    steps: Array
    goes_on: Array


def correct_to_bounds(
    qp: QP,
    misses: Misses,
    rho: Array,
    inverse: Array,
    bounds: Array,
    start: tuple[Array, Array],
    goal: Any,
    limit: int,
    origin: tuple[Any, Any] = (0, 0),
) -> Corrected:
    """Correct `x` and `y` until their `misses` equal `bounds`, and the steps are below `goal`.

    Each pass minimises the augmented Lagrangian in `x`, and then moves the multipliers by a step
    of conjugate residuals. Plain steps would crawl where two rows are nearly parallel. If the held
    rows contradict each other, this ends at their least misses. If `x` and `y` are changes from an
    `origin`, the steps and the rounding are measured against the sums.
    """

    def correct(now: Corrected) -> Corrected:
        """A Newton step in `x` at fixed multipliers, then a conjugate step in the multipliers.

        The plain step is `ρ` times the held rows' misses. Its effect on those rows is made
        orthogonal to the last step's, and its length then minimises the misses.
        """
        excess = misses(qp.times(now.x), now.y) - bounds
        dx = -solved_by(inverse, qp.gradient(now.x) + qp.adjoint(now.y + rho * excess))
        excess += misses(qp.times(dx), 0)
        shift = solved_by(inverse, qp.adjoint(misses(rho * excess, 0)))
        plain, old = (rho * excess, shift, misses(qp.times(shift), -rho * excess)), now.last[2]
        share = ratio(*sums(plain[2] * old, old * old))
        dy, shift, effect = (new - share * last for new, last in zip(plain, now.last, strict=True))
        (missed,), (along, effects, squares) = maxima_and_sums(
            [excess], [excess * effect, effect * effect, excess * excess]
        )
        # A long step along rounding, or one with no effect, would only unsettle the multipliers.
        noise = rounding(max_abs(jnp.concatenate([x0 + now.x + dx, (y0 + now.y) / rho])))
        is_real = (missed > noise) & (effects > (4 * most_digits(dx)) ** 2 * squares)
        length, dy, shift = select(is_real, (along / effects, dy, shift), (one, *plain[:2]))
        move, change = dx - length * shift, length * dy
        x, y = now.x + move, now.y + change
        both = [jnp.concatenate([move, change]), jnp.concatenate([x0 + x, y0 + y])]
        size = ratio(*maxima_and_sums(both, [])[0])
        shrinks = (size < (1 - 4 / limit) * now.size) | (now.steps < 2)
        still_missed = is_real & (max_abs(excess - length * effect) > noise)
        goes_on = ((size > goal) & shrinks | still_missed & (goal < 1)) & (now.steps < limit)
        first, last = (
            jnp.where(now.steps == 0, dx, now.first),
            (dy, shift, jnp.where(is_real, effect, 0)),
        )
        left = plain[0] - rho * plain[2]
        return Corrected(x, y, dx, left, first, size, last, now.steps + 1, goes_on)

    (x, y), (x0, y0), one = start, origin, jnp.ones_like(rho)
    none = jnp.zeros_like(y), jnp.zeros_like(x), jnp.zeros_like(y)
    first = Corrected(x, y, x, y, x, one, none, jnp.int32(0), jnp.array(True))
    return jax.lax.while_loop(lambda now: now.goes_on, correct, first)
