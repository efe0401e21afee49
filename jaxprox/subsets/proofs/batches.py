"""Deals nodes out as lanes: a batch to each core or device."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox.core.inputs import canonical
from jaxprox.runtime.lanes import Job, over_lanes
from jaxprox.runtime.profile import profile


def round_size(mesh: Mesh | None) -> int:
    """How many nodes a round takes."""
    threads = 4 if profile().cheap_loops else 1
    return profile().nodes * (threads if mesh is None else mesh.size)


def in_batches(job: Job, shared: Any, nodes: Any, mesh: Mesh | None) -> Any:
    """`job` of batches of a fixed size, with a row of the results for each node."""
    count, width = len(nodes[0]), profile().nodes
    length = -(-count // width) * width if mesh is None else round_size(mesh)
    rows = np.minimum(np.arange(length), count - 1).reshape(-1, width)
    results = over_lanes(job, shared, canonical(jax.tree.map(lambda a: a[rows], nodes)), mesh)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)
