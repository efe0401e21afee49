"""Solves many starts in stages: a rough search, work on the supports, and a finish.

The finish is always the problem's own solver, to its own tolerance and in its own type. So every
result is a fixed point of the proximal gradient map, with a status that the earlier stages cannot
touch.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxprox.core.closure import hoist_closures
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
from jaxprox.engine.batching.axes import Varying, lane_count, start_leaves
from jaxprox.engine.batching.devices import solve_lanes
from jaxprox.engine.iteration.rounds import blank
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Options, Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import prepare
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense
from jaxprox.runtime.lanes import on_host, repeated
from jaxprox.runtime.programs import cold_program
from jaxprox.solvers.first_order.rounded import FAST_TYPES, RoundedNPG
from jaxprox.solvers.parts.references import MaxOf
from jaxprox.starts.supports import capacity_of, has_supports, held_by, on_supports

_ROUGH_TOL = 2e-3  # by then the support has settled, and a fit does the rest
_MEMORY = MaxOf(20)  # the trials that this saves go to a longer memory
_ROUNDED_TOL = 1e-2  # after a rounded search to this, another starts from an exact gradient
_LARGE = 2**18  # entries of a matrix whose rough search is in float32 unasked


class Staging(NamedTuple):
    """How the starts of a finalised `problem` are solved."""

    problem: Problem
    search: Problem | None  # that of the rough stage, if the user gave it a type
    tile: int | None
    mesh: Mesh | None


def _narrowed(problem: Problem) -> Problem:
    narrow = with_precision(stop_gradient(problem), np.dtype(np.float32))
    return stop_gradient(canonical(hoist_closures(narrow, narrow.x0)))


def for_search(problem: Problem[Any, Any], dtype: Any) -> Problem | None:
    """A problem that is not yet finalised, as `search_dtype` asks if that is the narrower type."""
    if dtype is None:
        return None
    name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    if name not in ("float64", "float32", *FAST_TYPES):
        raise ValueError(
            f"search_dtype must be float64, float32 or one of {FAST_TYPES}, but is {name}."
        )
    if problem.options.trace_length:
        raise ValueError("A trace has one type, so it does not go with search_dtype.")
    if name not in FAST_TYPES:
        return (
            _narrowed(problem)
            if np.dtype(name).itemsize < real_dtype(problem.x0).itemsize
            else None
        )
    loss = problem.loss
    dense = has_columns(loss) and isinstance(loss.operator, Dense) and not is_complex(problem.x0)
    if not (dense and problem.options.is_default and problem.penalty.has_prox):
        raise ValueError(
            f"search_dtype={name} needs the default solver, a penalty with a prox, and a loss of "
            "one response on a dense real matrix."
        )
    return _narrowed(replace(problem, solver=RoundedNPG(name)))


class _Unchecked(Stationarity):
    """A rough stage needs no Newton check, as the finish has one."""

    is_checked: ClassVar[bool] = False


@cold_program
def _rough(problem: Problem, options: Options, least: float | None) -> Problem:
    dtype, test = real_dtype(problem.x0), options.test
    test = _Unchecked() if least is not None and type(test) is Stationarity else test
    tol = jnp.maximum(options.tol, least or test.tolerances[8 * dtype.itemsize])
    return replace(problem, options=with_precision(replace(options, tol=tol, test=test), dtype))


@cold_program
def _onward(xs: Any, steps: Array, stats: Any, rough: Solution) -> tuple[Any, ...]:
    found = with_precision(rough.x, real_dtype(xs))
    moved = jnp.isfinite(rough.value) & (rough.steps > 0)
    stats = jax.tree.map(lambda old, new: old + jnp.where(moved, new, 0), stats, rough.stats)
    return jax.vmap(select)(moved, found, xs), steps + rough.steps, stats


def _lanes(problem: Problem, xs: Any, left: Any) -> Varying:
    dtype = real_dtype(problem.x0)
    return start_leaves(xs if real_dtype(xs) == dtype else _cast(xs, dtype)) | {
        "options.max_steps": left.astype(dtype)
    }


_cast = cold_program(with_precision)


@cold_program
def _summed(fine: Solution, steps: Array, stats: Any) -> Solution:
    return replace(fine, steps=steps + fine.steps, stats=jax.tree.map(jnp.add, stats, fine.stats))


def solve_starts(staging: Staging, xs: Any) -> Solution:
    """A solution for each start, with no derivatives."""
    layout = staging.tile, staging.mesh
    (problem, search), by_supports = staging[:2], has_supports(staging.problem)
    if search is None and not by_supports:
        return solve_lanes(problem, start_leaves(xs), *layout)
    count, limit = lane_count(start_leaves(xs)), on_host(problem.options.max_steps)
    steps, stats = repeated((np.int32(0), blank(problem).stats), count)
    wanted: Any = np.ones(count, bool)
    if by_supports:  # then only a start with too many nonzeros for the moves needs a search
        room = capacity_of(problem)
        wanted = on_host(held_by(problem, xs)) > room.now if room.now < room.limit else ~wanted
    if search is None:
        A = getattr(problem.loss, "A", None)
        search = _narrowed(problem) if isinstance(A, jax.Array) and A.size >= _LARGE else problem
    tols = [_ROUGH_TOL if by_supports else None]
    if isinstance(search.solver, RoundedNPG):
        tols = [_ROUNDED_TOL, tols[0] or _ROUGH_TOL / 20]
    if by_supports:
        search = replace(search, solver=replace(search.solver, reference=_MEMORY))
    for tol in tols if is_traced(wanted) or wanted.any() else ():
        lanes = _lanes(search, xs, wanted * (limit - on_host(steps)))
        rough = solve_lanes(_rough(search, problem.options, tol), lanes, *layout)
        xs, steps, stats = _onward(xs, steps, stats, rough)
    if by_supports:
        problem = prepare(problem)
        xs = on_supports(problem, xs, limit > on_host(steps), staging.mesh)
    fine = solve_lanes(problem, _lanes(problem, xs, limit - on_host(steps)), *layout)
    return _summed(fine, steps, stats)
