"""Solves many starts in two stages: a rough search, and a finish to the whole tolerance.

Most steps of an ℓ0 solve only polish a support that has settled. One Newton fit on that support
replaces them, and the search before it needs few digits.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxprox.core.closure import hoist_closures
from jaxprox.core.component import behaves_as
from jaxprox.core.inputs import canonical
from jaxprox.core.trees import (
    is_complex,
    is_traced,
    real_dtype,
    replace,
    select,
    stop_gradient,
    with_precision,
)
from jaxprox.engine.batching.axes import Varying, start_leaves, with_lane
from jaxprox.engine.batching.devices import solve_lanes
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Options, Problem
from jaxprox.engine.solution import Solution
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.lanes import over_lanes
from jaxprox.runtime.programs import cold_program, program
from jaxprox.solvers.newton.support import fitted_on

_ROUGH_TOL = 1e-4
_LARGE = 2**18  # a smaller matrix does not repay compiling the fit
_MOST_FITTED, _ROOM = 256, 32


def for_search(problem: Problem, dtype: Any) -> Problem | None:
    """A problem that is not yet finalised, in `dtype` if that is the narrower type."""
    if dtype is None:
        return None
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"search_dtype must be float32 or float64, but is {np.dtype(dtype)}.")
    if problem.options.trace_length:
        raise ValueError("A trace has one type, so it does not go with search_dtype.")
    if np.dtype(dtype).itemsize >= real_dtype(problem.x0).itemsize:
        return None
    narrow = with_precision(stop_gradient(problem), np.dtype(dtype))
    return stop_gradient(canonical(hoist_closures(narrow, narrow.x0)))


def _has_fit(problem: Problem) -> bool:
    loss, options = problem.loss, problem.options
    if not (has_columns(loss) and isinstance(loss.operator, Dense)) or is_complex(problem.x0):
        return False
    plain = options.assisted and type(options.test) is Stationarity and not options.trace_length
    return plain and behaves_as(problem.penalty, L0) and loss.operator.matrix.size >= _LARGE


@cold_program
def _rough(problem: Problem, options: Options, starts: Varying) -> tuple[Problem, Varying]:
    dtype = real_dtype(problem.x0)
    least = _ROUGH_TOL if _has_fit(problem) else options.test.tolerances[8 * dtype.itemsize]
    options = replace(options, tol=jnp.maximum(options.tol, least))
    return replace(problem, options=with_precision(options, dtype)), with_precision(starts, dtype)


@cold_program
def _onward(problem: Problem, starts: Varying, rough: Solution) -> tuple[Any, Array]:
    """Where each finish starts, and the steps that it has left."""
    given = jax.vmap(lambda own: with_lane(problem, own).x0)(starts)
    found = with_precision(rough.x, real_dtype(given))
    return jax.vmap(select)(jnp.isfinite(rough.value), found, given), (
        problem.options.max_steps - rough.steps
    )


@program
def _fitted(shared: tuple[Any, Any, int], x: Array) -> Array:
    loss, penalty, room = with_precision(shared, x.dtype)
    index = jnp.nonzero(x, size=room, fill_value=len(x))[0]
    target = 0.1 * Stationarity.tolerances[8 * x.dtype.itemsize] * loss.gradient_scale(x)
    new = fitted_on(loss, penalty.on(x), x, index, target)[0]
    return jnp.where(jnp.all(jnp.isfinite(new)), new, x)


@cold_program
def _summed(rough: Solution, fine: Solution) -> Solution:
    stats = jax.tree.map(jnp.add, rough.stats, fine.stats)
    return replace(fine, steps=rough.steps + fine.steps, stats=stats)


def solve_starts(
    problem: Problem, starts: Varying, tile: int | None, mesh: Mesh | None, narrow: Problem | None
) -> Solution:
    """`solve_lanes`, with a rough stage wherever that saves time. `narrow` is from `for_search`."""
    if narrow is None and not (_has_fit(problem) and real_dtype(problem.x0).itemsize == 8):
        return solve_lanes(problem, starts, tile, mesh)
    rough = solve_lanes(*_rough(narrow or problem, problem.options, starts), tile, mesh)
    x0s, left = _onward(problem, starts, rough)
    if _has_fit(problem):
        held = _MOST_FITTED if is_traced(x0s) else np.count_nonzero(np.asarray(x0s), axis=1).max()
        room = int(min(_ROOM * (held // _ROOM + 1), _MOST_FITTED, x0s.shape[1]))
        x0s = over_lanes(_fitted, (problem.loss, problem.penalty, room), x0s, mesh, width=256)
    fine = solve_lanes(problem, start_leaves(x0s) | {"options.max_steps": left}, tile, mesh)
    return _summed(rough, fine)
