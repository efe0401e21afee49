"""The sizes and means of a stored matrix's columns, and the matrix with those taken out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import data
from jaxprox.core.inputs import bcoo
from jaxprox.core.trees import flatten, matmul, replace
from jaxprox.losses.matrices import Dense, Matrix, Sparse, as_operator
from jaxprox.losses.operators import Operator
from jaxprox.runtime.reductions import sums


class Moments(NamedTuple):
    """For each column, its weighted mean and `√Σwᵢ|aᵢ − mean|²`. A constant one has exactly 0."""

    mean: Array
    spread: Array


def _stored_share(A: Any, weights: Array) -> tuple[Array, Array]:
    """Which columns have an entry in every row of positive weight, and the weight of the rest."""
    row, column = A.indices.T
    count = jax.ops.segment_sum((weights[row] != 0).astype(jnp.int32), column, A.shape[1])
    full = count == jnp.count_nonzero(weights)
    rest = jnp.sum(weights) - jax.ops.segment_sum(weights[row], column, A.shape[1])
    return full, jnp.where(
        full, 0, jnp.maximum(rest, jnp.min(jnp.where(weights > 0, weights, jnp.inf)))
    )


def moments(A: Matrix, weights: Array, centred: bool) -> Moments:
    """Nothing cancels or overflows. Without `centred` the means count as zero."""
    entries, (n, p) = A.matrix, A.matrix.shape
    if isinstance(A, Dense):
        w, own = weights[:, None], None
    else:
        w, own, entries = weights[entries.indices[:, 0]], entries.indices[:, 1], entries.data
        absent = _stored_share(A.matrix, weights)[1] if centred else 0

    def total(term: Any, *by_column: Array) -> Array:
        """`Σᵢ wᵢ·term(aᵢⱼ, ...)` for each column."""
        terms = jnp.where(w > 0, term(entries, *(v[own] for v in by_column)), 0)
        if own is None:
            return matmul(weights, terms)  # on a CPU, far quicker than a sum down the columns
        unstored = jnp.where(absent > 0, absent * term(0, *by_column), 0)
        return jax.ops.segment_sum(w * terms, own, p) + unstored

    mean, mass = jnp.zeros(p, entries.dtype), jnp.sum(weights)
    if centred:  # from one row, which a constant column then equals exactly
        first = A.adjoint((jnp.arange(n) == jnp.argmax(weights)).astype(entries.dtype), mean)
        mean = first + total(lambda a, first: a - first, first) / mass
    scale = jnp.ones(p, weights.dtype)
    if weights.dtype.itemsize < 8:  # the squares could overflow
        scale = total(lambda a, mean: jnp.abs(a - mean), mean) / mass
    inverse = jnp.where(scale > 0, 1 / scale, 0)
    squares = total(lambda a, mean, by: jnp.square(jnp.abs(a - mean) * by), mean, inverse)
    return Moments(mean, scale * jnp.sqrt(squares))


def _rank_one(left: Array, right: Array, v: Array) -> Array:
    """`left·rightᵀ·v`. XLA would fuse a lone sum into the product, and add it up for each entry."""
    return jnp.multiply.outer(left, matmul(right, v) if v.ndim > 1 else sums(right * v, v)[0])


class Centred(Sparse):
    """A sparse matrix less `column·shiftᵀ`, which would fill it in."""

    column: Any = None
    shift: Any = None

    def _times(self, x: Array) -> Array:
        return super()._times(x) - _rank_one(self.column, self.shift, x)

    def adjoint(self, y: Array, like: PyTree) -> Array:
        return super().adjoint(y, like) - _rank_one(self.shift, self.column, y)

    def squared_norms(self, weights: Array) -> Array:
        pull = weights * self.column
        cross = self.shift * (
            self.shift * matmul(pull, self.column) - 2 * Sparse.adjoint(self, pull, None)
        )
        return jnp.maximum(super().squared_norms(weights) + cross, 0)

    def columns(self, index: Array) -> Array:
        return super().columns(index) - jnp.multiply.outer(self.column, self.shift[index])

    def column_product(self, j: Array, y: Array) -> Array:
        return super().column_product(j, y) - self.shift[j] * matmul(self.column, y)

    def plus_column(self, y: Array, j: Array, amount: Array) -> Array:
        return super().plus_column(y, j, amount) - amount * self.shift[j] * self.column


def centre_and_scale(
    A: Any, weights: Array, column: Array | None, shift: Any, factors: Array
) -> Any:
    """The stored form of `(A − column·shiftᵀ)·diag(factors)`."""
    if isinstance(A, Dense):
        centred = A.matrix if column is None else A.matrix - jnp.outer(column, shift)
        return centred * factors[None]
    M = A.matrix
    entries, (row, own) = M.data, M.indices.T
    if column is not None:
        # Only a column with no zeros can have a mean that swamps its spread: centre it in place.
        full = _stored_share(M, weights)[0]
        entries = entries - column[row] * jnp.where(full, shift, 0)[own]
    parts = entries * factors[own], M.indices
    M = bcoo(parts, shape=M.shape, indices_sorted=M.indices_sorted, unique_indices=True)
    if column is None:
        return Sparse(M, order=A.order).by_columns()
    return Centred(
        M, order=A.order, column=column, shift=jnp.where(full, 0, shift * factors)
    ).by_columns()


class Joined(Operator):
    """A stored matrix, applied to all the leaves of `x` as one vector."""

    matrix: Any = data(2)

    def __call__(self, x: PyTree) -> Array:
        return as_operator(self.matrix)(flatten(x).reshape(-1, *jax.tree.leaves(x)[0].shape[1:]))


def stored_matrix(A: Any) -> Matrix | None:
    """The stored matrix behind a loss's `A`, if there is one."""
    A = as_operator(A.matrix if isinstance(A, Joined) else A)
    return A if isinstance(A, Matrix) else None


def with_stored(A: Any, matrix: Any) -> Any:
    return replace(A, matrix=matrix) if isinstance(A, Joined) else matrix
