"""The misfit of quantile regression."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Parameter, parameter
from jaxprox.penalties.base import FlatPenalty
from jaxprox.penalties.shrinking import soft_threshold
from jaxprox.qp.form import Rows


class Pinball(FlatPenalty):
    """`Σ wᵢ·max((1 − q)xᵢ, −q·xᵢ)`. `Pinball(q).of(A, y)` fits the quantile `q` of `y`."""

    quantile: Parameter = parameter(0.5, per="coordinate", at_least=0, at_most=1)
    weights: Parameter = parameter(1.0, per="coordinate", rank="x or scalar", at_least=0)

    _real_only: ClassVar[bool] = True

    def _value(self, v: Array) -> Array:
        return jnp.sum(self.weights * ((v > 0) - self.quantile) * v)

    def _prox(self, v: Array, step: Array) -> Array:
        strength = step * self.weights
        return soft_threshold(v - strength * (0.5 - self.quantile), strength / 2)

    def rows(self, x: Array) -> list[Rows]:
        flat = self.on(x)
        return [Rows(None, 0, 0, flat.weights * flat.quantile, flat.weights * (1 - flat.quantile))]

    convex = True
    separable = True
