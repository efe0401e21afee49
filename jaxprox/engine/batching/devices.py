"""Splits the lanes of a batch over devices. Each runs its own loop, and they meet at the end."""

from typing import Any

from jax.sharding import Mesh

from jaxprox.core.inputs import is_sharded
from jaxprox.engine.batching.axes import Varying
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve
from jaxprox.runtime.lanes import on_devices
from jaxprox.runtime.meshes import automatic
from jaxprox.runtime.programs import program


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


def solve_lanes(
    problem: Problem, varying: Varying, tile: int | None, mesh: Mesh | None
) -> Solution:
    """`solve`, on the devices of a mesh from `as_lane_mesh`. Each gets the whole result."""
    if mesh is None:
        return solve(problem, varying, tile)
    return _on_devices(problem, varying, tile, mesh)


@program
def _on_devices(problem: Problem, varying: Varying, tile: int | None, mesh: Mesh) -> Solution:
    return on_devices(lambda problem, own: solve(problem, own, tile), problem, varying, mesh)
