"""The only outer loop: one flat `while_loop`, whose pass is one trial of the solver."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import is_valid
from jaxprox.core.spread import spread
from jaxprox.core.status import RUNNING, Status, first_status
from jaxprox.core.tolerances import rounding
from jaxprox.core.trees import (
    flatten,
    only_if,
    real_dtype,
    replace,
    select,
    unflatten,
    with_precision,
)
from jaxprox.engine.problem import L, P, Problem
from jaxprox.engine.solution import Solution, Trace
from jaxprox.runtime.profile import profile
from jaxprox.runtime.reductions import all_finite
from jaxprox.solvers.base import MAX_REJECTIONS, State

T = TypeVar("T")

_RUNAWAY = 0.8  # an objective below minus this power of the largest float has no minimum


class _Answer(NamedTuple):
    x: PyTree
    value: Array
    residual: Array
    step_size: Array
    duals: Any = None


class Lane(NamedTuple):
    """One solve in progress."""

    state: State
    answer: _Answer  # what would be returned now
    status: Array
    steps: Array
    rejections: Array
    scale: Any
    trace: Trace | None


def _without_unused(problem: Problem, unused: Array | None) -> PyTree:
    """The start, zeroed where the loss ignores it. Under ℓ0 nothing else would move it there."""
    x0, penalty = problem.x0, problem.penalty
    if unused is None or penalty.convex:
        return x0
    cleared = unflatten(jnp.where(spread(unused, x0, "A's columns"), 0, flatten(x0)), x0)
    return select(penalty(cleared) <= penalty(x0), cleared, x0)


def begin(problem: Problem, unused: Array | None, checked: bool = True) -> Lane:
    """The lane at the start. `unused` is the loss's, which lanes that share it compute once."""
    loss, penalty, options = problem.loss, problem.penalty, problem.options
    jax.eval_shape(loss, problem.x0)  # so that a wrong shape is reported by the loss
    state = problem.solver.init(loss, penalty, _without_unused(problem, unused))
    valid = is_valid((loss, penalty, problem.solver, options) if checked else (), problem.x0)
    finite = all_finite((problem.x0, state.value, state.gradient))
    status = first_status(
        (~valid, Status.invalid_input),
        (~finite, Status.non_finite),
        (options.max_steps <= 0, Status.step_limit),
    )
    value = jnp.where(valid & all_finite(problem.x0), state.value, jnp.nan)
    unknown, duals = jnp.full_like(value, jnp.inf), problem.solver.multipliers(state)
    answer = _Answer(state.x, value, unknown, state.step_size, duals)
    trace = None
    if options.trace_length:
        blank = jnp.full(options.trace_length, jnp.nan, value.dtype)
        trace = Trace(blank.at[0].set(value), blank, blank)
    zero = jnp.zeros((), jnp.int32)
    return Lane(state, answer, status, zero, zero, options.test.init(loss, penalty, state), trace)


def advance(problem: Problem, lane: Lane) -> Lane:
    """One trial, and the verdict on it."""
    loss, penalty, options = problem.loss, problem.penalty, problem.options
    state = problem.solver.step(loss, penalty, lane.state)
    residual = options.test(loss, penalty, lane.state, state, lane.scale)
    state = state.replace(stationarity=jnp.inf)  # so that it is computed only if the test reads it
    steps = lane.steps + state.accepted.astype(jnp.int32)
    rejections = jnp.where(state.accepted, 0, lane.rejections + 1)

    finite = jnp.isfinite(state.value)
    reached = state.accepted & finite
    converged = reached & (residual <= options.tol) & (options.test.certifies | ~state.stalled)
    rise, noise = state.value - lane.answer.value, rounding(lane.answer.value)
    if options.keep_best:  # a new search from the best iterate stays below it
        returns = converged & (rise > noise)
        again = only_if(returns, lambda: problem.solver.init(loss, penalty, lane.answer.x), state)
        converged, state = converged & ~returns, again.replace(stats=state.stats)
        reached &= ~returns
    status = first_status(
        (state.value < -(float(jnp.finfo(rise.dtype).max) ** _RUNAWAY), Status.unbounded),
        (converged, Status.converged),
        (~finite, Status.non_finite),
        (state.stalled | (rejections >= MAX_REJECTIONS), Status.stalled),
        (steps >= options.max_steps, Status.step_limit),
    )

    # Between values that differ only by rounding, the residual knows better.
    better = (rise < -noise) | ((rise <= noise) & (residual <= lane.answer.residual))
    if problem.solver.splits:  # a low value may only mean that a constraint is broken
        better = residual <= lane.answer.residual
    duals = problem.solver.multipliers(state)
    answer = _Answer(state.x, state.value, residual, state.step_size, duals)
    answer = select(converged | (reached & better), answer, lane.answer)

    running = (lane.status == RUNNING) & (status == RUNNING)
    state, trace = problem.solver.between_steps(loss, penalty, state, running), lane.trace
    if problem.solver.splits:
        is_proved = running & jnp.isinf(state.value)
        proved = jnp.where(state.value > 0, Status.infeasible.value, Status.unbounded.value)
        status = jnp.where(is_proved, proved, status)
        answer = answer._replace(value=jnp.where(is_proved, state.value, answer.value))
    if trace is not None:
        row = jnp.where(state.accepted, steps, options.trace_length)
        entry = Trace(state.value, residual, state.step_size)
        trace = jax.tree.map(lambda log, new: log.at[row].set(new, mode="drop"), trace, entry)
    return Lane(state, answer, status, steps, rejections, lane.scale, trace)


def finish(lane: Lane) -> Solution:
    """The lane's best answer, as a `Solution`."""
    x, value, residual, step_size, duals = lane.answer
    trace = lane.trace
    if trace is not None:  # XLA may compute the last entry and the answer apart, and round them so
        last = jnp.where(lane.status == Status.converged.value, value, trace.value[lane.steps])
        trace = replace(trace, value=trace.value.at[lane.steps].set(last))
    work = lane.steps, step_size, lane.state.stats, trace
    return Solution(x, value, lane.status, residual, *work, _duals=duals)


def in_working_precision(problem: Problem[L, P]) -> Problem[L, P]:
    """Cast the parameters of all but the loss, which set the precision in the first place."""
    rest = {name: getattr(problem, name) for name in ("penalty", "x0", "solver", "options")}
    return replace(problem, **with_precision(rest, real_dtype(problem.x0)))


def adapt_to_solver(problem: Problem) -> Problem:
    """The problem with its loss as the solver wants it, and all in the working precision."""
    return in_working_precision(replace(problem, loss=problem.solver.adapted_loss(problem.loss)))


def repeat_trial(trial: Callable[[T], T]) -> Callable[[T], T]:
    """The profile's number of trials, as a loop of fixed length, for which no host waits."""
    count = profile().trials
    return (
        trial if count == 1 else lambda now: jax.lax.fori_loop(0, count, lambda _, c: trial(c), now)
    )


def run(problem: Problem, lane: Lane) -> Lane:
    """Makes trials until the lane has a status."""

    def trial(now: Lane) -> Lane:
        new = advance(problem, now)
        return new if profile().trials == 1 else select(now.status == RUNNING, new, now)

    return jax.lax.while_loop(lambda now: now.status == RUNNING, repeat_trial(trial), lane)


def run_solver(problem: Problem, checked: bool = True) -> Solution:
    """Run the solver until its test holds. A part of a sound problem need not be `checked`."""
    problem = adapt_to_solver(problem)
    return finish(run(problem, begin(problem, problem.loss.ignored_coordinates(), checked)))
