"""The few columns that Newton's method works on, taken out of the matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import static
from jaxprox.core.sparse import bcoo
from jaxprox.core.trees import Linear, matmul, replace, scatter
from jaxprox.losses.columns import Centred
from jaxprox.losses.matrices import Dense, Matrix
from jaxprox.losses.operators import Operator
from jaxprox.solvers.newton.kinks import Face, Kinks

_DENSE_ENTRIES = 2**18  # a working set of a sparse matrix is dense up to this size
_LIKELY = 0.8  # the urgency from which a sparse working set takes a column


class Stacked(Operator):
    """A dense matrix, applied to a flattened `x` with a column for each of `count` responses."""

    dense: Any
    count: int = static()

    def __call__(self, x: Array) -> Array:
        return self.dense(x.reshape(-1, self.count))

    def adjoint(self, y: Array, like: Any) -> Array:
        return self.dense.adjoint(y, like).ravel()


class Table(NamedTuple):
    """Some columns: the rows of a dense array, or a sparse matrix. An empty place is zero."""

    columns: Any
    responses: Any = None  # of a `Stacked` matrix: a row for each column, with 1 at its response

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
        return matmul(self.columns, y) if self.is_dense else self.columns.adjoint(y, None)

    def only(self, wanted: Array) -> "Table":
        """A table whose products are right on the `wanted` columns, and may be quicker."""
        if self.is_dense:
            return self
        return Table(replace(self.columns, down=self.columns.down.only(wanted)))

    def squared_norms(self, weights: Array) -> Array:
        if self.is_dense:
            return self._replace(columns=self.columns**2).adjoint(weights)
        return self.columns.squared_norms(weights)

    def gram(self, bend: Linear) -> Array:
        if self.responses is None:
            return matmul(jax.vmap(bend)(self.columns), self.columns.T)
        images = self.columns[:, :, None] * self.responses[:, None]
        flat = (len(images), -1)
        return matmul(jax.vmap(bend)(images).reshape(flat), images.reshape(flat).T)


def is_dense(A: Any) -> bool:
    return isinstance(A, Dense | Stacked)


def stays_sparse(A: Any, capacity: int) -> bool:
    return not is_dense(A) and A.matrix.shape[0] * capacity > _DENSE_ENTRIES


def table_of(A: Any, index: Array) -> Table:
    """The columns `index`, in which `p` is an empty place. `A` is `by_columns`."""
    if isinstance(A, Stacked):
        columns = A.dense.stored_adjoint.at[index // A.count].get(mode="fill", fill_value=0)
        return Table(columns, jax.nn.one_hot(index % A.count, A.count, dtype=columns.dtype))
    (n, p), capacity = A.matrix.shape, len(index)
    if capacity == p and isinstance(A, Dense):
        return Table(A.stored_adjoint)
    if not stays_sparse(A, capacity):
        return Table(A.columns(jnp.minimum(index, p - 1)).T * (index < p)[:, None])
    none = bcoo((A.matrix.data[:0], A.matrix.indices[:0]), shape=(n, capacity))
    A = replace(A, matrix=none, down=A.down.chosen(index), across=None)
    if isinstance(A, Centred):
        A = replace(A, shift=A.shift.at[index].get(mode="fill", fill_value=0))
    return Table(A)


def choose(A: Any, kinks: Kinks, face: Face, x: Array, gradient: Array, capacity: int) -> Array:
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
    if stays_sparse(A, capacity):  # its cost is that of its entries, so it need not be full
        index = jnp.where((used | face.free | (urgency > _LIKELY))[index], index, p)
    whole = kinks.whole(scatter(jnp.zeros(p, bool), index, True))
    return jnp.where(whole.at[index].get(mode="fill", fill_value=False), index, p)
