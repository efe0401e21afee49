"""Logistic, Huber and Poisson regression."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, data, parameter
from jaxprox.losses.linear import LinearModel


class Logistic(LinearModel):
    """`Σᵢ wᵢ·log(1 + exp(−sᵢ(Ax)ᵢ))`, where `sᵢ = ±1` is the class of row `i`.

    The labels `y` are 0 and 1, or −1 and 1. `A`, `weights` and `offset` are as for `LeastSquares`.
    """

    y: Array = data("response")

    __init__ = LinearModel.__init__

    max_curvature: ClassVar[float | None] = 0.25
    has_constant: ClassVar[bool] = False
    may_be_padded: ClassVar[bool] = True

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        binary = ((self.y == 0) | (self.y == 1)).all() | (abs(self.y) == 1).all()
        yield binary, "the labels y must be 0 and 1, or -1 and 1"

    def misfit(self, image: Array, target: Array) -> Array:
        return jax.nn.softplus(jnp.where(target > 0, -image, image))

    def slope(self, image: Array, target: Array) -> Array:
        wrong = jax.nn.sigmoid(jnp.where(target > 0, -image, image))
        return jnp.where(target > 0, -wrong, wrong)

    def curvature(self, image: Array, target: Array) -> Array:
        return jax.nn.sigmoid(image) * jax.nn.sigmoid(-image)

    def mean(self, image: Array) -> Array:
        return jax.nn.sigmoid(image)

    def conjugate(self, slope: Array, target: Array) -> Array:
        wrong = jnp.where(target > 0, -slope, slope)
        entropy = xlogy(wrong, wrong) + xlog1py(1 - wrong, -wrong)
        return jnp.where((wrong < 0) | (wrong > 1), jnp.inf, entropy)


class Huber(LinearModel):
    """`Σᵢ wᵢ·ρ((Ax − b)ᵢ)`, where `ρ(r)` is `½r²` up to `|r| = delta`, and linear beyond.

    The other arguments are as for `LeastSquares`.
    """

    b: Array = data("response")
    delta: Parameter = parameter(above=0)

    target_name: ClassVar[str] = "b"
    depends_on_residual: ClassVar[bool] = True
    max_curvature: ClassVar[float | None] = 1.0
    has_constant: ClassVar[bool] = False
    may_be_padded: ClassVar[bool] = True

    def __init__(
        self, A: Any, b: Any, weights: Any = None, *, delta: Any = 1.0, offset: Any = None
    ) -> None:
        self._store(A, b, weights, offset)
        self.delta = delta

    def _edge(self, image: Array) -> Array:
        return self._number("delta", image)

    def misfit(self, image: Array, target: Array) -> Array:
        return optax.losses.huber_loss(image - target, delta=self._edge(image))

    def slope(self, image: Array, target: Array) -> Array:
        return jnp.clip(image - target, -self._edge(image), self._edge(image))

    def curvature(self, image: Array, target: Array) -> Array:
        return (jnp.abs(image - target) <= self._edge(image)).astype(image.dtype)


class LogLink(LinearModel):
    """A negative log-likelihood, less its constants, with the mean `exp(Ax)`."""

    y: Array = data("response")

    __init__ = LinearModel.__init__

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        yield self.y >= 0, "the counts or amounts y must be non-negative"

    def mean(self, image: Array) -> Array:
        return jnp.exp(image)

    def least_misfit(self, target: Array) -> Array:
        return self.misfit(jnp.log(jnp.maximum(target, jnp.finfo(target.dtype).tiny)), target)

    def size_of(self, value: Array) -> Array:
        return jnp.abs(value) + jnp.sum(self.by_rows(jnp.abs(self.least_misfit(self.y))))


class Poisson(LogLink):
    """`Σᵢ wᵢ·(exp(zᵢ) − yᵢzᵢ)` with `z = Ax + offset`, for counts `y ≥ 0`.

    The arguments are as for `LeastSquares`. For exposures `t`, the offset is `log t`.
    """

    __init__ = LinearModel.__init__
    may_be_padded: ClassVar[bool] = True

    def misfit(self, image: Array, target: Array) -> Array:
        return jnp.exp(image) - target * image

    def slope(self, image: Array, target: Array) -> Array:
        return jnp.exp(image) - target

    def curvature(self, image: Array, target: Array) -> Array:
        return jnp.exp(image)

    def conjugate(self, slope: Array, target: Array) -> Array:
        mean = slope + target
        return jnp.where(mean < 0, jnp.inf, xlogy(mean, mean) - mean)
