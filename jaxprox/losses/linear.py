"""Losses that are a weighted sum over samples of a function of `Ax`."""

import abc
from collections.abc import Collection, Iterator
from typing import Any, ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, data
from jaxprox.core.inputs import as_data, as_variable
from jaxprox.core.trees import Linear, is_complex, real_dtype, replace, with_precision
from jaxprox.losses.base import Loss
from jaxprox.losses.columns import Moments, moments, stored_matrix
from jaxprox.losses.lanczos import spectral_radius
from jaxprox.losses.matrices import Dense, Matrix, Sparse, as_linear_map, as_operator
from jaxprox.losses.operators import Operator
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import cold_program
from jaxprox.runtime.reductions import max_abs, total

# A batch stores the adjoint of a matrix that is too large for the cache, and not too large to hold.
_CACHED_BYTES, _MOST_BYTES = 2**19, 2**28


class LinearModel(Loss):
    """A loss on a matrix, `Σᵢ wᵢ·ℓ((Ax)ᵢ, yᵢ)`, with its arguments as for `LeastSquares`.

    A subclass declares the field `y` and defines `misfit`. It then has folds, paths and the subset
    search. `max_curvature`, a bound on `ℓ″` if there is one, admits `CoordinateDescent`.
    """

    A: Any = data(2)
    weights: Any = data(1)
    offset: Any = eqx.field(default=None, kw_only=True, metadata={"rank": "response"})

    target_name: ClassVar[str] = "y"
    takes_complex: ClassVar[bool] = False
    depends_on_residual: ClassVar[bool] = False  # on `Ax − y` alone
    max_curvature: ClassVar[float | None] = None
    may_be_padded: ClassVar[bool] = False  # it holds nothing else for each row, and counts no rows
    is_coupled: ClassVar[bool] = False  # the Hessian in `Ax` is not diagonal, and `bend` has it

    def __init__(self, A: Any, y: Any, weights: Any = None, *, offset: Any = None) -> None:
        self._store(A, y, weights, offset)

    @abc.abstractmethod
    def misfit(self, image: Array, target: Array) -> Array:
        """`ℓ` for each row, where `image` is `Ax`."""

    def slope(self, image: Array, target: Array) -> Array:
        """`ℓ′` for each row."""
        return jax.grad(lambda image: jnp.sum(self.misfit(image, target)))(image)

    def curvature(self, image: Array, target: Array) -> Array:
        """`ℓ″` for each row."""
        return jax.grad(lambda image: jnp.sum(self.slope(image, target)))(image)

    def mean(self, image: Array) -> Array:
        """The response that `image` predicts."""
        return image

    def least_misfit(self, target: Array) -> Array:
        """`ℓ` of a perfect prediction, from which the deviance is measured."""
        return jnp.zeros_like(target.real)

    def _number(self, name: str, like: Array) -> Array:
        value = getattr(self, name)
        if jnp.ndim(value):
            owner = type(self).__name__
            raise ValueError(f"{owner}: {name} must be one number, but has shape {value.shape}.")
        return jnp.asarray(value, like.dtype)

    def _store(self, A: Any, target: Any, weights: Any, offset: Any) -> None:
        self.A, target, self.weights = self._read(A, target, weights)
        if offset is not None:
            offset = with_precision(as_data(offset, "offset"), real_dtype(target))
            offset = offset[:, 0] if offset.shape == (len(target), 1) else offset
            if offset.shape == target.shape[:1] and target.ndim == 2:
                offset = offset[:, None]
            elif offset.ndim and target.shape not in (offset.shape, offset.shape[1:]):
                raise ValueError(_mismatch("offset", offset.shape, len(target)))
            target, offset = (
                (target - offset, None) if self.depends_on_residual else (target, offset)
            )
        self.offset = offset
        setattr(self, self.target_name, target)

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
        if x is not None and self.is_coupled:
            yield not self.has_entry_weights, "weights needs one entry for each row"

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
        image = self.shifted(image)
        if self.weights is not None and self.max_curvature is None:
            # A row of weight zero must not overflow into 0·∞.
            image = jnp.where(
                self.by_rows(jnp.ones_like(image)) > 0, image, jnp.clip(image, -20, 20)
            )
        return self.by_rows(term(image, target))

    def shifted(self, image: Array) -> Array:
        """With the offset."""
        if self.offset is None:
            return image
        return image + self.offset.reshape(
            self.offset.shape + (1,) * (image.ndim - self.offset.ndim)
        )

    def by_rows(self, values: Array) -> Array:
        """Each row or entry of `values`, times its weight."""
        if self.weights is None:
            return values
        if self.weights.shape == values.shape:
            return self.weights * values
        if self.weights.shape != values.shape[:1]:
            raise ValueError(_mismatch("weights", self.weights.shape, len(values)))
        return self.weights.reshape((-1,) + (1,) * (values.ndim - 1)) * values

    def slopes(self, image: Array) -> Array:
        """The gradient in `Ax`."""
        return self.weighted(self.slope, image)

    def curvatures(self, image: Array) -> Array:
        """The diagonal of the Hessian in `Ax`."""
        return self.weighted(self.curvature, image)

    def bend(self, image: Array) -> Linear:
        """The Hessian in `Ax`."""
        diagonal = self.curvatures(image)
        return lambda d: diagonal * d

    def at_image(self, image: Array) -> Array:
        return total(self.weighted(self.misfit, image))

    def __call__(self, x: PyTree) -> Array:
        return self.at_image(self.operator(as_variable(x)))

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        image = self.operator(x)
        value = self.at_image(image).astype(real_dtype(x))
        return value, self.operator.adjoint(self.slopes(image), x)

    def lipschitz(self, x: PyTree | None = None) -> Array:
        bound, A, x = self.max_curvature, self.operator, self.as_point(x)
        if bound is None:
            return super().lipschitz(x)
        return bound * spectral_radius(lambda v: A.adjoint(self.by_rows(A(v)), x), x)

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

    def pearson(self, image: Array) -> tuple[Array, Array]:
        """`Σ wᵢℓ′²` and the mean of `ℓ″`. Their ratio is near twice `f` less its least value."""
        mass = jnp.sum(self.row_weights())
        weights = self.by_rows(jnp.ones_like(image.real))
        squares = jnp.where(weights > 0, jnp.abs(self.slopes(image)) ** 2 / weights, 0)
        return jnp.sum(squares), jnp.sum(jnp.abs(self.curvatures(image))) / mass

    def row_weights(self) -> Array:
        """With a weight for each entry, their means."""
        ones = jnp.ones(len(self.target), real_dtype(self.target))
        if self.has_entry_weights:
            return jnp.mean(self.weights, axis=1)
        return ones if self.weights is None else self.weights

    @property
    def has_entry_weights(self) -> bool:
        return self.target.ndim == 2 and getattr(self.weights, "shape", ()) == self.target.shape

    def hessian_diagonal(self, x: PyTree, peak: bool = False) -> PyTree:
        """With `peak`, each row has its largest curvature, or 1 if there is no largest."""
        A = self.operator
        if not isinstance(A, Matrix):
            return super().hessian_diagonal(x)

        def highest(image: Array, _: Array) -> Array:
            return jnp.full_like(image.real, self.max_curvature or 1)

        curvature = self.weighted(highest, A(x)) if peak else self.curvatures(A(x))
        return (A.squared_norms if x.ndim == 1 else jax.vmap(A.squared_norms, 1, 1))(curvature)

    def ignored_coordinates(self) -> Array | None:
        A = self.operator
        return A.squared_norms(self.row_weights()) == 0 if isinstance(A, Matrix) else None

    def for_batch(self, lanes: int, varying: Collection[str]) -> Loss:
        A = self.operator
        if "A" in varying or not isinstance(A, Dense) or not profile().cheap_loops:
            return self
        pays = _CACHED_BYTES < A.matrix.size * np.dtype(A.matrix.dtype).itemsize <= _MOST_BYTES
        return replace(self, A=A.with_adjoint()) if pays else self

    def workspace_size(self, x: PyTree) -> int:
        A = self.operator
        if not isinstance(A, Matrix):
            return super().workspace_size(x)
        return 2 * self.target.size + (A.matrix.nse if isinstance(A, Sparse) else 0)


def has_columns(loss: Loss) -> TypeGuard[LinearModel]:
    """Whether the loss is a linear model of one response, with a stored matrix."""
    if not isinstance(loss, LinearModel):
        return False
    return isinstance(loss.operator, Matrix) and loss.target.ndim == 1


@cold_program
def column_moments(loss: LinearModel) -> Moments:
    """The mean and standard deviation of each column of a stored matrix, under the row weights."""
    A: Any = stored_matrix(loss.A)
    return moments(A, loss.row_weights() / jnp.sum(loss.row_weights()), centred=True)


def by_columns(loss: Loss) -> Loss:
    """The same loss, with its matrix stored so that one column is quick to read."""
    return replace(loss, A=loss.operator.by_columns()) if has_columns(loss) else loss


def _mismatch(name: str, shape: tuple[int, ...], rows: int | None) -> str:
    count = "" if rows is None else f", and A has {rows} rows"
    return f"{name} has shape {shape}, but needs one entry for each row of A{count}."
