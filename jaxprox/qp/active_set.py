"""The rows of a QP that are held at a bound, and the linear system of the solution on them.

With the held rows `S` at their bounds `b`, and the other multipliers fixed, the solution has

    Qx + q + Cᵀy = 0,        C_S·x = b.

One Cholesky factor of `K = Q + ρ·C_SᵀC_S` solves that by repeated correction, which is the method
of multipliers. It needs neither independent rows nor a definite `Q`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import epsilon, matmul, ratio, reduced
from jaxprox.qp.form import QP
from jaxprox.runtime import linalg


def multipliers(qp: QP, z: Array, y: Array, rho: Any) -> Array:
    """The next multipliers: `ρ(w − prox(w))` at `w = z + y/ρ`."""
    low, high = y + rho * (z - qp.lower), y + rho * (z - qp.upper)
    return jnp.clip(low, -qp.below, 0) + jnp.clip(high, 0, qp.above)


class ActiveSet(NamedTuple):
    """For each row, whether it is `held` at a bound, and which bound it is at or past, if any."""

    held: Array
    side: Array  # −1, 0 or 1

    @classmethod
    def at(cls, qp: QP, z: Array, y: Array, rho: Any) -> "ActiveSet":
        low, high = y + rho * (z - qp.lower), y + rho * (z - qp.upper)
        side = jnp.where(low < 0, -1, jnp.where(high >= 0, 1, 0)).astype(jnp.int8)
        return cls((side != 0) & (low > -qp.below) & (high < qp.above), side)

    def differs(self, qp: QP, other: "ActiveSet") -> Array:
        alike = (self.side == other.side) | self.held & (qp.lower == qp.upper)
        return ~alike | (self.held != other.held)

    def bounds(self, qp: QP) -> Array:
        return jnp.where(self.side < 0, qp.lower, jnp.where(self.side > 0, qp.upper, 0))

    def prices(self, qp: QP) -> Array:
        """The multipliers of the rows that are not held, and zero for those that are."""
        past = jnp.where(self.side < 0, -qp.below, jnp.where(self.side > 0, qp.above, 0))
        return jnp.where(self.held, 0, past)

    def missed(self, qp: QP, z: Array) -> Array:
        """How far each row is from the place that this set gives it."""
        past = self.side.astype(z.dtype) * (z - self.bounds(qp))
        inside = jnp.abs(z - jnp.clip(z, qp.lower, qp.upper))
        return jnp.where(self.side == 0, inside, jnp.where(self.held, abs(past), -past.clip(max=0)))

    def allowed(self, qp: QP, y: Array) -> Array:
        """The nearest multipliers that have the right signs and sizes."""
        both = qp.lower == qp.upper
        least = jnp.where(both | (self.side < 0), -qp.below, 0)
        most = jnp.where(both | (self.side > 0), qp.above, 0)
        return jnp.where(self.held, jnp.clip(y, least, most), self.prices(qp))


def inverse_factor(qp: QP, weights: Array, shift: Any, wanted: Any = True) -> Array:
    """`L⁻ᵀ` for `LLᵀ = Q + Cᵀ·diag(weights)·C + shift·I`, damped a little. NaN if there is none.

    With the inverse at hand, a solve is two products, which batch well.
    """
    own = weights[: len(qp.matrix)]
    diagonal = jnp.diagonal(qp.Q) + matmul(own, qp.matrix**2)
    bounds = sum(qp.by_coordinate(weights), jnp.zeros_like(diagonal))
    damping = (4 + len(qp.q) ** 0.5) * epsilon(weights) * jnp.maximum(diagonal, 1)
    K = qp.Q + matmul(qp.matrix.T * own[None], qp.matrix) + jnp.diag(bounds + damping + shift)
    return linalg.inverse_cholesky(K, wanted)


def solved_by(inverse: Array, rhs: Array) -> Array:
    """`K⁻¹·rhs`, from the `inverse_factor` of `K`."""
    return matmul(inverse, matmul(rhs, inverse))


class Corrected(NamedTuple):
    x: Array
    y: Array
    dx: Array  # these two are the last correction
    dy: Array
    first: Array  # the first `dx`, which is Newton's step on the augmented Lagrangian
    size: Array  # of the last correction, beside `x` and `y`
    steps: Array
    goes_on: Array


def corrected(
    qp: QP,
    weights: Array,
    inverse: Array,
    residuals: Callable[[Array], tuple[Array, Array]],
    x: Array,
    y: Array,
    goal: Any,
    limit: int,
) -> Corrected:
    """Correct `x` and `y` until the corrections are below `goal`, or stop shrinking.

    `residuals(x)` is the gradient, and each row less its bound. `weights` is `ρ` on the held rows.
    """

    def correct(now: Corrected) -> Corrected:
        gradient, excess = residuals(now.x)
        dx = -solved_by(inverse, gradient + qp.adjoint(now.y + weights * excess))
        dy = weights * (excess + qp.times(dx))
        x, y, first = now.x + dx, now.y + dy, jnp.where(now.steps == 0, dx, now.first)
        size = ratio(*reduced([jnp.concatenate([dx, dy]), jnp.concatenate([x, y])], [])[0])
        shrinks = (size < (1 - 4 / limit) * now.size) | (now.steps < 2)
        goes_on = (size > goal) & shrinks & (now.steps < limit)
        return Corrected(x, y, dx, dy, first, size, now.steps + 1, goes_on)

    start = Corrected(x, y, x, y, x, jnp.ones((), x.dtype), jnp.int32(0), jnp.array(True))
    return jax.lax.while_loop(lambda now: now.goes_on, correct, start)
