"""Arrays that are spread over several processes, and what those must agree on."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


def is_on_other_hosts(array: Any) -> bool:
    """Whether it is concrete, and this process lacks some of its entries."""
    concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return concrete and not array.is_fully_addressable and not array.is_fully_replicated


def _same(array: jax.Array) -> jax.Array:
    return array


def replicate_array(array: Any) -> Any:
    """With a whole copy in each process. Every process must ask at the same point."""
    if not is_on_other_hosts(array):
        return array
    return jax.jit(_same, out_shardings=NamedSharding(array.sharding.mesh, PartitionSpec()))(array)


def spans_hosts(mesh: Mesh | None, tree: PyTree = None) -> bool:
    """Whether the mesh, or a concrete array of the tree, has another process's devices."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array))
    if any(not isinstance(a, jax.core.Tracer) and not a.is_fully_addressable for a in arrays):
        return True
    return mesh is not None and len(mesh.local_devices) < mesh.size


def on_any_host(flag: bool, shared: bool) -> bool:
    """Whether `flag` holds on any process, if the work is `shared`. Each has its own clock."""
    if not shared:
        return flag
    from jax.experimental import multihost_utils

    return bool(np.any(multihost_utils.process_allgather(np.array(flag))))
