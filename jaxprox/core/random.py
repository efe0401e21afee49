"""Draws for the searches, from an integer hash. `jax.random` takes far longer to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxprox.core.trees import is_traced

_ODD = np.uint32(0x9E3779B9)  # 2³² over the golden ratio, which spreads a counter evenly


def seed_of(key: PRNGKeyArray | None) -> Any:
    """The words of a key as one number. `None` is key 0."""
    if key is None:
        return np.uint32(0)
    words: Any = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"key must be one jax.random key, but holds {words.shape[:-1]} of them.")
    words = words if is_traced(words) else np.asarray(words)
    return (words * _ODD ** np.arange(len(words), dtype=np.uint32)).sum(dtype=np.uint32)


def mix_seed(seed: Any, number: Any) -> Array:
    """A new seed, or 32 random bits, for each number."""
    h = jnp.asarray(seed, jnp.uint32) + (jnp.asarray(number).astype(jnp.uint32) + 1) * _ODD
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # as in MurmurHash3
        h = (h ^ (h >> shift)) * np.uint32(factor)
    return h ^ (h >> 16)


def uniform(seed: Any, shape: tuple[int, ...] = ()) -> Array:
    """In `[0, 1)`, in float32."""
    bits = mix_seed(seed, jnp.arange(int(np.prod(shape)), dtype=jnp.uint32).reshape(shape))
    return (bits >> 8).astype(jnp.float32) / 2**24
