"""Logistic, Huber and Poisson regression."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxprox._component import Condition, Parameter, data, parameter
from jaxprox.losses.linear import LinearModel


class Logistic(LinearModel):
    """`Σᵢ wᵢ·log(1 + exp(−sᵢ(Ax)ᵢ))`, where `sᵢ = ±1` is the class of row `i`.

    The labels `y` are 0 and 1, or −1 and 1. `A` and `weights` are as for `LeastSquares`.
    """

    y: Array = data("response")

    __init__ = LinearModel.__init__

    max_curvature: ClassVar[float | None] = 0.25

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


class Huber(LinearModel):
    """`Σᵢ wᵢ·ρ((Ax − b)ᵢ)`, where `ρ(r)` is `½r²` up to `|r| = delta`, and linear beyond.

    `A`, `b` and `weights` are as for `LeastSquares`.
    """

    b: Array = data("response")
    delta: Parameter = parameter(above=0)

    target_name: ClassVar[str] = "b"
    depends_on_residual: ClassVar[bool] = True
    max_curvature: ClassVar[float | None] = 1.0

    def __init__(self, A: Any, b: Any, weights: Any = None, *, delta: Any = 1.0) -> None:
        self.A, self.b, self.weights = self._read(A, b, weights)
        self.delta = delta

    def _edge(self, image: Array) -> Any:
        if jnp.ndim(self.delta):
            raise ValueError(f"Huber: delta must be one number, but has shape {self.delta.shape}.")
        return jnp.asarray(self.delta, image.dtype)

    def misfit(self, image: Array, target: Array) -> Array:
        return optax.losses.huber_loss(image - target, delta=self._edge(image))

    def slope(self, image: Array, target: Array) -> Array:
        return jnp.clip(image - target, -self._edge(image), self._edge(image))

    def curvature(self, image: Array, target: Array) -> Array:
        return (jnp.abs(image - target) <= self._edge(image)).astype(image.dtype)


class Poisson(LinearModel):
    """`Σᵢ wᵢ·(exp((Ax)ᵢ) − yᵢ(Ax)ᵢ)`: the negative log-likelihood, less the constant `log yᵢ!`.

    The counts `y` are non-negative. `A` and `weights` are as for `LeastSquares`.
    """

    y: Array = data("response")

    __init__ = LinearModel.__init__

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        yield self.y >= 0, "the counts y must be non-negative"

    def misfit(self, image: Array, target: Array) -> Array:
        return jnp.exp(image) - target * image

    def slope(self, image: Array, target: Array) -> Array:
        return jnp.exp(image) - target

    def curvature(self, image: Array, target: Array) -> Array:
        return jnp.exp(image)
