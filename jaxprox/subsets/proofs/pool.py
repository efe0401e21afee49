"""The open nodes of the tree, and how they are dealt out: a batch to each core or device."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox.core.inputs import canonical
from jaxprox.runtime.lanes import Job, over_lanes
from jaxprox.runtime.profile import profile

POOL_BYTES = 2**28  # the default memory of a CPU's profile


class Nodes(NamedTuple):
    """A row for each node."""

    bounds: np.ndarray
    marks: np.ndarray  # `FREE`, `IN` or `OUT` for each coordinate
    memory: np.ndarray  # whatever warms the node's next visit


class Outcome(NamedTuple):
    """What a visit to some nodes gives."""

    children: Nodes
    closed: float  # the least bound on all that was cut off
    x: np.ndarray | None  # a point that seems to beat the cutoff


class OpenNodes:
    """It holds `POOL_BYTES`. Beyond that the worst nodes go, and `dropped` bounds them."""

    def __init__(self, root: Nodes) -> None:
        self.nodes, self.dropped = root, np.inf  # an infinite bound marks an empty place

    @property
    def lowest(self) -> float:
        return float(self.nodes.bounds.min())

    def pop(self, count: int) -> Nodes:
        """Up to `count` nodes of the lowest bounds."""
        bounds = self.nodes.bounds
        places = np.argpartition(bounds, min(count, len(bounds)) - 1)[:count]
        places = places[bounds[places] < np.inf]
        taken = Nodes(*(a[places] for a in self.nodes))
        bounds[places] = np.inf
        return taken

    def push(self, new: Nodes) -> None:
        """The new nodes may be wider. The old ones are then padded with zeros."""
        room = np.flatnonzero(self.nodes.bounds == np.inf)
        if len(room) < len(new.bounds) or new.marks.shape[1] != self.nodes.marks.shape[1]:
            return self._rebuild(new)
        for old, part in zip(self.nodes, new, strict=True):
            old[room[: len(part)]] = part

    def _rebuild(self, new: Nodes) -> None:
        used = self.nodes.bounds < np.inf
        most = max(2, POOL_BYTES // (8 + new.marks.shape[1] + 4 * new.memory.shape[1]))
        bounds = np.append(self.nodes.bounds[used], new.bounds)
        order = np.argsort(bounds, kind="stable")
        kept = order[: max(1, 3 * most // 4) if len(order) > most else None]
        self.dropped = min(self.dropped, bounds[order[len(kept) :]].min(initial=np.inf))
        length = min(most, 2 * len(kept) + 1)

        def table(old: np.ndarray, part: np.ndarray) -> np.ndarray:
            old = np.pad(old[used], ((0, 0), (0, part.shape[1] - old.shape[1])))
            return np.pad(np.vstack([old, part])[kept], ((0, length - len(kept)), (0, 0)))

        self.nodes = Nodes(
            np.append(bounds[kept], np.full(length - len(kept), np.inf)),
            table(self.nodes.marks, new.marks),
            table(self.nodes.memory, new.memory),
        )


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
