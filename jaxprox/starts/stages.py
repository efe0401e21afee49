"""Solves many starts in stages: a rough search, work on the supports, and a finish.

The finish is always the problem's own solver, to its own tolerance and in its own type. So every
result is a fixed point of the proximal gradient map, with a status that the earlier stages cannot
touch.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxprox.core.component import behaves_as
from jaxprox.core.inputs import canonical
from jaxprox.core.trees import (
    is_complex,
    is_traced,
    real_dtype,
    replace,
    select,
    with_precision,
)
from jaxprox.engine.batching.devices import Layout, solve_lanes
from jaxprox.engine.batching.varying import (
    Varying,
    lane_count,
    vary,
)
from jaxprox.engine.iteration.rounds import blank
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.pose import Posed
from jaxprox.engine.problem import Options, Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import annealed_starts
from jaxprox.engine.variables.working import prepare
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense
from jaxprox.runtime.lanes import on_devices, on_host, repeat_tree
from jaxprox.runtime.programs import cold_program, program
from jaxprox.runtime.reductions import all_finite
from jaxprox.solvers.auto import Auto
from jaxprox.solvers.base import Stats
from jaxprox.solvers.first_order.annealed import AnnealedADMM
from jaxprox.solvers.first_order.rounded import FAST_TYPES, RoundedNPG
from jaxprox.solvers.parts.references import MaxOf
from jaxprox.starts.supports import capacity_of, has_supports, held_by, on_supports

_ROUGH_TOL = 2e-3  # by then the support has settled, and a fit does the rest
# The rough stage stops early, so it can afford a longer nonmonotone window, which finds lower
# minima.
_MEMORY = MaxOf(20)
_ROUNDED_TOL = 1e-2  # after a rounded search to this, another starts from an exact gradient
_LARGE = 2**18  # entries of a matrix whose rough search is in float32 unasked
_ANNEALER = AnnealedADMM(90)  # about as many products as a rough run of NPG makes
_MOST_FACTORED = (
    2048  # rows or columns. Beyond, the eigenvectors cost more than 500 starts' passes.
)
_SINGLE = np.dtype(np.float32)


class Staging(NamedTuple):
    """How the starts of `problem` are solved."""

    problem: Problem
    search: Problem | None  # that of the rough stage, if the user gave it a type
    layout: Layout


def search_problem(problem: Problem, dtype: Any, pose_in: Callable[..., Posed]) -> Problem | None:
    """The problem in the user's `search_dtype`, if that is the narrower type.

    A function is traced for one type, so `pose_in(precision=...)` poses it again.
    """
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
        is_narrower = np.dtype(name).itemsize < real_dtype(problem.x0).itemsize
        return pose_in(precision=_SINGLE).problem if is_narrower else None
    loss = problem.loss
    dense = has_columns(loss) and isinstance(loss.operator, Dense) and not is_complex(problem.x0)
    if not (dense and problem.options.is_default and problem.penalty.has_prox):
        raise ValueError(
            f"search_dtype={name} needs the default solver, a penalty with a prox, and a loss of "
            "one response on a dense real matrix."
        )
    return pose_in(precision=_SINGLE, solver=Auto(RoundedNPG(name))).problem


class _Unchecked(Stationarity):
    """A rough stage needs no Newton check, as the finish has one."""

    is_checked: ClassVar[bool] = False


@cold_program
def _loosen(problem: Problem, options: Options, least: float | None) -> Problem:
    """The problem of a rough stage, which stops at `least` if that is looser than `tol`."""
    dtype, test = real_dtype(problem.x0), options.test
    test = _Unchecked() if least is not None and type(test) is Stationarity else test
    tol = jnp.maximum(options.tol, least or test.tolerances[8 * dtype.itemsize])
    return replace(problem, options=with_precision(replace(options, tol=tol, test=test), dtype))


@cold_program
def _take_rough_points(xs: Any, steps: Array, stats: Any, rough: Solution) -> tuple[Any, ...]:
    """The starts of the next stage, and the work so far. A lane that failed keeps its start."""
    found = with_precision(rough.x, real_dtype(xs))
    moved = jnp.isfinite(rough.value) & (rough.steps > 0)
    stats = jax.tree.map(lambda old, new: old + jnp.where(moved, new, 0), stats, rough.stats)
    return jax.vmap(select)(moved, found, xs), steps + rough.steps, stats


def _lanes(problem: Problem, xs: Any, left: Any) -> Varying:
    dtype = real_dtype(problem.x0)
    xs = xs if real_dtype(xs) == dtype else _cast(xs, dtype)
    return vary(x0=xs, options={"max_steps": left.astype(dtype)})


_cast = cold_program(with_precision)


@cold_program
def _add_work(fine: Solution, steps: Array, stats: Any) -> Solution:
    return replace(fine, steps=steps + fine.steps, stats=jax.tree.map(jnp.add, stats, fine.stats))


class _Progress(NamedTuple):
    """Where the starts stand, and the work on each so far."""

    xs: Any
    steps: Array
    stats: Stats


def _can_anneal(search: Problem) -> bool:
    """For other losses a pass costs twice as much, and finds no more than `NPG` does."""
    loss: Any = search.loss
    is_dense = behaves_as(loss, LeastSquares) and isinstance(loss.A, jax.Array)
    return is_dense and min(loss.A.shape) <= _MOST_FACTORED


@program
def _anneal(search: Problem, before: _Progress, wanted: Any, mesh: Mesh | None) -> _Progress:
    """The passes of `AnnealedADMM`, for the starts that are `wanted`."""
    search = replace(search, solver=canonical(_ANNEALER))
    lanes = vary(x0=with_precision(before.xs, real_dtype(search.x0)))
    xs = (
        annealed_starts(search, lanes)
        if mesh is None
        else on_devices(annealed_starts, search, lanes, mesh)
    )
    stats = jax.tree.map(lambda old, new: old + wanted * new, before.stats, _ANNEALER.work)
    wanted &= jax.vmap(all_finite)(xs)
    xs = jax.vmap(select)(wanted, with_precision(xs, real_dtype(before.xs)), before.xs)
    return before._replace(xs=xs, stats=stats)


def _search_roughly(staging: Staging, now: _Progress, wanted: Any, by_supports: bool) -> _Progress:
    """The first stage, for the starts that are `wanted`: annealing for ℓ0, or a loose solve."""
    problem, search, layout = staging
    limit = on_host(problem.options.max_steps)
    if search is None:
        A = getattr(problem.loss, "A", None)
        is_large = isinstance(A, jax.Array) and A.size >= _LARGE
        search = with_precision(problem, _SINGLE) if is_large else problem
    is_rounded = isinstance(search.solver, RoundedNPG)
    if by_supports and not is_rounded and _can_anneal(search):
        return _anneal(search, now, wanted & (limit > 0), layout.mesh)
    tols = [_ROUGH_TOL if by_supports else None]
    if is_rounded:
        tols = [_ROUNDED_TOL, tols[0] or _ROUGH_TOL / 20]
    if by_supports:
        search = replace(search, solver=replace(search.solver, reference=_MEMORY))
    for tol in tols:
        lanes = _lanes(search, now.xs, wanted * (limit - on_host(now.steps)))
        rough = solve_lanes(_loosen(search, problem.options, tol), lanes, layout)
        now = _Progress(*_take_rough_points(*now, rough))
    return now


def solve_starts(staging: Staging, xs: Any) -> Solution:
    """A solution for each start, with no derivatives."""
    (problem, search, layout), by_supports = staging, has_supports(staging.problem)
    if search is None and not by_supports:
        return solve_lanes(problem, vary(x0=xs), layout)
    count, limit = lane_count(vary(x0=xs)), on_host(problem.options.max_steps)
    now = _Progress(xs, *repeat_tree((np.int32(0), blank(problem).stats), count))
    wanted: Any = np.ones(count, bool)
    if by_supports:  # then only a start with too many nonzeros for the moves needs a search
        room = capacity_of(problem)
        wanted = on_host(held_by(problem, xs)) > room.now if room.now < room.limit else ~wanted
    if is_traced(wanted) or wanted.any():
        now = _search_roughly(staging, now, wanted, by_supports)
    xs, left = now.xs, limit - on_host(now.steps)
    if by_supports:
        problem = prepare(problem)
        xs = on_supports(problem, xs, left > 0, layout.mesh)
    return _add_work(solve_lanes(problem, _lanes(problem, xs, left), layout), now.steps, now.stats)
