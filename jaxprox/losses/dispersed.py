"""Regressions with a log link, whose variance grows faster than `Poisson`'s."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, parameter
from jaxprox.losses.glm import LogLink
from jaxprox.losses.linear import LinearModel


class Gamma(LogLink):
    """`Σᵢ wᵢ·(zᵢ + yᵢ·exp(−zᵢ))`, for amounts `y > 0`. The arguments are as for `Poisson`."""

    __init__ = LinearModel.__init__
    may_be_padded: ClassVar[bool] = True

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield self.y > 0, "the amounts y must be positive. Tweedie allows zeros"
        yield from super().conditions(x)

    def misfit(self, image: Array, target: Array) -> Array:
        return image + target * jnp.exp(-image)


def _integrate_exp(rate: Array, z: Array) -> Array:
    """`exp(rate·z)/rate`. At rate 0 it is `z`, which is the limit but for a constant."""
    return jnp.where(rate == 0, z, jnp.exp(rate * z) / jnp.where(rate == 0, 1, rate))


class Tweedie(LogLink):
    """`Σᵢ wᵢ·(μᵢ^(2−p)/(2−p) − yᵢμᵢ^(1−p)/(1−p))` with `μ = exp(z)`: the variance is `μᵖ`.

    `power` is `p`. 1 is `Poisson`, and 2 is `Gamma`. Between them `y` may be zero, and above 2 the
    loss is not convex. The other arguments are as for `Poisson`.
    """

    power: Parameter = parameter(at_least=1)
    may_be_padded: ClassVar[bool] = True

    def __init__(
        self, A: Any, y: Any, weights: Any = None, *, power: Any = 1.5, offset: Any = None
    ) -> None:
        self._store(A, y, weights, offset)
        self.power = power

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        positive = (self.y > 0).all() | (self.power < 2)
        yield positive, "the amounts y must be positive if power is 2 or more"

    def misfit(self, image: Array, target: Array) -> Array:
        power = self._number("power", image)
        pull = target * _integrate_exp(1 - power, jnp.where(target > 0, image, 0))
        return _integrate_exp(2 - power, image) - pull


class NegativeBinomial(LogLink):
    """`Σᵢ wᵢ·((yᵢ + 1/α)·log(1 + α·exp(zᵢ)) − yᵢzᵢ)`, for counts with variance `μ + αμ²`.

    `dispersion` is `α`. The other arguments are as for `Poisson`.
    """

    dispersion: Parameter = parameter(above=0)
    may_be_padded: ClassVar[bool] = True

    def __init__(
        self, A: Any, y: Any, weights: Any = None, *, dispersion: Any = 1.0, offset: Any = None
    ) -> None:
        self._store(A, y, weights, offset)
        self.dispersion = dispersion

    def misfit(self, image: Array, target: Array) -> Array:
        alpha = self._number("dispersion", image)
        odds = image + jnp.log(alpha)  # in this form nothing cancels, however large the counts
        return target * (jax.nn.softplus(-odds) + jnp.log(alpha)) + jax.nn.softplus(odds) / alpha

    def slope(self, image: Array, target: Array) -> Array:
        alpha = self._number("dispersion", image)
        odds = image + jnp.log(alpha)
        return jax.nn.sigmoid(odds) / alpha - target * jax.nn.sigmoid(-odds)
