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

from jaxprox.core.hosts import replicate_array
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


def stack_trees(trees: list[PyTree]) -> PyTree:
    """The trees along a new first axis. Concrete ones go through NumPy, which compiles nothing."""
    join = jnp.stack if is_traced(trees) else np.stack
    return jax.tree.map(lambda *parts: join(parts), *trees)


def join_trees(trees: list[PyTree], axis: int = 0) -> PyTree:
    """The trees one after another, along an axis that they have."""
    join = jnp.concatenate if is_traced(trees) else np.concatenate
    return jax.tree.map(lambda *parts: join(parts, axis=axis), *trees)


def repeat_tree(tree: PyTree, count: int) -> PyTree:
    """The tree `count` times, along a new first axis."""
    xp: Any = jnp if is_traced(tree) else np
    return jax.tree.map(lambda a: xp.broadcast_to(a, (count, *xp.shape(a))), tree)


def swap_axes(tree: T) -> T:
    """With the first two axes of each leaf exchanged."""
    return jax.tree.map(lambda a: a.swapaxes(0, 1), tree)


def on_host(tree: PyTree) -> PyTree:
    """As NumPy arrays, whose indexing compiles nothing. Beside a traced array, as JAX's."""
    return jax.tree.map(
        jnp.asarray if is_traced(tree) else lambda a: np.asarray(replicate_array(a)), tree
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


def map_in_batches(job: Callable[[Any], PyTree], lanes: PyTree, width: int) -> PyTree:
    """`jax.vmap(job)`, on at most `width` lanes at once."""
    is_one_batch = len(jax.tree.leaves(lanes)[0]) <= width
    return jax.vmap(job)(lanes) if is_one_batch else jax.lax.map(job, lanes, batch_size=width)


@program
def _together(job: Job, shared: Any, lanes: PyTree, mesh: Mesh | None, width: int) -> PyTree:
    def map_lanes(shared: Any, lanes: PyTree) -> PyTree:
        # Each lane has its own tables, so on a CPU a batch would overflow the cache.
        one = functools.partial(job, shared)
        in_turn = profile().cheap_loops
        return jax.lax.map(one, lanes) if in_turn else map_in_batches(one, lanes, width)

    return map_lanes(shared, lanes) if mesh is None else on_devices(map_lanes, shared, lanes, mesh)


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
    return stack_trees(map_on_cores(lambda i: job(shared, take(lanes, i)), each, progress))
