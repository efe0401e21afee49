"""Problems with no smooth loss, such as quantile regression."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import data
from jaxprox.core.trees import real_dtype
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel


class NoLoss(Loss):
    """`f = 0`."""

    is_quadratic: ClassVar[bool] = True

    def __call__(self, x: PyTree) -> Array:
        return jnp.zeros((), real_dtype(x))


class OnResiduals(LinearModel):
    """A penalty of `Ax − y` in the place of a loss, so that its columns get centred and scaled."""

    y: Array = data("response")
    penalty: Any = data("never batched")

    takes_complex: ClassVar[bool] = True
    depends_on_residual: ClassVar[bool] = True

    def __init__(self, A: Any, y: Array, penalty: Any) -> None:
        self.A, self.y, self.penalty, self.weights, self.offset = A, y, penalty, None, None

    def misfit(self, image: Array, target: Array) -> Array:
        raise TypeError("A penalty need not be a sum over rows.")

    def at_image(self, image: Array) -> Array:
        return self.penalty(image - self.y)
