"""The first step of every public call: its arguments become a checked `Problem`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxprox.core.closure import hoist_closures
from jaxprox.core.component import enforce
from jaxprox.core.inputs import canonical
from jaxprox.core.trees import is_traced, real_dtype, replace, with_precision
from jaxprox.engine.batching.axes import first_loss, first_start, require_axes, split_lanes
from jaxprox.engine.batching.varying import Varying, lane_count, under
from jaxprox.engine.iteration.gap import Gap
from jaxprox.engine.iteration.stopping import AsReported, ObjectiveChange, SelfChecked, Stationarity
from jaxprox.engine.problem import LossLike, Options, PenaltyLike, Problem
from jaxprox.engine.route import choose_solver
from jaxprox.engine.solution import Solution
from jaxprox.losses.base import Loss, as_loss
from jaxprox.losses.matrices import as_operator
from jaxprox.losses.nonsmooth import NoLoss
from jaxprox.losses.padding import pad_rows
from jaxprox.losses.with_args import with_args
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.per_leaf import as_penalty
from jaxprox.penalties.combining.sums import Composed
from jaxprox.solvers.base import Solver

MAX_STEPS = 5000  # by default
MOST_TRACED = 10**7  # steps of one solve, whose trace is then 240 MB in float64
_TESTS = {"stationarity": Stationarity(), "objective": ObjectiveChange(), "gap": Gap()}
_cached_options = functools.lru_cache(Options)  # checking them takes a millisecond


class Posed(NamedTuple):
    """One problem, or a batch: the problem of its first lane, and the leaves that vary."""

    problem: Problem
    varying: Varying


def require_room_for_trace(steps: int, lanes: int) -> None:
    if steps > MOST_TRACED or steps * lanes > 16 * MOST_TRACED:
        raise ValueError(
            f"trace=True keeps an entry for each of max_steps. The limit is {MOST_TRACED:,} for "
            f"one solve, and {16 * MOST_TRACED:,} for a whole batch: lower max_steps."
        )


def _read_start(loss: Loss, penalty: Penalty, x0: Any, in_axes: Sequence[Any] | None) -> PyTree:
    """`x0` in the precision of the data. The default is zero, if some matrix tells its shape."""
    x0 = x0.x if isinstance(x0, Solution) else x0
    if x0 is None and in_axes is not None:
        if in_axes[2] is not None:
            raise ValueError("x0 is required when in_axes maps the start.")
        loss = loss if in_axes[0] is None else first_loss(loss, in_axes[0])
    if x0 is None and not penalty.has_prox and loss.zeros() is None:
        shapes = (as_operator(h.K).zeros() for h in penalty.summands if isinstance(h, Composed))
        x0 = next((zeros for zeros in shapes if zeros is not None), None)
    return loss.as_point(x0, "x0")


def _check_limits(stop: str, tol: Any, max_steps: Any, trace: bool) -> None:
    for name, value in (("tol", tol), ("max_steps", max_steps)):
        if jnp.ndim(0 if value is None else value):
            raise ValueError(f"{name} must be one number, but has shape {jnp.shape(value)}.")
    if max_steps is None:
        raise TypeError("max_steps must be a whole number: every solve has a bound.")
    if trace and is_traced(max_steps):
        raise ValueError("trace=True needs a concrete max_steps, which sets the trace's length.")
    if stop not in _TESTS:
        raise ValueError(f"stop must be one of {', '.join(map(repr, _TESTS))}, but is {stop!r}.")


def pose(
    loss: LossLike,
    penalty: PenaltyLike,
    x0: PyTree | None,
    *,
    solver: Solver | None = None,
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = MAX_STEPS,
    trace: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    keep_best: bool = False,
    in_axes: Sequence[Any] | None = None,
    many_starts: bool = False,
    may_pad: bool = True,
    precision: Any = None,
) -> Posed:
    """Convert the arguments, choose a solver, split off the lanes, pad, check and trace, in turn.

    Args:
        many_starts: Whether the solver is chosen for `multistart`.
        may_pad: Whether a small table may gain rows of weight zero, under the default solver.
        precision: A narrower type to trace and solve in, if not that of the data.

    The other arguments are those of `minimize_batch`.
    """
    _check_limits(stop, tol, max_steps, trace)
    if in_axes is not None:
        require_axes(in_axes)
    loss = with_args(loss, args, has_aux)
    loss, penalty = None if loss is None else as_loss(loss), as_penalty(penalty)
    loss = NoLoss() if loss is None and not penalty.has_prox else as_loss(loss)
    x0 = _read_start(loss, penalty, x0, in_axes)
    start = x0 if in_axes is None else first_start(x0, in_axes[2])
    choice = choose_solver(loss, penalty, start, solver, stop, keep_best, many_starts)
    solver, assisted, is_default = choice

    is_own = stop == "stationarity" and solver.own_tolerances
    reported = SelfChecked if solver.checks_itself(penalty, start) else AsReported
    test = reported() if is_own else _TESTS[stop]
    if tol is None:
        tol = (solver.own_tolerances if is_own else test.tolerances)[8 * real_dtype(x0).itemsize]
    length = int(min(max_steps, MOST_TRACED + 1)) + 1 if trace else 0
    build = _cached_options if isinstance(tol, float) and isinstance(max_steps, int) else Options
    options = build(test, length, tol, max_steps, assisted, is_default, bool(keep_best))

    problem = Problem(loss, penalty, x0, solver, options)
    problem, varying = (problem, {}) if in_axes is None else split_lanes(problem, in_axes)
    require_room_for_trace(length - 1, lane_count(varying) if varying else 1)
    if may_pad and options.assisted and not under(varying, "loss"):
        problem = replace(problem, loss=pad_rows(problem.loss))

    enforce((problem.loss, problem.penalty), problem.x0)
    problem.solver.check(problem.loss, problem.penalty)
    problem = problem.with_options(test=test.fitted(problem.loss, problem.penalty, problem.x0))
    problem = problem if precision is None else with_precision(problem, precision)
    return canonical(Posed(hoist_closures(problem, problem.x0), varying))
