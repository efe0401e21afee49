"""The eigenvalues of a loss's Hessian on unit columns, and what they say of a support."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.trees import epsilon, matmul
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.matrices import Matrix
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.groups import root
from jaxprox.runtime import linalg

# `unexplained` is interpolated between this many ridges. The least leaves next to nothing over.
_RIDGES, _LEAST_RIDGE = 64, 1e-3


def has_fixed_hessian(loss: Loss) -> bool:
    """Whether a stored matrix gives its Hessian, or a bound on that which holds everywhere."""
    if isinstance(loss, LinearModel):
        return isinstance(loss.operator, Matrix) and loss.max_curvature is not None
    return loss.has_matrix_form


def _dense(matrix: Any) -> Array:
    return matrix.todense() if hasattr(matrix, "todense") else matrix


def units_for(diagonal: Array, penalty: Penalty, x: Array) -> tuple[Array, Array]:
    """Units that bring a Hessian's diagonal near 1: shaped like `x`, and for each row."""
    sizes = jnp.abs(jax.lax.stop_gradient(diagonal))
    wanted = jnp.nan_to_num(jax.lax.rsqrt(jnp.where(sizes > 0, sizes, jnp.max(sizes))), posinf=1)
    units = penalty.nearest_units(jnp.broadcast_to(wanted, x.shape[::-1]).T)
    return units, units.reshape(len(x), -1)[:, 0]


class Spectrum(NamedTuple):
    """`diag(units)·G·diag(units) = V·diag(values)·Vᴴ`, for the Hessian `G` or its bound.

    `vectors` is `V`. For a table with fewer rows than columns it has a column for each row.
    """

    values: Array  # a column, if `x` is a matrix
    vectors: Array
    units: Array  # shaped like `x`, and as near to 1 over each column's norm as the penalty allows

    @classmethod
    def of(cls, loss: Loss, penalty: Penalty, x: Array) -> "Spectrum":
        def spectrum(values: Array, vectors: Array) -> Spectrum:
            return cls(values.reshape(-1, *[1] * (x.ndim - 1)), vectors, units)

        if not isinstance(loss, LinearModel):
            G = loss.matrix_form().Q
            units, unit = units_for(jnp.diagonal(G), penalty, x)
            return spectrum(*linalg.eigh(G * jnp.outer(unit, unit)))
        weights = jnp.max(loss.weights, axis=1) if loss.has_entry_weights else loss.row_weights()
        A = _dense(loss.operator.matrix) * root(cast(float, loss.max_curvature) * weights)[:, None]
        units, unit = units_for(jnp.sum(jnp.abs(A) ** 2, axis=0), penalty, x)
        A = A * unit[None]
        if len(A) >= len(x):
            return spectrum(*linalg.eigh(matmul(jnp.conj(A).T, A)))
        values, U = linalg.eigh(matmul(A, jnp.conj(A).T))
        # An eigenvalue that is all rounding gets a column near zero, which then does nothing.
        floor = jnp.maximum(epsilon(A) * values[-1], jnp.finfo(values.dtype).tiny)
        U = U * jax.lax.rsqrt(jnp.maximum(values, floor))[None]
        return spectrum(values, matmul(jnp.conj(A).T, U))

    def rotate(self, x: Array) -> Array:
        """`Vᴴx`."""
        return matmul(x.T, jnp.conj(self.vectors)).T

    def rotate_back(self, rotated: Array) -> Array:
        """`V·rotated`."""
        return matmul(rotated.T, self.vectors.T).T

    @property
    def mean(self) -> Array:
        """The mean curvature along a coordinate: 1, if the penalty can take any units."""
        mean = jnp.sum(jnp.abs(self.values)) / len(self.vectors)
        return jnp.where(mean > 0, mean, 1)

    def unexplained(self) -> Array:
        """For `k` from 0 to `p`, the share of a column's variance that `k` others leave over.

        A fit on `k` random columns acts like a ridge `κ` with `Σ e/(e + κ) = k` degrees of freedom,
        and leaves `κk/p` (Dereziński, Liang, Liao and Mahoney 2020).
        """
        p, e = len(self.vectors), jnp.abs(self.values.ravel()) / self.mean
        ridges = np.geomspace(10 * p, _LEAST_RIDGE, _RIDGES).astype(e.dtype)
        counts = jnp.sum(e[None] / (e[None] + ridges[:, None]), axis=1)
        return jnp.interp(jnp.arange(p + 1, dtype=e.dtype), counts, ridges * counts / p)
