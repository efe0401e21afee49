"""Negative entropy, whose prox is Wright's ω function."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.tolerances import vanishing
from jaxprox.penalties.base import FlatPenalty


@jax.custom_jvp
def _omega(z: Array) -> Array:
    """The `w` with `w + log w = z`, by Newton's method in `log w` from a bound above it."""
    u = jnp.where(z > 1, jnp.log(jnp.maximum(z, 1)), z)
    for _ in range(6):
        u -= (jnp.exp(u) + u - z) / (1 + jnp.exp(u))
    return jnp.where(z > 1, z - u, jnp.exp(u))


@_omega.defjvp
def _omega_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    w = _omega(*primals)
    return w, tangents[0] * (w / (1 + w))


class Entropy(FlatPenalty):
    """`λ·Σ xᵢ log xᵢ`, for `x ≥ 0`.

    With a linear cost `c` on the `Simplex`, the solution is `softmax(−c/λ)`. `lam` is that
    temperature: a number, an array shaped like `x`, or a tree that matches `x`.
    """

    lam: Parameter = parameter(1.0, per="coordinate", at_least=0)

    _real_only: ClassVar[bool] = True

    def _value(self, v: Array) -> Array:
        terms = self.lam * v * jnp.log(jnp.where(v > 0, v, 1))
        return jnp.where(jnp.any(v < 0), jnp.inf, jnp.sum(terms))

    def _prox(self, v: Array, step: Array) -> Array:
        """`s·ω(v/s − 1 − log s)` with `s = step·λ`."""
        felt = step * self.lam > vanishing(v) * jnp.abs(v)
        s = jnp.where(felt, step * self.lam, 1)
        return jnp.where(felt, s * _omega(v / s - 1 - jnp.log(s)), jnp.where(v > 0, v, 0))

    convex = True
    separable = True
