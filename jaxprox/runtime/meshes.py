"""Lets a public call run under `jax.set_mesh`, and on arrays whose sharding is in their type.

On explicit axes each product and each gather would have to say how its result is sharded. So a
call works on the same devices with automatic axes, where XLA partitions the whole solve.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxprox.core.manual_axes import call_without_axes
from jaxprox.core.trees import is_staging, is_traced
from jaxprox.runtime.profile import profile_of_arrays

F = TypeVar("F", bound=Callable[..., Any])


def automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def _explicit_mesh(arrays: list[jax.Array]) -> Any:
    """The abstract mesh of the context or of some array, if it has an explicit axis."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _move_to_mesh(tree: PyTree, to: Callable[[Mesh], Mesh]) -> PyTree:
    def move(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not isinstance(leaf.sharding, NamedSharding):
            return leaf
        mesh = cast(Mesh, leaf.sharding.mesh)
        return jax.device_put(leaf, NamedSharding(to(mesh), leaf.sharding.spec))

    return jax.tree.map(move, tree)


def _call_eagerly(call: Callable[[Any], PyTree], given: PyTree, abstract: Any) -> PyTree:
    """`call` on the same devices with automatic axes. The result goes back to the caller's mesh."""

    def callers(mesh: Mesh) -> Mesh:
        same = (mesh.axis_names, mesh.axis_sizes) == (abstract.axis_names, abstract.axis_sizes)
        return Mesh(mesh.devices, mesh.axis_names, axis_types=abstract.axis_types) if same else mesh

    with jax.set_mesh(Mesh(np.empty((), object), ())):
        return _move_to_mesh(call(_move_to_mesh(given, automatic)), callers)


def _call_traced(call: Callable[[Any], PyTree], given: PyTree, abstract: Any) -> PyTree:
    """`call` under a transformation, with the mesh's explicit axes made automatic."""
    arrays, code = eqx.partition(given, lambda leaf: isinstance(leaf, jax.Array))
    rest = []

    def flat(arrays: PyTree) -> PyTree:
        result, other = eqx.partition(call(eqx.combine(arrays, code)), eqx.is_array)
        rest.append(other)
        return jax.tree.map(jax.numpy.asarray, result)

    is_set = not jax.sharding.get_abstract_mesh().empty
    with contextlib.nullcontext() if is_set else jax.sharding.use_abstract_mesh(abstract):
        axes = abstract.explicit_axes
        result = jax.sharding.auto_axes(flat, axes=axes, out_sharding=PartitionSpec())(arrays)
    return eqx.combine(result, rest[0])


def _on_the_mesh(given: PyTree) -> PyTree:
    """If a mesh is among the arguments, what is committed to one device is copied to all."""
    mesh = next((leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, Mesh)), None)

    def spread(leaf: Any) -> Any:
        placed = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        if not placed or len(leaf.devices()) > 1:
            return leaf
        return jax.device_put(leaf, NamedSharding(automatic(cast(Mesh, mesh)), PartitionSpec()))

    return given if mesh is None else jax.tree.map(spread, given)


def on_any_mesh(function: F) -> F:
    """Marks a public call, which takes its device profile and its mesh from its arguments.

    The result comes back on the caller's mesh. Under a transformation it is replicated.
    """

    @functools.wraps(function)
    def entry(*args: Any, **options: Any) -> Any:
        given = args, options = _on_the_mesh((args, options))
        arrays = [leaf for leaf in jax.tree.leaves(given) if isinstance(leaf, jax.Array)]

        def call(given: Any) -> Any:
            return call_without_axes(lambda given: function(*given[0], **given[1]), given)

        with profile_of_arrays(arrays):
            if (abstract := _explicit_mesh(arrays)) is None:
                return call(given)
            return (_call_traced if is_traced(given) or is_staging() else _call_eagerly)(
                call, given, abstract
            )

    return cast(F, entry)


def moved_to(where: Any, tree: PyTree) -> PyTree:
    """The tree with its JAX arrays on a device, or under a sharding. `None` leaves them."""
    return jax.tree.map(lambda a: jax.device_put(a, where) if isinstance(a, jax.Array) else a, tree)
