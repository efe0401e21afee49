"""The sizes of real or complex entries, and their shrinking, with derivatives that are finite."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import is_complex


def magnitude(v: Array) -> Array:
    """`|v|`, with every derivative finite at zero."""
    if not is_complex(v):
        return jnp.abs(v)
    return jnp.where(v == 0, 0, jnp.abs(jnp.where(v == 0, 1, v)))


def with_magnitude(v: Array, size: Array) -> Array:
    """The number with the sign or phase of `v` and absolute value `size`."""
    if not is_complex(v):
        return jnp.where(v < 0, 0 - size, size)
    nonzero = jnp.where(v == 0, 1, v)
    return nonzero * (size / jnp.abs(nonzero))


def shrink(size: Array, threshold: Array) -> Array:
    """`max(size − threshold, 0)`, with derivative 0 at the kink unless the threshold is 0."""
    return jnp.where((size <= threshold) & (threshold > 0), 0, size - threshold)


def _soft_threshold_by_sizes(v: Array, threshold: Array) -> Array:
    shrunk = with_magnitude(v, shrink(magnitude(v), threshold))
    return jnp.where(threshold == 0, v, shrunk) if is_complex(v) else shrunk


@jax.custom_jvp
def soft_threshold(v: Array, threshold: Array) -> Array:
    """`sign(v)·max(|v| − threshold, 0)`. A clip is quickest, and `shrink` has the derivative."""
    return (
        _soft_threshold_by_sizes(v, threshold)
        if is_complex(v)
        else v - jnp.clip(v, -threshold, threshold)
    )


soft_threshold.defjvp(
    lambda primals, tangents: jax.jvp(_soft_threshold_by_sizes, primals, tangents)
)
