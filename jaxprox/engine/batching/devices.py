"""Splits the lanes of a batch over devices or cores. Each runs a loop of its own."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox.core.component import require_count
from jaxprox.core.inputs import is_sharded
from jaxprox.core.trees import take
from jaxprox.engine.batching.varying import (
    Varying,
    lane_count,
)
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve
from jaxprox.engine.variables.frame import Frame
from jaxprox.runtime.lanes import as_jax, is_on_host, join_trees, on_devices, on_host
from jaxprox.runtime.meshes import automatic
from jaxprox.runtime.programs import program
from jaxprox.runtime.threads import core_count, map_on_cores

_LEAST_LANES = 16  # for each thread


def as_lane_mesh(mesh: Mesh | None, loss: Any) -> Mesh | None:
    """Lanes go over all the axes of `mesh`."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}.")
    if mesh is not None and is_sharded(getattr(loss, "A", None)):
        raise ValueError(
            "mesh= gives each device all of A, but this A is sharded. Leave out mesh= to keep it "
            "so, or gather it first."
        )
    return None if mesh is None else automatic(mesh)


class Layout(NamedTuple):
    """The user's wishes for a batch: how many lanes run at once, and on which devices."""

    tile: int | None = None
    mesh: Mesh | None = None

    @classmethod
    def of(cls, tile: Any, mesh: Any, loss: Any) -> "Layout":
        return cls(None if tile is None else require_count(tile, "tile"), as_lane_mesh(mesh, loss))


def solve_lanes(problem: Problem, varying: Varying, layout: Layout) -> Solution:
    """`solve`, on the devices of a mesh or the cores of a CPU. Each gets the whole result."""
    tile, mesh = layout
    if not varying:
        return solve(problem)
    if mesh is not None:
        return _on_devices(problem, varying, tile, mesh)
    count = lane_count(varying)
    parts = min(core_count(), count // _LEAST_LANES)
    if parts < 2 or not _is_for_threads(problem, varying):
        return solve(problem, varying, tile)
    own = np.arange(-(-count // parts) * parts).clip(max=count - 1).reshape(parts, -1)
    lanes = on_host(varying)
    found = map_on_cores(lambda index: on_host(solve(problem, take(lanes, index), tile)), [*own])
    return as_jax(take(join_trees(found), np.s_[:count]))


def _is_for_threads(problem: Problem, varying: Varying) -> bool:
    """XLA spreads a table's products over the cores, but not a function's many small kernels."""
    if Frame.applies(problem.loss) or not is_on_host(problem, varying):
        return False
    return not any(getattr(a, "committed", False) for a in jax.tree.leaves((problem, varying)))


@program
def _on_devices(problem: Problem, varying: Varying, tile: int | None, mesh: Mesh) -> Solution:
    return on_devices(lambda problem, own: solve(problem, own, tile), problem, varying, mesh)
