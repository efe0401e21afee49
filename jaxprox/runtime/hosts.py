"""What several processes must agree on, so that they all make the same calls."""

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree


def spans_hosts(mesh: Mesh | None, tree: PyTree = None) -> bool:
    """Whether the mesh, or a concrete array of the tree, has another process's devices."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array))
    if any(not isinstance(a, jax.core.Tracer) and not a.is_fully_addressable for a in arrays):
        return True
    return mesh is not None and len(mesh.local_devices) < mesh.size


def agreed(flag: bool, shared: bool) -> bool:
    """Whether `flag` holds on any process, if the work is `shared`. Each has its own clock."""
    if not shared:
        return flag
    from jax.experimental import multihost_utils

    return bool(np.any(multihost_utils.process_allgather(np.array(flag))))
