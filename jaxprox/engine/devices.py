"""Splits the lanes of a batch over devices. Each runs its own loop, and they meet at the end."""

import functools

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprox._programs import program
from jaxprox._trees import take
from jaxprox.engine.axes import Varying, lane_count
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve

_LANES = "lanes"


def as_lane_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices along one axis, whatever the axes of `mesh`."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}.")
    return None if mesh is None else Mesh(mesh.devices.ravel(), (_LANES,))


def solve_lanes(
    problem: Problem, varying: Varying, tile: int | None, mesh: Mesh | None
) -> Solution:
    """`solve`, on the devices of a mesh from `as_lane_mesh`. Each gets the whole result."""
    if mesh is None:
        return solve(problem, varying, tile)
    return _on_devices(problem, varying, tile, mesh)


@program
def _on_devices(problem: Problem, varying: Varying, tile: int | None, mesh: Mesh) -> Solution:
    count = lane_count(varying)
    # Lanes are dealt out in turn, since neighbours, as on a path, tend to be equally hard. The
    # last is repeated to fill the last round.
    dealt = np.arange(-(-count // mesh.size) * mesh.size).reshape(-1, mesh.size).T.ravel()
    shared, code = eqx.partition(problem, eqx.is_array)
    split, whole = PartitionSpec(_LANES), PartitionSpec()

    @functools.partial(
        jax.shard_map, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    def on_device(shared: Problem, own: Varying) -> Solution:
        return solve(eqx.combine(shared, code), own, tile)

    solutions = on_device(shared, take(varying, np.minimum(dealt, count - 1)))
    solutions = jax.lax.with_sharding_constraint(solutions, NamedSharding(mesh, whole))
    return take(solutions, np.argsort(dealt)[:count])
