"""The planted sparse regression: its data, random starts, and a measure of recovery."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxprox.core.component import Stored, require_count
from jaxprox.core.trees import matmul
from jaxprox.losses.least_squares import LeastSquares

__all__ = ["Planted", "planted", "random_starts", "recovery"]


class Planted(Stored):
    """A regression whose true coefficients are known.

    Attributes:
        A: The `n × p` design, with columns of unit norm.
        b: `A @ x_true` plus noise.
        x_true: `k` equally spaced ones among zeros.
        lam: The reference ℓ0 weight, `½·‖Aᵀb‖∞²/(2L)` with `L = ‖A‖₂²`.
        b_validation: The same signal with fresh noise, for choosing `λ`.
    """

    A: Array
    b: Array
    x_true: Array
    lam: Array
    b_validation: Array

    @property
    def loss(self) -> LeastSquares:
        """`LeastSquares(A, b)`."""
        return LeastSquares(self.A, self.b)


def _require_sizes(k: int, p: int, **others: int) -> None:
    for name, value in {"p": p, "k": k, **others}.items():
        require_count(value, name)
    if k > p:
        raise ValueError(f"k must not exceed p, but k is {k} and p is {p}.")


def planted(
    key: PRNGKeyArray,
    n: int = 500,
    p: int = 2000,
    k: int = 100,
    *,
    rho: float = 0.5,
    snr: float = 10.0,
    correlation: Literal["exponential", "constant"] = "exponential",
    dtype: Any = float,
) -> Planted:
    """Draw a planted problem.

    Args:
        key: A `jax.random` key.
        n: The number of rows.
        p: The number of columns.
        k: The number of true nonzeros.
        rho: `ρ`: columns `i` and `j` have correlation `ρ^|i−j|` (exponential) or `ρ` (constant).
        snr: The noise has variance `‖A·x_true‖²/(n·snr)`.
        correlation: Which of the two.
        dtype: A real floating type.
    """
    _require_sizes(k, p, n=n)
    if correlation not in ("exponential", "constant"):
        raise ValueError(f"correlation must be 'exponential' or 'constant', not {correlation!r}.")
    if not 0 <= rho < 1:
        raise ValueError(f"rho must be at least 0 and less than 1, but is {rho}.")
    if not snr > 0:
        raise ValueError(f"snr must be positive, but is {snr}.")
    return _draw_planted(key, n, p, k, float(rho), float(snr), correlation, dtype)


@eqx.filter_jit
def _draw_planted(
    key: PRNGKeyArray, n: int, p: int, k: int, rho: float, snr: float, correlation: str, dtype: Any
) -> Planted:
    draws = jax.random.normal(key, (p + 3, n), jnp.float32).astype(dtype)  # one problem a key
    fresh, shared, noise = draws[:p], draws[p], draws[p + 1 :]
    if correlation == "constant":
        columns = rho**0.5 * shared[None] + (1 - rho) ** 0.5 * fresh
    else:

        def autoregress(previous: Array, innovation: Array) -> tuple[Array, Array]:
            column = rho * previous + (1 - rho**2) ** 0.5 * innovation
            return column, column

        columns = jax.lax.scan(autoregress, shared, fresh)[1]
    A = (columns / jnp.linalg.norm(columns, axis=1, keepdims=True)).T
    x_true = jnp.zeros(p, dtype).at[jnp.array([i * p // k for i in range(k)])].set(1)
    signal = matmul(A, x_true)
    b, b_validation = signal[None] + jnp.sqrt(jnp.mean(signal**2) / snr) * noise
    lam = 0.5 * jnp.max(matmul(b, A) ** 2) / (2 * LeastSquares(A, b).lipschitz())
    return Planted(A, b, x_true, lam, b_validation)


def random_starts(
    key: PRNGKeyArray, count: int, p: int = 2000, k: int = 100, *, dtype: Any = float
) -> Array:
    """`count × p` starts, each with `k` entries in random places, uniform on (0, 1)."""
    _require_sizes(k, p, count=count)
    return _random_starts(key, count, p, k, dtype)


@eqx.filter_jit
def _random_starts(key: PRNGKeyArray, count: int, p: int, k: int, dtype: Any) -> Array:
    def one(key: PRNGKeyArray) -> Array:
        place_key, value_key = jax.random.split(key)
        places = jax.lax.top_k(jax.random.uniform(place_key, (p,), jnp.float32), k)[1]
        values = 1 - jax.random.uniform(value_key, (k,), jnp.float32)
        return jnp.zeros(p, dtype).at[places].set(values.astype(dtype))

    return jax.lax.map(one, jax.random.split(key, count))


def recovery(x: ArrayLike, x_true: ArrayLike) -> Array:
    """`|S ∩ S†|/max(|S|, |S†|)` for the supports of `x` and `x_true`: 1 only if they are equal.

    Leading axes of `x` are a batch.
    """
    found, true = jnp.asarray(x) != 0, jnp.asarray(x_true) != 0
    if true.ndim != 1 or found.shape[-1:] != true.shape:
        raise ValueError(f"x has shape {found.shape}, which does not end in x_true's {true.shape}.")
    larger = jnp.maximum(jnp.sum(found, axis=-1), jnp.sum(true))
    common = jnp.sum(found & jnp.broadcast_to(true, found.shape), axis=-1)
    return jnp.where(larger > 0, common / larger, 1)
