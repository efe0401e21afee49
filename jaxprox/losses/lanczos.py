"""The norm of a symmetric linear map, from products alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import epsilon, flatten, real_dtype, size, unflatten
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import inner

_ITERATIONS = 48  # enough for 1% where the top of the spectrum is crowded, as for a random matrix
_Carry = tuple[Array, Array, Array]


def spectral_radius(apply: Callable[[PyTree], PyTree], like: PyTree) -> Array:
    """The largest absolute eigenvalue of `apply`, by Lanczos iteration from a fixed start.

    Where the top of the spectrum is crowded, as for a random matrix, the power method needs
    hundreds of products to come within the 1% that a fixed step allows for. This needs dozens.
    The result is a constant to automatic differentiation.
    """
    real = real_dtype(like)
    start = jax.random.normal(jax.random.key(0), (size(like),), flatten(like).dtype)
    start = flatten(unflatten(start, like))

    def iterate(carry: _Carry, _: None) -> tuple[_Carry, tuple[Array, Array]]:
        previous, vector, beta = carry
        image = jax.lax.stop_gradient(flatten(apply(unflatten(vector, like))))
        alpha = inner(vector, image)
        rest = image - alpha * vector - beta * previous
        norm = jnp.linalg.norm(rest)
        # Once the Krylov space is exhausted, what is left is rounding error.
        norm = jnp.where(norm > 16 * epsilon(like) * (jnp.abs(alpha) + beta), norm, 0)
        return (vector, rest / jnp.where(norm > 0, norm, jnp.inf), norm), (alpha, norm)

    first = (jnp.zeros_like(start), start / jnp.linalg.norm(start), jnp.zeros((), real))
    _, (diagonal, beside) = jax.lax.scan(iterate, first, length=min(_ITERATIONS, 2 * size(like)))
    tridiagonal = jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)
    return jnp.max(jnp.abs(linalg.eigvalsh(tridiagonal)))
