"""Least squares."""

from collections.abc import Collection
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import behaves_as, data, static
from jaxprox.core.inputs import is_sharded
from jaxprox.core.trees import is_complex, matmul, replace
from jaxprox.losses.base import Loss, MatrixForm
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.matrices import Dense
from jaxprox.penalties.groups import root
from jaxprox.runtime import linalg


class LeastSquares(LinearModel):
    """`½·Σᵢ wᵢ|(Ax)ᵢ − bᵢ|²`: a sum, not a mean.

    Args:
        A: An `n × p` array, DataFrame, SciPy sparse or BCOO matrix, or a linear function of `x`.
        b: The `n` responses, or `n × k` for `k` responses at once; then `x` is `p × k`.
        weights: One non-negative weight for each row, or for each entry of a matrix `b`. An entry
            of weight zero is missing.
        offset: A known part of each prediction, added to `Ax`. Here `b` is stored less it.
    """

    b: Array = data("response")
    _sharded: bool = static()  # a factorisation would gather `A` on one device

    target_name: ClassVar[str] = "b"
    depends_on_residual: ClassVar[bool] = True
    max_curvature: ClassVar[float | None] = 1.0
    takes_complex: ClassVar[bool] = True
    is_quadratic: ClassVar[bool] = True
    has_constant: ClassVar[bool] = False
    may_be_padded: ClassVar[bool] = True

    def __init__(self, A: Any, b: Any, weights: Any = None, *, offset: Any = None) -> None:
        self._store(A, b, weights, offset)
        self._sharded = is_sharded(self.A)

    @property
    def sharded(self) -> bool:
        """Whether `A` is split over devices."""
        return self._sharded

    def misfit(self, image: Array, target: Array) -> Array:
        residual = image - target
        return 0.5 * (residual * jnp.conj(residual)).real

    def slope(self, image: Array, target: Array) -> Array:
        return image - target

    def curvature(self, image: Array, target: Array) -> Array:
        return jnp.ones_like(image.real)

    def conjugate(self, slope: Array, target: Array) -> Array:
        return slope * (slope / 2 + target)

    @property
    def has_matrix_form(self) -> bool:
        dense = isinstance(self.A, jax.Array) and not self._sharded
        return dense and behaves_as(self, LeastSquares) and not is_complex((self.A, self.b))

    def matrix_form(self) -> MatrixForm:
        A, b = self.A, self.b
        if self.weights is not None:
            A, b = A * root(self.weights)[:, None], b * root(self.weights)
        return MatrixForm(matmul(A.T, A), jnp.zeros_like(A[0]), A, b)

    def for_batch(self, lanes: int, varying: Collection[str]) -> Loss:
        # A factorisation costs about as many trials as there are columns, and a lane takes dozens.
        pays = (
            not varying
            and isinstance(self.operator, Dense)
            and self.operator.matrix.shape[1] <= 16 * lanes
        )
        return LinearModel.for_batch(self.shortened() if pays else self, lanes, varying)

    def shortened(self) -> "LeastSquares":
        """The same function with a square matrix, if `A` is dense and tall: a factor of `[A b]`."""
        A = self.operator
        if not isinstance(A, Dense) or self._sharded or A.matrix.size > 2**26:
            return self
        if self.has_entry_weights:
            return self
        rows, width = A.matrix.shape
        if rows < 2 * width:
            return self
        stacked = jnp.column_stack([A.matrix, self.b]) * jnp.sqrt(self.row_weights())[:, None]
        R = linalg.qr(stacked, mode="r")
        b = R[:, width:].reshape(-1, *self.b.shape[1:])
        return replace(self, A=R[:, :width], b=b, weights=None)
