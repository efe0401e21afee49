"""Stored matrices, dense and sparse, and reading whatever a user passes as `A`."""

import abc
import importlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.component import data
from jaxprox.core.inputs import as_data, bcoo, is_sparse, require_finite, working_dtype
from jaxprox.core.trees import matmul, replace
from jaxprox.losses.chunks import Chunks
from jaxprox.losses.operators import MatrixFree, Operator


class Matrix(Operator):
    """A stored matrix, dense or sparse."""

    matrix: Any = data(2)

    def __call__(self, x: PyTree) -> Array:
        shape = getattr(x, "shape", None)
        if shape is None or len(shape) not in (1, 2) or shape[0] != self.matrix.shape[1]:
            raise ValueError(
                f"A has shape {self.matrix.shape}, so x must be an array with "
                f"{self.matrix.shape[1]} rows, but x has shape {jax.tree.map(jnp.shape, x)}. "
                "For many starts use multistart, and for a pytree x pass A as a function."
            )
        return self._times(x)

    def zeros(self) -> Any:
        return np.zeros(self.matrix.shape[-1], self.matrix.dtype)

    @abc.abstractmethod
    def _times(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def squared_norms(self, weights: Array) -> Array:
        """`Σᵢ wᵢ|Aᵢⱼ|²` for each column `j`."""

    @abc.abstractmethod
    def columns(self, index: Array) -> Array:
        """The dense matrix `A[:, index]`."""

    @abc.abstractmethod
    def by_columns(self) -> "Matrix":
        """The same matrix, ready for `column_product` and `plus_column`."""

    @abc.abstractmethod
    def column_product(self, j: Array, y: Array) -> Array:
        """`(Aᴴy)ⱼ`, at the cost of that column alone."""

    @abc.abstractmethod
    def plus_column(self, y: Array, j: Array, amount: Array) -> Array:
        """`y + amount·A[:, j]`, at the cost of that column alone."""


class Dense(Matrix):
    """A dense matrix, optionally with its adjoint stored row by row as well."""

    stored_adjoint: Any = None

    def _times(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def adjoint(self, y: Array, like: PyTree) -> Array:
        if self.stored_adjoint is not None:
            return matmul(self.stored_adjoint, y)
        return jnp.conj(matmul(jnp.conj(y).T, self.matrix)).T

    def with_adjoint(self) -> "Dense":
        """On CPU a product with a few dozen vectors is much faster from contiguous rows.

        The barrier keeps XLA from folding the transpose back into each product.
        """
        if self.stored_adjoint is not None:
            return self
        return Dense(self.matrix, jax.lax.optimization_barrier(jnp.conj(self.matrix).T))

    def by_columns(self) -> "Dense":
        return ColumnMajor(self.matrix, self.with_adjoint().stored_adjoint)

    def column_product(self, j: Array, y: Array) -> Array:
        return jnp.sum(jnp.conj(self.columns(j)) * y)

    def plus_column(self, y: Array, j: Array, amount: Array) -> Array:
        return y + amount * self.columns(j)

    def squared_norms(self, weights: Array) -> Array:
        return matmul(weights, (self.matrix * jnp.conj(self.matrix)).real)

    def columns(self, index: Array) -> Array:
        if self.stored_adjoint is not None:
            return jnp.conj(self.stored_adjoint[index]).T
        return self.matrix[:, index]


class ColumnMajor(Dense):
    """Makes both products from the stored adjoint, so that only one copy has to stay in cache."""

    def _times(self, x: Array) -> Array:
        return jnp.conj(matmul(jnp.conj(x).T, self.stored_adjoint)).T


class Sparse(Matrix):
    """A BCOO matrix with no repeated entries, and once `by_columns` has made them, its `Chunks`."""

    down: Any = None  # the columns, or in a working set some `Chosen` ones
    across: Chunks | None = None  # the rows
    order: Any = None  # of the entries by column, if `with_order` has found it

    def with_order(self) -> "Sparse":
        """For a concrete matrix. SciPy's counting sort is twenty times quicker than XLA's sort."""
        column, p = np.asarray(self.matrix.indices)[:, 1], self.matrix.shape[1]
        numbers = np.arange(len(column) + 1, dtype=np.int32)
        entries = np.ones(len(column), bool), column.clip(max=p), numbers
        table = importlib.import_module("scipy.sparse").csr_array(entries, (len(column), p + 1))
        return replace(self, order=table.tocsc().indices.astype(np.int32))

    def by_columns(self) -> "Sparse":
        if self.down is not None:
            return self
        M, (row, column) = self.matrix, self.matrix.indices.astype(jnp.int32).T
        order = jnp.argsort(column) if self.order is None else self.order
        down = Chunks.of(M.data, column, row, M.shape[1], order)
        across = Chunks.of(
            M.data, row, column, M.shape[0], None if M.indices_sorted else jnp.argsort(row)
        )
        return replace(self, down=down, across=across, order=None)

    def _fold_column(self, j: Array, absorb: Callable[[Any, Array, Array], Any], first: Any) -> Any:
        """Pass the rows and values of column `j` through `absorb`, a chunk at a time."""
        down = self.down
        ends = down.firsts[j], down.firsts[j + 1]
        return jax.lax.fori_loop(
            *ends, lambda i, c: absorb(c, down.places[i], down.values[i]), first
        )

    def column_product(self, j: Array, y: Array) -> Array:
        zero = jnp.zeros((), y.dtype)
        return self._fold_column(j, lambda s, rows, a: s + jnp.sum(jnp.conj(a) * y[rows]), zero)

    def plus_column(self, y: Array, j: Array, amount: Array) -> Array:
        return self._fold_column(j, lambda y, rows, a: y.at[rows].add(amount * a), y)

    def _times(self, x: Array) -> Array:
        if self.across is not None:
            return self.across.sums(jnp.asarray(x))
        return self.matrix @ x if self.down is None else self.down.combined(x, self.matrix.shape[0])

    def adjoint(self, y: Array, like: PyTree) -> Array:
        y = jnp.conj(y)
        return jnp.conj(self.matrix.T @ y if self.down is None else self.down.sums(y))

    def squared_norms(self, weights: Array) -> Array:
        if self.down is not None:
            return self.down.sums(jnp.asarray(weights), power=2)
        squares = jnp.abs(self.matrix.data) ** 2
        return bcoo((squares, self.matrix.indices), shape=self.matrix.shape).T @ weights

    def columns(self, index: Array) -> Array:
        rows, width = self.matrix.shape
        unique = jnp.full(width, len(index)).at[index].set(jnp.arange(len(index)))
        row, column = self.matrix.indices.T
        block = jnp.zeros((rows, len(index)), self.matrix.dtype)
        block = block.at[row, unique[column]].add(self.matrix.data, mode="drop")
        return block[:, unique[index]]


def as_linear_map(A: Any, name: str = "A") -> Any:
    """What a loss stores for `A`: a dense array, a BCOO matrix or an `Operator`."""
    if isinstance(A, Operator):
        return A
    scipy_sparse = sys.modules.get("scipy.sparse")
    if scipy_sparse is not None and scipy_sparse.issparse(A):
        A = _from_scipy(A, name)
    if is_sparse(A):
        return _as_bcoo(A, name)
    if callable(A):
        return MatrixFree(Function.of(A))
    A = as_data(A, name)
    if A.ndim not in (2, 3) or A.size == 0:
        raise ValueError(f"{name} must be a non-empty 2-D matrix, but has shape {A.shape}.")
    return A


def _from_scipy(A: Any, name: str) -> Any:
    if A.ndim != 2:
        raise ValueError(f"{name} must be a non-empty 2-D matrix, but has shape {A.shape}.")
    rows = A.tocsr().astype(working_dtype(A.dtype))  # a copy, so the caller's is left alone
    rows.sum_duplicates()
    entries = rows.tocoo(copy=False)
    indices = jnp.asarray(np.stack([entries.row, entries.col], axis=1, dtype=np.int32))
    return bcoo((entries.data, indices), shape=A.shape, indices_sorted=True, unique_indices=True)


def _as_bcoo(A: Any, name: str) -> Any:
    matrix = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a non-empty 2-D matrix, but has shape {A.shape}.")
    require_finite(matrix.data, f"{name}'s stored entries")
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    matrix = matrix.astype(working_dtype(matrix.dtype))
    return matrix if matrix.unique_indices else matrix.sum_duplicates(nse=matrix.nse)


_DENSE, _SPARSE = Dense(None), Sparse(None)  # copying a module is far quicker than building one


def as_operator(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    return replace(_SPARSE if is_sparse(A) else _DENSE, matrix=A)
