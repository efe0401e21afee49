"""Runs more starts than fit in memory: they are drawn a chunk at a time, and the best are kept."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, replace, size, take
from jaxprox.engine.batching.axes import start_leaves
from jaxprox.engine.batching.stages import solve_starts
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.runtime.programs import program
from jaxprox.runtime.progress import fold

_CHUNK_LANES, _CHUNK_NUMBERS = 2048, 2**22  # on each device


def lowest(solutions: Solution, count: int) -> Solution:
    """The `count` best lanes, in order. Failed ones come last."""
    return take(solutions, jnp.argsort(solutions._rank)[:count])


@program
def _chunk(
    problem: Problem,
    draw: Function,
    key: Array,
    numbers: Array,
    total: Array,
    kept: Solution | None,
    keep: int,
    tile: int | None,
    mesh: Mesh | None,
    narrow: Problem | None,
) -> Solution:
    def start(number: Array) -> PyTree:
        x0 = problem.loss.as_point(draw(jax.random.fold_in(key, number)), "x0s(key)")
        return jax.tree.map(lambda a: jnp.where(number < total, a, jnp.nan), x0)  # fails at once

    solved = solve_starts(problem, start_leaves(jax.vmap(start)(numbers)), tile, mesh, narrow)
    if kept is not None:
        solved = jax.tree.map(lambda *parts: jnp.concatenate(parts), kept, solved)
    return lowest(solved, keep)


def solve_drawn(
    problem: Problem,
    draw: Function,
    key: Array,
    total: int,
    keep: int,
    tile: int | None,
    mesh: Mesh | None,
    narrow: Problem | None,
    progress: bool,
) -> Solution:
    """Start `i` is `draw(fold_in(key, i))`, so the result does not depend on the chunks."""
    most = max(64, min(_CHUNK_LANES, _CHUNK_NUMBERS // size(problem.x0))) * (
        mesh.size if mesh else 1
    )
    chunks = -(-total // most)
    lanes = -(-total // chunks)

    def absorb(index: Array, kept: Solution | None) -> Solution:
        numbers = index * lanes + jnp.arange(lanes, dtype=jnp.int32)
        return _chunk(problem, draw, key, numbers, jnp.int32(total), kept, keep, tile, mesh, narrow)

    shapes = eqx.filter_eval_shape(absorb, jnp.int32(0), None)
    blank = jax.tree.map(lambda a: jnp.zeros((keep, *a.shape[1:]), a.dtype), shapes)
    blank = replace(
        blank, value=blank.value * jnp.nan, status=blank.status + Status.non_finite.value
    )
    return fold(absorb, chunks, blank, is_traced((problem, draw, key, blank)), progress)
