"""Many small linear systems at once, without LAPACK.

jaxlib deals a batched factorisation out to XLA's threads and waits for them. When each core runs
such a program, as in our searches, no thread is left to do the work, and all wait for ever.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def solve_each(matrices: Array, right: Array) -> Array:
    """`matrices⁻¹ @ right` by Gauss–Jordan steps, with no pivoting: for definite matrices."""
    size = matrices.shape[-1]

    def eliminate(i: Array, table: Array) -> Array:
        row = table[..., i, None, :]
        row = row / row[..., i, None]
        return (table - table[..., i, None] * row).at[..., i, :].set(row[..., 0, :])

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, right], -1))[..., size:]
