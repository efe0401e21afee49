"""Dense factorisations that are safe in a batch. The library calls LAPACK only through these.

jaxlib deals a batched factorisation out to XLA's threads and waits for them. If every thread is
waiting so, as when two programs run at once on two cores, none is left to do the work, and all wait
for ever. So on a CPU the lanes of a `vmap` take their turns, one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.runtime.profile import profile

_FEW_COLUMNS = 12  # up to here, a call of LAPACK for each lane costs more than its arithmetic


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of some arrays, with static keywords. On a CPU, `vmap` of it is a loop.

    Its own derivative is JAX's, which is batched: differentiate around it, not through it.
    """

    def call(*arrays: Array, **options: Any) -> Any:
        plain = functools.partial(function, **options)
        if not profile().cheap_loops:
            return plain(*arrays)
        looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(lambda *a: plain(*a)))
        looped.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
        return looped(*arrays)

    return call


cholesky = in_turn(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False))
eigh, eigvalsh = in_turn(jnp.linalg.eigh), in_turn(jnp.linalg.eigvalsh)
inv, lstsq = in_turn(jnp.linalg.inv), in_turn(jnp.linalg.lstsq)
qr, solve, svd = in_turn(jnp.linalg.qr), in_turn(jnp.linalg.solve), in_turn(jnp.linalg.svd)
solve_triangular = in_turn(jax.scipy.linalg.solve_triangular)


@in_turn
def cho_solve(lower: Array, right: Array) -> Array:
    """`(lower·lowerᴴ)⁻¹ @ right`."""
    return jax.scipy.linalg.cho_solve((lower, True), right)


def _by_lapack(matrix: Array, wanted: Any) -> Array:
    lower = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True).T


_in_turns = jax.custom_batching.custom_vmap(_by_lapack)


@_in_turns.def_vmap
def _each_wanted(count: int, batched: Any, matrices: Array, wanted: Array) -> tuple[Array, bool]:
    if not count:
        return matrices, batched[0]
    if not batched[0]:
        return _in_turns(matrices, jnp.any(wanted)), False

    def one(i: Array, found: Array) -> Array:
        matrix = jax.lax.dynamic_index_in_dim(
            matrices, i, keepdims=False, allow_negative_indices=False
        )
        inverse = _in_turns(matrix, True)
        return jax.lax.dynamic_update_index_in_dim(
            found, inverse, i, 0, allow_negative_indices=False
        )

    last = jnp.max(jnp.where(wanted, jnp.arange(count) + 1, 0))
    return jax.lax.fori_loop(0, last, one, jnp.zeros_like(matrices)), True


def inverse_cholesky(matrix: Array, wanted: Any = True) -> Array:
    """`L⁻ᵀ`, where `LLᵀ = matrix`, or NaN. A lane that is not `wanted` may skip it."""
    return (_in_turns if profile().cheap_loops else _by_lapack)(matrix, jnp.asarray(wanted))


def solve_each(matrices: Array, right: Array) -> Array:
    """`matrices⁻¹ @ right` by Gauss–Jordan steps, with no pivoting: for tiny definite ones."""
    size = matrices.shape[-1]

    def eliminate(i: Array, table: Array) -> Array:
        row = table[..., i, None, :]
        row = row / row[..., i, None]
        return (table - table[..., i, None] * row).at[..., i, :].set(row[..., 0, :])

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, right], -1))[..., size:]


def _gram_schmidt(columns: Array, length: int) -> tuple[Array, Array]:
    """Modified Gram–Schmidt on the rows of `columns`, judged by their first `length` entries.

    Returns them orthonormal, and `R`. That is as accurate as Householder's (Björck 1967).
    """
    places = np.arange(len(columns))

    def remove(columns: Array, i: Array) -> tuple[Array, Array]:
        pivot = jax.lax.dynamic_index_in_dim(columns, i, allow_negative_indices=False)
        products = jnp.sum(columns[:, :length] * pivot[:, :length], axis=1)
        square = jax.lax.dynamic_index_in_dim(products, i, allow_negative_indices=False)
        scale = jnp.where(square > 0, jax.lax.rsqrt(square), 0)
        row = jnp.where(places >= i, products * scale, 0)
        unit = pivot * scale[None]
        return jnp.where(places[:, None] == i, unit, columns - row[:, None] * unit), row

    return jax.lax.scan(remove, columns, jnp.asarray(places))


def triangular_factor(matrix: Array) -> Array:
    """The square `R` of a QR factorisation of a real matrix, which may be wide."""
    rows, count = matrix.shape
    if count > _FEW_COLUMNS:
        return qr(jnp.pad(matrix, ((0, max(count - rows, 0)), (0, 0))), mode="r")
    sizes = jnp.max(jnp.abs(matrix.T), axis=1, keepdims=True)  # so that no square overflows
    return _gram_schmidt(matrix.T / jnp.where(sizes > 0, sizes, 1), rows)[1] * sizes.T


def inverse_factor(matrix: Array) -> Array:
    """`R⁻¹`, for a real matrix whose columns are independent, and of about unit norm."""
    rows, count = matrix.shape
    eye = jnp.eye(count, dtype=matrix.dtype)
    if count > _FEW_COLUMNS:
        return solve_triangular(qr(matrix, mode="r"), eye)
    return _gram_schmidt(jnp.concatenate([matrix.T, eye], axis=1), rows)[0][:, rows:].T
