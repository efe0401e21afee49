"""Sends a user's own `jax.vmap` of a solve to the tiles, as `minimize_batch` would.

Derivatives are attached afterwards, so the solve itself can have a batching rule of our own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox.core.inputs import canonical
from jaxprox.core.trees import size, take
from jaxprox.engine.batching.varying import (
    Varying,
    lane_count,
    traced_arrays,
    with_lane,
)
from jaxprox.engine.iteration.rounds import blank
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.runtime.profile import device_profile, profile

Run = Callable[[Problem, Varying, int | None], Solution]

_SMALL = 2**12  # numbers in a lane, which may be copied for each lane of an inner batch


def _is_being_mapped(leaves: Any) -> bool:
    """Whether a `vmap` is at work on the leaves now, and not later on a program that holds them."""
    seen = []
    probe = jax.custom_batching.custom_vmap(lambda leaves: ())

    @probe.def_vmap
    def _(count: int, batched: Any, leaves: Any) -> Any:
        seen.append(count)
        return (), ()

    probe(leaves)
    return bool(seen)


def as_one_batch(run: Run, problem: Problem, varying: Varying, width: int | None) -> Solution:
    """`run`. Under `vmap`, the mapped leaves join those that are `varying`."""
    leaves, layout = traced_arrays(problem), profile()
    inner = (lane_count(varying),) if varying else ()
    idle = _is_being_mapped((leaves, varying))

    def no_solutions(*outer: int) -> Solution:
        return jax.tree.map(lambda a: jnp.zeros(outer + inner + a.shape, a.dtype), blank(problem))

    @jax.custom_batching.custom_vmap
    def solve_leaves(leaves: Varying, varying: Varying) -> Solution:
        if idle:  # only the rule will run, so the solver need not be traced twice
            return no_solutions()
        return run(with_lane(problem, leaves), varying, width)

    @solve_leaves.def_vmap
    def _(count: int, batched: Any, leaves: Varying, varying: Varying) -> Any:
        leaves, varying = canonical((leaves, varying))
        if not count:
            return no_solutions(0), jax.tree.map(lambda _: True, no_solutions(0))
        outer = {name: leaf for name, leaf in leaves.items() if batched[0][name]}
        first = with_lane(problem, leaves | take(outer, 0))
        outer = {name: leaf for name, leaf in outer.items() if name not in varying}
        varying = {
            name: leaf if batched[1][name] else jnp.broadcast_to(leaf, (count, *leaf.shape))
            for name, leaf in varying.items()
        }
        with device_profile(layout):
            found = _solve_nested(run, first, outer, varying, width, count)
        return found, jax.tree.map(lambda _: True, found)

    return solve_leaves(leaves, varying)


def _solve_nested(
    run: Run, first: Problem, outer: Varying, varying: Varying, width: int | None, count: int
) -> Solution:
    """Solves a batch of batches: as one batch, unless that would copy large data many times.

    The `outer` leaves have an axis of `count` lanes, and the `varying` ones one more.
    """
    if not varying:
        return as_one_batch(run, first, outer, width)
    inner = next(iter(varying.values())).shape[1]
    if inner > 4 and size(outer) > count * (_SMALL + 4 * size(first.x0)):
        return jax.lax.map(
            lambda own: as_one_batch(run, with_lane(first, own[0]), own[1], width), (outer, varying)
        )
    lanes = {name: jnp.repeat(leaf, inner, axis=0) for name, leaf in outer.items()}
    lanes |= {name: leaf.reshape(-1, *leaf.shape[2:]) for name, leaf in varying.items()}
    found = as_one_batch(run, first, lanes, width)
    return jax.tree.map(lambda a: a.reshape(count, inner, *a.shape[1:]), found)
