"""Softmax regression."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, data, require_count
from jaxprox.core.hosts import replicate_array
from jaxprox.core.inputs import require_unmasked
from jaxprox.core.trees import Linear, is_traced
from jaxprox.losses.linear import LinearModel


def _indicators(y: Any, classes: int | None) -> Any:
    if is_traced(y):
        if y.ndim == 1 and classes is None:
            raise ValueError("Multinomial: traced labels need classes=, their number.")
        return y if y.ndim > 1 else y[:, None] == jnp.arange(classes or 0)[None]
    require_unmasked(y, "Multinomial: y")
    y = np.asarray(replicate_array(y))
    if y.ndim != 1 and y.shape[1:] != (1,):
        return y
    y = y.ravel()
    if np.any(y != y) or y.dtype.kind == "O" and any(label is None for label in y):
        raise ValueError("Multinomial: y has a missing label (NaN or None).")
    if y.dtype.kind == "f" and np.any(y % 1):
        raise ValueError("Multinomial: y must hold class labels, but has fractions.")
    names = np.unique(y) if classes is None else np.arange(require_count(classes, "classes"))
    if len(names) < 2:
        raise ValueError("Multinomial needs at least 2 classes, but y holds only one class.")
    return y[:, None] == names


class Multinomial(LinearModel):
    """`−Σᵢ wᵢ·log softmax((Ax)ᵢ)[yᵢ]`, where `x` has a row for each feature and a column a class.

    `GroupL1(lam, np.arange(features))`, or `GroupL0`, chooses a feature for all classes at once.

    Args:
        y: Labels of any type, whose sorted order is that of the columns, or an `n × classes` matrix
            of probabilities. `A`, `weights` and `offset` are as for `LeastSquares`.
        classes: Their number, if the labels are 0, 1, ... and are traced, or some may be absent.
    """

    y: Array = data("response")

    max_curvature: ClassVar[float | None] = 0.5
    is_coupled: ClassVar[bool] = True
    has_constant: ClassVar[bool] = False
    may_be_padded: ClassVar[bool] = True

    def __init__(
        self, A: Any, y: Any, weights: Any = None, *, classes: int | None = None, offset: Any = None
    ) -> None:
        self._store(A, _indicators(y, classes), weights, offset)

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        shares = (self.y >= 0).all(axis=-1) & (abs(self.y.sum(axis=-1) - 1) < 1e-4)
        yield shares, "each row of y must be one of the classes, or probabilities that sum to 1"

    def mean(self, image: Array) -> Array:
        return jax.nn.softmax(image)

    def misfit(self, image: Array, target: Array) -> Array:
        return -target * jax.nn.log_softmax(image)

    def least_misfit(self, target: Array) -> Array:
        return -xlogy(target, target)

    def slope(self, image: Array, target: Array) -> Array:
        return jax.nn.softmax(image) - target

    def curvature(self, image: Array, target: Array) -> Array:
        return jax.nn.softmax(image) * (1 - jax.nn.softmax(image))

    def bend(self, image: Array) -> Linear:
        p = jax.nn.softmax(self.shifted(image))
        weighted = self.by_rows(p)
        return lambda d: weighted * (d - jnp.sum(p * d, axis=1, keepdims=True))
