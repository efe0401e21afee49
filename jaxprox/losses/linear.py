"""Losses that are a weighted sum over samples of a function of `Ax`."""

import abc
from collections.abc import Collection, Iterator
from typing import Any, ClassVar, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox._backend import is_cpu
from jaxprox._component import Condition, data
from jaxprox._inputs import as_data, as_variable
from jaxprox._programs import cold_program
from jaxprox._trees import is_complex, max_abs, real_dtype, replace, with_precision
from jaxprox.losses.base import Loss
from jaxprox.losses.columns import Moments, moments, stored
from jaxprox.losses.lanczos import spectral_radius
from jaxprox.losses.matrices import Dense, Matrix, Sparse, as_linear_map, as_operator
from jaxprox.losses.operators import Operator

_STORED_ADJOINT_BYTES = 2**28  # a larger matrix is not worth holding twice


class LinearModel(Loss):
    """A loss on a matrix, `Σᵢ wᵢ·ℓ((Ax)ᵢ, yᵢ)`, with its arguments as for `LeastSquares`.

    A subclass declares the field `y` and defines `misfit`. It then has folds, paths and the subset
    search. `max_curvature`, a bound on `ℓ″` if there is one, admits `CoordinateDescent`.
    """

    A: Any = data(2)
    weights: Any = data(1)

    target_name: ClassVar[str] = "y"
    takes_complex: ClassVar[bool] = False
    depends_on_residual: ClassVar[bool] = False  # on `Ax − y` alone
    max_curvature: ClassVar[float | None] = None

    def __init__(self, A: Any, y: Any, weights: Any = None) -> None:
        self.A, target, self.weights = self._read(A, y, weights)
        setattr(self, self.target_name, target)

    @abc.abstractmethod
    def misfit(self, image: Array, target: Array) -> Array:
        """`ℓ` for each row, where `image` is `Ax`."""

    def slope(self, image: Array, target: Array) -> Array:
        """`ℓ′` for each row."""
        return jax.grad(lambda image: jnp.sum(self.misfit(image, target)))(image)

    def curvature(self, image: Array, target: Array) -> Array:
        """`ℓ″` for each row."""
        return jax.grad(lambda image: jnp.sum(self.slope(image, target)))(image)

    def _read(self, A: Any, target: Any, weights: Any) -> tuple[Any, Array, Array | None]:
        """Convert and check a constructor's arguments. A stored matrix sets the precision."""
        name = self.target_name
        A, target = as_linear_map(A), as_data(target, name)
        weights = None if weights is None else as_data(weights, "weights")
        rows = None if isinstance(A, Operator) else A.shape[-2]
        if target.ndim == 2 and target.shape[1] == 1 and rows in (None, len(target)):
            target = target[:, 0]
        if weights is not None and weights.shape[1:] == (1,) and rows in (None, len(weights)):
            weights = weights[:, 0]
        # The rows are on the first axis, or on the second behind a batch axis.
        for label, array in ((name, target), ("weights", weights)):
            if array is not None and (array.ndim == 0 or rows not in (None, *array.shape[:2])):
                raise ValueError(_mismatch(label, array.shape, rows))
        if is_complex(weights):
            raise TypeError("weights must be real.")
        if not self.takes_complex and is_complex((target, A if rows else None)):
            raise TypeError(f"{type(self).__name__} needs real A and {name}.")
        return A, *with_precision(
            (target, weights), real_dtype(A.dtype.type(0) if rows else target)
        )

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        if self.weights is not None:
            yield self.weights >= 0, "weights must be non-negative"

    @property
    def operator(self) -> Any:
        return as_operator(self.A)

    @property
    def target(self) -> Array:
        return getattr(self, self.target_name)

    def weighted(self, term: Any, image: Array) -> Array:
        """`w·term(image, target)` for each sample."""
        target = self.target
        if image.shape != target.shape:
            if image.shape != (*target.shape, 1):
                raise ValueError(
                    f"{self.target_name} has shape {target.shape}, but Ax has shape {image.shape}."
                )
            target = target[..., None]
        if is_complex(image) and not self.takes_complex:
            raise TypeError(f"{type(self).__name__} needs real predictions, but Ax is complex.")
        if self.weights is None:
            return term(image, target)
        if self.weights.shape != image.shape[:1]:
            raise ValueError(_mismatch("weights", self.weights.shape, len(image)))
        weights = self.weights.reshape((-1,) + (1,) * (image.ndim - 1))
        if self.max_curvature is None:  # a row of weight zero must not overflow into 0·∞
            image = jnp.where(weights > 0, image, jnp.minimum(image, 40))
        return weights * term(image, target)

    def at_image(self, image: Array) -> Array:
        return jnp.sum(self.weighted(self.misfit, image))

    def __call__(self, x: PyTree) -> Array:
        return self.at_image(self.operator(as_variable(x)))

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        image = self.operator(x)
        value = self.at_image(image).astype(real_dtype(x))
        return value, self.operator.adjoint(self.weighted(self.slope, image), x)

    def lipschitz(self, x: PyTree | None = None) -> Array:
        bound, A, x = self.max_curvature, self.operator, self.as_point(x)
        if bound is None:
            return super().lipschitz(x)
        return bound * spectral_radius(
            lambda v: A.adjoint(self.weighted(lambda image, _: image, A(v)), x), x
        )

    def zeros(self) -> PyTree | None:
        A = self.operator
        zeros = A.zeros()
        if isinstance(A, Matrix):
            zeros = np.zeros(A.matrix.shape[-1:] + self.target.shape[1:], real_dtype(self.target))
        return None if zeros is None else self._cast(zeros)

    def _cast(self, x: PyTree) -> PyTree:
        A = self.operator
        domain = (A.zeros(), self.target) if isinstance(A, Matrix) else A.zeros()
        if is_complex(domain):
            x = jax.tree.map(lambda leaf: leaf.astype(complex), x)
        return with_precision(x, real_dtype(self.target))

    def gradient_scale(self, x: PyTree) -> Array:
        return max_abs(self.value_and_grad(otu.tree_zeros_like(x))[1])

    def row_weights(self) -> Array:
        ones = jnp.ones(len(self.target), real_dtype(self.target))
        return ones if self.weights is None else self.weights

    def hessian_diagonal(self, x: PyTree, peak: bool = False) -> PyTree:
        """With `peak`, each row has its largest curvature, or 1 if there is no largest."""
        A = self.operator
        if not isinstance(A, Matrix):
            return super().hessian_diagonal(x)

        def highest(image: Array, _: Array) -> Array:
            return jnp.full_like(image.real, self.max_curvature or 1)

        curvature = self.weighted(highest if peak else self.curvature, A(x))
        return (A.squared_norms if x.ndim == 1 else jax.vmap(A.squared_norms, 1, 1))(curvature)

    def ignored_coordinates(self) -> Array | None:
        A = self.operator
        return A.squared_norms(self.row_weights()) == 0 if isinstance(A, Matrix) else None

    def for_batch(self, lanes: int, varying: Collection[str]) -> Loss:
        A = self.operator
        if "A" in varying or not isinstance(A, Dense) or not is_cpu():
            return self
        small = A.matrix.size * np.dtype(A.matrix.dtype).itemsize <= _STORED_ADJOINT_BYTES
        return replace(self, A=A.with_adjoint()) if small else self

    def workspace_size(self) -> int:
        A = self.operator
        return 2 * self.target.size + (A.matrix.nse if isinstance(A, Sparse) else 0)


def has_columns(loss: Loss) -> TypeGuard[LinearModel]:
    """Whether the loss is a linear model of one response, with a stored matrix."""
    if not isinstance(loss, LinearModel):
        return False
    return isinstance(loss.operator, Matrix) and loss.target.ndim == 1


@cold_program
def column_moments(loss: LinearModel) -> Moments:
    """The mean and standard deviation of each column of a stored matrix, under the row weights."""
    A: Any = stored(loss.A)
    return moments(A, loss.row_weights() / jnp.sum(loss.row_weights()), centred=True)


def by_columns(loss: Loss) -> Loss:
    """The same loss, with its matrix stored so that one column is quick to read."""
    return replace(loss, A=loss.operator.by_columns()) if has_columns(loss) else loss


def _mismatch(name: str, shape: tuple[int, ...], rows: int | None) -> str:
    count = "" if rows is None else f", and A has {rows} rows"
    return f"{name} has shape {shape}, but needs one entry for each row of A{count}."
