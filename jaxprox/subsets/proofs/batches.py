"""Deals nodes out as lanes: a batch to each core or device."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox.core.inputs import canonical
from jaxprox.runtime.lanes import Job, over_lanes
from jaxprox.runtime.profile import is_cpu

_ON_CPU, _ON_ACCELERATOR = 64, 1024


def round_size(mesh: Mesh | None) -> int:
    """How many nodes a round takes."""
    if is_cpu():
        return _ON_CPU * (4 if mesh is None else mesh.size)
    return _ON_ACCELERATOR * (1 if mesh is None else mesh.size)


def in_batches(job: Job, shared: Any, nodes: Any, mesh: Mesh | None) -> Any:
    """`job` of batches of a fixed size, with a row of the results for each node."""
    count, width = len(nodes[0]), _ON_CPU if is_cpu() else _ON_ACCELERATOR
    length = -(-count // width) * width if mesh is None else round_size(mesh)
    rows = np.minimum(np.arange(length), count - 1).reshape(-1, width)
    results = over_lanes(job, shared, canonical(jax.tree.map(lambda a: a[rows], nodes)), mesh)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)
