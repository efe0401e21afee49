"""The best distinct solutions found so far, and new starts drawn from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.random import mix_seed, uniform

_PARENTS = 4  # the mean of more is too dense for NPG to keep what they share


class Pool(NamedTuple):
    """Points in the order of their values. An empty place has an infinite value."""

    points: Array
    values: Array


def _fingerprints(points: Array) -> Array:
    """A hash of each point's support."""
    salt = mix_seed(0, jnp.arange(points.shape[1]))
    return jnp.sum(jnp.where(points != 0, salt[None], 0), axis=1, dtype=jnp.uint32)


def best_distinct(pool: Pool, count: int, known: Pool | None = None) -> Pool:
    """The `count` best points with different supports, leaving out those that `known` has."""
    values = jnp.where(jnp.isnan(pool.values), jnp.inf, pool.values)
    order = jnp.argsort(values)
    prints = _fingerprints(pool.points)[order]
    repeated = jnp.any(jnp.tril(prints[:, None] == prints[None], -1), axis=1)
    if known is not None:
        repeated |= jnp.any(prints[:, None] == _fingerprints(known.points)[None], axis=1)
    values = jnp.where(repeated, jnp.inf, values[order])
    kept = jnp.argsort(values)[:count]
    return Pool(pool.points[order[kept]], values[kept])


def merge(pool: Pool, *others: Pool) -> Pool:
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), pool, *others)
    return best_distinct(joined, len(pool.values))


def recombine_starts(pool: Pool, seed: Array, count: int) -> Array:
    """Starts that are each the mean of a few members."""
    filled = jnp.maximum(jnp.sum(pool.values < jnp.inf), 1)
    parents = (uniform(seed, (count, _PARENTS)) * filled.astype(jnp.float32)).astype(jnp.int32)
    return jnp.mean(pool.points[parents], axis=1)


def scatter_starts(pilot: Array, value: Array, seed: Array, count: int) -> Array:
    """Random starts, about as sparse and as large as the solution `pilot`."""
    held, shape = jnp.maximum(jnp.count_nonzero(pilot), 1), (count, len(pilot))
    size = jnp.sqrt(jnp.maximum(jnp.sum(pilot**2), jnp.abs(value)) / held)
    places, values = uniform(seed, (2, *shape)).astype(pilot.dtype)
    values = jnp.where(size < jnp.inf, size, 1) * (2 * values - 1)
    return jnp.where(places * len(pilot) < held, values, 0)
