"""The few columns that Newton's method works on, copied out of the matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from jaxprox._trees import matmul, replace, scatter
from jaxprox.losses.columns import Centred
from jaxprox.losses.matrices import Dense, Matrix
from jaxprox.solvers.newton.kinks import Face, Kinks

_DENSE_ENTRIES = 2**21  # a working set of a sparse matrix is dense up to this size
_ENTRY_ROOM = 1.25  # over a typical column's, for a sparse one


class Table(NamedTuple):
    """Some columns: the rows of a dense array, or a sparse matrix. An empty place is zero."""

    columns: Any

    @property
    def is_dense(self) -> bool:
        return not isinstance(self.columns, Matrix)

    def times(self, x: Array) -> Array:
        return matmul(x, self.columns) if self.is_dense else self.columns(x)

    def adjoint(self, y: Array) -> Array:
        return matmul(self.columns, y) if self.is_dense else self.columns.adjoint(y, None)

    def squared_norms(self, weights: Array) -> Array:
        if self.is_dense:
            return jnp.sum(self.columns**2 * weights[None], axis=1)
        return self.columns.squared_norms(weights)

    def gram(self, weights: Array) -> Array:
        return matmul(self.columns * weights[None], self.columns.T)


def _stays_sparse(A: Matrix, capacity: int) -> bool:
    return not isinstance(A, Dense) and A.matrix.shape[0] * capacity > _DENSE_ENTRIES


def _entry_room(A: Matrix, capacity: int) -> int:
    n, p = A.matrix.shape
    return min(A.matrix.nse, int(_ENTRY_ROOM * capacity * A.matrix.nse / p) + 2 * n)


def table_of(A: Matrix, index: Array) -> Table:
    """The columns `index`, in which `p` is an empty place. A dense `A` is `by_columns`."""
    (n, p), capacity = A.matrix.shape, len(index)
    if capacity == p:
        if isinstance(A, Dense):
            return Table(A.stored_adjoint)
        return Table(A if _stays_sparse(A, p) else A.columns(index).T)
    if not _stays_sparse(A, capacity):
        return Table(A.columns(jnp.minimum(index, p - 1)).T * (index < p)[:, None])
    places = scatter(jnp.full(p, capacity, jnp.int32), index, jnp.arange(capacity, dtype=jnp.int32))
    row, column = A.matrix.indices.T
    kept = jnp.nonzero(
        places[column] < capacity, size=_entry_room(A, capacity), fill_value=len(row)
    )[0]
    indices = jnp.stack([row[kept], jnp.minimum(places[column[kept]], capacity - 1)], axis=1)
    part = BCOO(
        (A.matrix.data.at[kept].get(mode="fill", fill_value=0), indices), shape=(n, capacity)
    )
    A = replace(A, matrix=part, compressed=None)
    if isinstance(A, Centred):
        A = replace(A, shift=A.shift.at[index].get(mode="fill", fill_value=0))
    return Table(A)


def choose(A: Matrix, kinks: Kinks, face: Face, x: Array, gradient: Array, capacity: int) -> Array:
    """The coordinates in use, and then those nearest to moving.

    If those in use leave no room, it takes the ones that are furthest from stationary.
    """
    p = len(x)
    if capacity == p:
        return jnp.arange(p, dtype=jnp.int32)
    urgency = jnp.nan_to_num(kinks.urgency(x, gradient), posinf=0)
    used = face.free & ((x != 0) | (face.ray == 0))
    crowded = jnp.sum(used) >= 0.95 * capacity
    scores = jnp.where(
        crowded,
        kinks.along(face._replace(ray=face.slope), face.slope),
        jnp.where(used, 2, urgency / (1 + urgency)),
    )
    index = jax.lax.top_k(scores.astype(jnp.float32), capacity)[1].astype(jnp.int32)
    if _stays_sparse(A, capacity):
        counts = jnp.bincount(A.matrix.indices[:, 1], length=p)
        index = jnp.where(jnp.cumsum(counts[index]) <= _entry_room(A, capacity), index, p)
    whole = kinks.whole(scatter(jnp.zeros(p, bool), index, True))
    return jnp.where(whole.at[index].get(mode="fill", fill_value=False), index, p)
