"""A solve is rounds of the solver, each followed by the Newton check. Most take one.

If the check refutes a round's answer, the solver starts again from there, with a new probe of its
step and a tighter aim. The default solver starts from the check's better point instead, and is
interrupted for a check when it is slow.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.status import Status
from jaxprox.core.tolerances import GAIN, rounding
from jaxprox.core.trees import (
    epsilon,
    real_dtype,
    replace,
    select,
    to_reals,
)
from jaxprox.engine.iteration.confirm import can_settle, confirm, gradient_unit, is_beyond_doubt
from jaxprox.engine.iteration.newton_check import Check, check
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution, Trace
from jaxprox.engine.variables.frame import Frame
from jaxprox.engine.variables.working import Working
from jaxprox.solvers.base import Stats
from jaxprox.solvers.splitting.terms import Augmented, Terms

# The default solver's steps before its first Newton jump, and between later ones.
_PATIENCE, _BETWEEN_JUMPS = 1000, 50
_MAX_ROUNDS = 500  # a bound, since rounds of no steps do not use up `max_steps`
_SPLIT_GAIN = 100  # times `tol`: the duality gap that a splitting method allows too
_STALLED, _STEP_LIMIT = Status.stalled.value, Status.step_limit.value


def _is_helped(problem: Problem) -> bool:
    """Whether a slow run is interrupted for Newton steps. That would lose a splitting's state."""
    return problem.options.assisted and not problem.solver.splits


def _patience(problem: Problem) -> float:
    return _PATIENCE if _is_helped(problem) and problem.options.test.is_checked else np.inf


class Plan(NamedTuple):
    """A round that is to be run. The first has the problem's own start and `tol`."""

    number: Any  # from 0, or −1 once there is to be no other
    x0: PyTree
    tol: Any
    patience: Any
    spent: Any  # the steps of the rounds before

    @classmethod
    def first(cls, problem: Problem) -> "Plan":
        real, zero = real_dtype(problem.x0).type, np.zeros((), np.int32)
        x0 = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), problem.x0)
        return cls(zero, x0, np.array(real(np.inf)), np.array(real(_patience(problem))), zero)

    def of(self, problem: Problem) -> Problem:
        """The problem of this round."""
        options, real = problem.options, self.tol.dtype
        left = options.max_steps - jnp.clip(options.max_steps, 0, self.spent)
        limit = jnp.where(self.number < 0, 0, jnp.minimum(left, self.patience)).astype(real)
        options = replace(
            options, tol=jnp.minimum(self.tol, options.tol).astype(real), max_steps=limit
        )
        x0 = select(self.number == 0, problem.x0, self.x0)
        return replace(problem, x0=x0, options=options, frame=None)


def blank(problem: Problem) -> Solution:
    """The result before the first round."""
    plan, length = Plan.first(problem), problem.options.trace_length
    log: Any = np.full(length, np.nan, plan.tol.dtype)
    trace, duals = Trace(log, log, log) if length else None, None
    if problem.solver.splits:
        shapes = eqx.filter_eval_shape(_no_duals, problem)
        duals = [np.zeros(one.shape, one.dtype) for one in shapes]
    return Solution(
        plan.x0,
        plan.tol,
        plan.spent,
        plan.tol,
        plan.spent,
        plan.tol,
        Stats(*[plan.spent] * 3),
        trace,
        _duals=duals,
    )


def _no_duals(problem: Problem) -> list[Array]:
    own = Working.of(problem).problem
    return Terms.of(own.loss, own.penalty, own.x0).no_duals()


def join_rounds(before: Solution, new: Solution) -> Solution:
    """Two rounds as one solve, with the better answer."""
    rise, noise = new.value - before.value, rounding(before.value)
    worse = (rise > noise) | (rise >= -noise) & (new.residual > before.residual)
    is_final = new.converged | (new.status == Status.infeasible.value)
    kept = select(worse & (before.value < jnp.inf) & ~is_final, before, new)
    trace = new.trace
    if trace is not None:
        earlier = (jnp.arange(len(trace.value)) <= before.steps) & (before.steps > 0)
        trace = jax.tree.map(
            lambda old, log: jnp.where(earlier, old, jnp.roll(log, before.steps)),
            before.trace,
            trace,
        )
    idle = (new.steps == 0) & (new.status == _STEP_LIMIT) & (before.steps > 0)
    stats = select(idle, before.stats, jax.tree.map(jnp.add, before.stats, new.stats))
    return replace(
        kept, status=new.status, steps=before.steps + new.steps, stats=stats, trace=trace
    )


def _passes(problem: Problem, solution: Solution) -> Array:
    return (solution.residual <= problem.options.tol) & (solution.status <= _STALLED)


def may_skip_check(problem: Problem) -> bool:
    """Whether a point can be beyond doubt by its gradient, as on a table in float64 most are."""
    on_columns = Frame.applies(problem.loss) and isinstance(problem.options.test, Stationarity)
    return on_columns and can_settle(problem.x0)


def _is_in_doubt(problem: Problem, solution: Solution) -> Any:
    """Whether a point that passed its test needs the Newton check."""
    frame, test = problem.frame, problem.options.test
    if not may_skip_check(problem):
        return jnp.logical_not(problem.solver.meets_own_goal(solution.value))
    assert frame is not None and isinstance(test, Stationarity)
    factors = (1 if frame.unit is None else frame.unit) / frame.norms_for(problem.loss)
    factors *= 1 if frame.shift is None else 1 + jnp.abs(frame.shift)
    least = solution.residual * test.size_for_data(problem.loss, problem.x0)
    worst = least * jnp.max(jnp.where(frame.norms > 0, factors, 0))
    unit = gradient_unit(problem.loss, problem.penalty, solution.x, solution.value)
    return ~is_beyond_doubt(problem, worst, unit, after_newton=False)


def needs_check(problem: Problem, plan: Plan, solution: Solution) -> Array:
    """Whether it has passed and is in doubt, or is slow and may be helped by a Newton step."""
    slow = (solution.status <= _STALLED) & (solution.steps < problem.options.max_steps)
    wanted = jnp.where(
        _passes(problem, solution), _is_in_doubt(problem, solution), slow & _is_helped(problem)
    )
    return (plan.number >= 0) & wanted


def check_solution(problem: Problem, solution: Solution, wanted: Array) -> Check:
    """The Newton check, if `wanted`. It is made in the working variables, whatever the solver's."""
    tol = jnp.asarray(problem.options.tol, solution.value.dtype)
    if problem.solver.splits:
        return _check_lagrangian(problem, solution, tol, wanted)
    own, frame = Working.of(problem)
    # Differences give a solver few digits in float32, but the check must still mean something.
    slack = 100 if problem.solver.own_tolerances and tol.dtype.itemsize < 8 else 1
    v, step = frame.inward(solution.x), solution.step_size / frame.step_unit
    found = check(own, v, step, tol / slack, solution.converged, wanted)
    x = found.x if problem.options.assisted else solution.x
    return found._replace(measure=slack * found.measure, x=x)


def _check_lagrangian(problem: Problem, solution: Solution, tol: Array, wanted: Array) -> Check:
    """Where terms are kinked a gain is of first order, so `_SPLIT_GAIN·tol` of `F` is allowed."""
    terms, step = Terms.of(problem.loss, problem.penalty, solution.x), solution.step_size
    weights = [1 / (step * term.norm(to_reals(solution.x)) ** 2) for term in terms.links]
    loss = Augmented(solution._duals, weights, terms)
    own = replace(problem, loss=loss, penalty=terms.direct.penalty, frame=None)
    looser = jnp.sqrt(_SPLIT_GAIN * jnp.maximum(tol, epsilon(tol)) / GAIN)
    found = check(own, solution.x, step, looser, False, wanted)
    return found._replace(measure=found.measure * tol / looser)


def plan_next_round(
    problem: Problem, plan: Plan, before: Solution, solution: Solution, found: Check
) -> tuple[Plan, Solution]:
    """The round after `plan`, and the verdict on `solution`, which includes the rounds `before`.

    A point that has not converged gets another round if there is some hope, that is if: a Newton
    jump is yet to be tried; the last round lowered `F`, or after a jump the residual; it was only
    interrupted; or it met its aim, which can be tightened.
    """
    tol, status = problem.options.tol, solution.status
    if _is_helped(problem):  # where `F` is all rounding no trial passes, and the check must judge
        residual = jnp.fmin(solution.residual, jnp.where(status > 0, found.residual, jnp.inf))
        solution = replace(solution, residual=residual)
    passes, refuted = _passes(problem, solution), found.measure > tol
    sound, has_steps = status <= _STALLED, solution.steps < problem.options.max_steps
    short = jnp.where(has_steps | (status == _STALLED), _STALLED, _STEP_LIMIT)
    verdict = confirm(problem, solution.residual, found.measure, jnp.where(sound, short, status))
    converged = verdict == Status.converged.value
    jumps = problem.options.assisted & (found.gain > 0)
    fell = solution.value + rounding(solution.value) < before.value
    untried = jumps & (plan.patience != _BETWEEN_JUMPS)
    fell |= jumps & (solution.residual < before.residual)
    hope = untried | fell | (status == _STEP_LIMIT) | solution.converged & (solution.residual > 0)
    again = ~converged & sound & has_steps & hope & (plan.number < _MAX_ROUNDS)

    # The point that a jump leaves is known to be higher, so it must not win a tie by its residual.
    residual = solution.residual * jnp.where(again & jumps, 100, 1)
    result = replace(
        solution,
        status=verdict,
        residual=jnp.maximum(residual, jnp.where(refuted, found.measure, 0)),
        stats=jax.tree.map(jnp.add, solution.stats, found.stats),
    )
    onward = Plan(
        jnp.where(again, plan.number + 1, -1),
        select(jumps, found.x, solution.x),
        jnp.where(jumps, jnp.inf, jnp.where(passes, solution.residual / 10, plan.tol)),
        jnp.where(jumps, _BETWEEN_JUMPS, _patience(problem)).astype(plan.tol.dtype),
        solution.steps,
    )
    return select(plan.number < 0, (plan, before), (onward, result))


def judge_round(
    problem: Problem, plan: Plan, before: Solution, new: Solution
) -> tuple[Plan, Solution]:
    """The next round and the result so far, once the round `plan` has given `new`."""
    solution = join_rounds(before, new)
    if not problem.options.test.is_checked:
        return plan._replace(number=jnp.full_like(plan.number, -1)), solution
    found = check_solution(problem, solution, needs_check(problem, plan, solution))
    return plan_next_round(problem, plan, before, solution, found)


def judge_without_check(problem: Problem, new: Solution) -> tuple[Solution, Array]:
    """`judge_round` for a first round, and whether it holds: no check or other round is wanted."""
    plan, zero = Plan.first(problem), jnp.zeros_like(new.value)
    faultless = Check(zero, new.x, zero, zero + jnp.inf, Stats())
    onward, result = plan_next_round(problem, plan, blank(problem), new, faultless)
    return result, ~needs_check(problem, plan, new) & (onward.number < 0)
