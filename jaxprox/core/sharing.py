"""Arrays that are spread over several processes."""

from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec


def is_on_other_hosts(array: Any) -> bool:
    """Whether it is concrete, and this process lacks some of its entries."""
    concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return concrete and not array.is_fully_addressable and not array.is_fully_replicated


def _same(array: jax.Array) -> jax.Array:
    return array


def replicated(array: Any) -> Any:
    """With a whole copy in each process. Every process must ask at the same point."""
    if not is_on_other_hosts(array):
        return array
    return jax.jit(_same, out_shardings=NamedSharding(array.sharding.mesh, PartitionSpec()))(array)
