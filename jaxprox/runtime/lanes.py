"""Runs any job on many lanes: on the cores of a CPU, as one batch, or over a mesh."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxprox.core.sharing import replicated
from jaxprox.core.trees import is_staging, is_traced, take
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import program
from jaxprox.runtime.threads import map_on_cores

T = TypeVar("T")
Job = Callable[[Any, Any], PyTree]
"""A function of what the lanes share, and of one lane. It is compiled in, so it is no closure."""


def is_on_host(*arguments: Any) -> bool:
    """Whether Python can deal the work out to threads."""
    return profile().cheap_loops and not is_traced(arguments) and not is_staging()


def stacked(trees: list[PyTree]) -> PyTree:
    """Concrete trees are joined in NumPy, which compiles nothing."""
    join = jnp.stack if is_traced(trees) else np.stack
    return jax.tree.map(lambda *parts: join(parts), *trees)


def joined(trees: list[PyTree], axis: int = 0) -> PyTree:
    join = jnp.concatenate if is_traced(trees) else np.concatenate
    return jax.tree.map(lambda *parts: join(parts, axis=axis), *trees)


def repeated(tree: PyTree, count: int) -> PyTree:
    """With a new first axis."""
    xp: Any = jnp if is_traced(tree) else np
    return jax.tree.map(lambda a: xp.broadcast_to(a, (count, *xp.shape(a))), tree)


def on_host(tree: PyTree) -> PyTree:
    """As NumPy arrays, whose indexing compiles nothing. Beside a traced array, as JAX's."""
    return jax.tree.map(
        jnp.asarray if is_traced(tree) else lambda a: np.asarray(replicated(a)), tree
    )


def as_jax(tree: T) -> T:
    """With its NumPy arrays put on the default device. JAX's own stay where they are."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def on_devices(job: Job, shared: Any, lanes: PyTree, mesh: Mesh) -> PyTree:
    """`job` of each device's share of the lanes. They meet only at the end."""
    count = len(jax.tree.leaves(lanes)[0])
    # Lanes are dealt out in turn, since neighbours, as on a path, tend to be equally hard. The
    # last is repeated to fill the last round.
    dealt = np.arange(-(-count // mesh.size) * mesh.size).reshape(-1, mesh.size).T.ravel()
    arrays, code = eqx.partition(shared, eqx.is_array)
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    @functools.partial(
        jax.shard_map, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    def on_device(arrays: Any, own: PyTree) -> PyTree:
        return job(eqx.combine(arrays, code), own)

    results = on_device(arrays, take(lanes, np.minimum(dealt, count - 1)))
    results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
    return take(results, np.argsort(dealt)[:count])


@program
def _together(job: Job, shared: Any, lanes: PyTree, mesh: Mesh | None, width: int) -> PyTree:
    def mapped(shared: Any, lanes: PyTree) -> PyTree:
        one, count = functools.partial(job, shared), len(jax.tree.leaves(lanes)[0])
        if (
            profile().cheap_loops
        ):  # each lane has its own tables, so a batch would overflow the cache
            return jax.lax.map(one, lanes)
        return jax.vmap(one)(lanes) if count <= width else jax.lax.map(one, lanes, batch_size=width)

    return mapped(shared, lanes) if mesh is None else on_devices(mapped, shared, lanes, mesh)


def over_lanes(
    job: Job,
    shared: Any,
    lanes: PyTree,
    mesh: Mesh | None = None,
    *,
    width: int = 4096,
    progress: bool = False,
) -> PyTree:
    """`job` of each lane, at most `width` at once. Concrete results are NumPy arrays."""
    if mesh is not None or not is_on_host(shared, lanes):
        return on_host(_together(job, shared, lanes, mesh, width))
    lanes = on_host(lanes)
    each = range(len(jax.tree.leaves(lanes)[0]))
    return stacked(map_on_cores(lambda i: job(shared, take(lanes, i)), each, progress))
