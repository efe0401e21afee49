"""A loss as a function of a few coordinates, while the others stay where they are.

Newton's method, the refits of a subset search and the block methods all work on one. For a linear
model it costs only as much as those coordinates' columns. An *index* lists the coordinates in a
fixed number of places, and a place that holds `p`, their total number, is empty.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Stored, static
from jaxprox.core.inputs import bcoo
from jaxprox.core.trees import Linear, gather, matmul, replace, scatter
from jaxprox.losses.base import Loss
from jaxprox.losses.columns import Centred
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense, Matrix
from jaxprox.losses.operators import Operator

_DENSE_ENTRIES = 2**18  # up to this size, a dense copy of some sparse columns is the quicker


class Stacked(Operator):
    """A dense matrix, applied to a flattened `x` with a column for each of `count` responses."""

    dense: Any
    count: int = static()

    def __call__(self, x: Array) -> Array:
        return self.dense(x.reshape(-1, self.count))

    def adjoint(self, y: Array, like: Any) -> Array:
        return self.dense.adjoint(y, like).ravel()


def is_dense(A: Any) -> bool:
    return isinstance(A, Dense | Stacked)


def stays_sparse(A: Any, capacity: int) -> bool:
    """Whether `Submatrix.of` leaves that many columns in their sparse form."""
    return not is_dense(A) and A.matrix.shape[0] * capacity > _DENSE_ENTRIES


class Submatrix(NamedTuple):
    """Some columns: the rows of a dense array, or a sparse matrix. An empty place is zero."""

    columns: Any
    responses: Any = None  # of a `Stacked` matrix: a row for each column, with 1 at its response

    @classmethod
    def dense(cls, A: Matrix, index: Array) -> "Submatrix":
        """A dense copy of the columns `index`."""
        p = A.matrix.shape[1]
        return cls(jnp.where((index < p)[:, None], A.columns(jnp.minimum(index, p - 1)).T, 0))

    @classmethod
    def of(cls, A: Any, index: Array) -> "Submatrix":
        """The form with the quickest products. `A` is `by_columns`. A full index is in order."""
        if isinstance(A, Stacked):
            columns = cls.dense(A.dense, index // A.count).columns
            return cls(columns, jax.nn.one_hot(index % A.count, A.count, dtype=columns.dtype))
        (n, p), capacity = A.matrix.shape, len(index)
        if capacity == p and isinstance(A, Dense):
            return cls(A.stored_adjoint)
        if not stays_sparse(A, capacity):
            return cls.dense(A, index)
        none = bcoo((A.matrix.data[:0], A.matrix.indices[:0]), shape=(n, capacity))
        A = replace(A, matrix=none, down=A.down.chosen(index), across=None)
        return cls(replace(A, shift=gather(A.shift, index)) if isinstance(A, Centred) else A)

    @property
    def is_dense(self) -> bool:
        return not isinstance(self.columns, Matrix)

    def times(self, x: Array) -> Array:
        if self.responses is not None:
            return matmul(self.responses.T * x[None], self.columns).T
        return matmul(x, self.columns) if self.is_dense else self.columns(x)

    def adjoint(self, y: Array) -> Array:
        if self.responses is not None:
            return jnp.sum(matmul(self.columns, y) * self.responses, axis=1)
        return matmul(jnp.conj(self.columns), y) if self.is_dense else self.columns.adjoint(y, None)

    def only(self, wanted: Array) -> "Submatrix":
        """One whose products are right on the `wanted` columns, and may be quicker."""
        if self.is_dense:
            return self
        return Submatrix(replace(self.columns, down=self.columns.down.only(wanted)))

    def squared_norms(self, weights: Array) -> Array:
        if self.is_dense:
            return self._replace(columns=self.columns**2).adjoint(weights)
        return self.columns.squared_norms(weights)

    def gram(self, bend: Linear) -> Array:
        """`CᵀBC` for these dense columns `C`, where `bend` multiplies by `B`."""
        if self.responses is None:
            return matmul(jax.vmap(bend)(self.columns), self.columns.T)
        images = self.columns[:, :, None] * self.responses[:, None]
        flat = (len(images), -1)
        return matmul(jax.vmap(bend)(images).reshape(flat), images.reshape(flat).T)


class _OfIdentity(Stored):
    """Any loss of a vector, with the methods of a linear model whose matrix is the identity."""

    loss: Loss
    is_coupled: ClassVar[bool] = True

    @property
    def is_quadratic(self) -> bool:
        return self.loss.is_quadratic

    def size_of(self, value: Array) -> Array:
        return self.loss.size_of(value)

    def at_image(self, v: Array) -> Array:
        return self.loss(v)

    def slopes(self, v: Array) -> Array:
        return self.loss.value_and_grad(v)[1]

    def bend(self, v: Array) -> Linear:
        return jax.linearize(self.slopes, v)[1]


class Restricted(Loss):
    """`y ↦ ℓ(offset + table·y)`, where `ℓ` is the loss of `model` as a function of `Ax`.

    Attributes:
        offset: What the other coordinates add to `Ax`.
        scale: The `gradient_scale` of the whole loss, if a stopping test needs it.
    """

    model: Any
    table: Submatrix
    offset: Any = 0
    scale: Array | None = None

    @classmethod
    def of(cls, loss: Any, v: Array, index: Array, image: Array | None = None) -> "Restricted":
        """Any loss of the vector `v`. `image` is a linear model's `Av`, if the caller has it."""
        rest = scatter(v, index, 0)
        if not has_columns(loss):
            table = Submatrix(jax.nn.one_hot(index, len(v), dtype=v.dtype))
            return cls(_OfIdentity(loss), table, rest)
        table = Submatrix.dense(loss.operator, index)
        offset = loss.operator(rest) if image is None else image - table.times(gather(v, index))
        return cls(loss, table, offset)

    def image(self, y: Array) -> Array:
        return self.offset + self.table.times(y)

    def __call__(self, y: Array) -> Array:
        return self.model.at_image(self.image(y))

    def hessian(self, y: Array) -> Array:
        return self.table.gram(self.model.bend(self.image(y)))

    def gradient_scale(self, y: Array) -> Array | None:
        return self.scale
