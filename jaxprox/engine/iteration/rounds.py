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
from jaxprox.core.trees import (
    epsilon,
    is_complex,
    matmul,
    real_dtype,
    replace,
    select,
    size,
    to_reals,
)
from jaxprox.engine.iteration.newton_check import SETTLED, SLACK, Check, check
from jaxprox.engine.iteration.stopping import Stationarity, gradient_unit
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution, Trace
from jaxprox.engine.variables.barrier import Shrunk, barrier_units
from jaxprox.engine.variables.working import Working
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.matrices import Dense
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime import linalg
from jaxprox.solvers.base import Stats
from jaxprox.solvers.parts.points import rounding
from jaxprox.solvers.splitting.augmented import Augmented
from jaxprox.solvers.splitting.terms import Terms

_PATIENCE, _BETWEEN_JUMPS = 1000, 50  # the default solver's steps in a round
_MAX_ROUNDS, _FEW_COLUMNS, _SPLIT_GAIN = 500, 64, 100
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


def joined(before: Solution, new: Solution) -> Solution:
    """Two rounds as one solve, with the better answer."""
    rise, noise = new.value - before.value, rounding(before.value)
    worse = (rise > noise) | (rise >= -noise) & (new.residual > before.residual)
    kept = select(worse & (before.value < jnp.inf) & ~new.converged, before, new)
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


def _safe_gradient(problem: Problem) -> Any:
    """The largest `‖∇f‖/√F` at which no Newton step could lower `F` by more than the tolerance.

    Below it the check is skipped. It is `SETTLED`, or more if the columns are clearly independent.
    """
    loss, penalty = problem.loss, problem.penalty
    plain = (
        isinstance(loss, LeastSquares)
        and isinstance(loss.operator, Dense)
        and problem.options.assisted
    )
    if not plain or not (penalty.convex or isinstance(penalty, L0)) or is_complex(problem.x0):
        return SETTLED
    A, weights = loss.operator.matrix, loss.row_weights()  # type: ignore[attr-defined]
    if not A.shape[1] <= min(len(A), _FEW_COLUMNS) or A.size > 2**17 or A.dtype.itemsize > 4:
        return SETTLED
    gram = matmul(A.T * weights[None], A)
    norms = jnp.sqrt(jnp.diagonal(gram))
    least = linalg.eigvalsh(gram / jnp.outer(norms, norms), symmetrize_input=False)[0]
    least = (least - 4 * len(gram) * epsilon(A)) / size(problem.x0)
    return jnp.fmax(SETTLED, problem.options.tol * jnp.sqrt(SLACK * least))


def _is_proven(problem: Problem, solution: Solution, safe: Any = SETTLED) -> Any:
    """Whether the gradient is so small, in each column's units, that no check could refute it."""
    frame, test = problem.frame, problem.options.test
    if frame is None or frame.norms is None or not isinstance(test, Stationarity):
        return problem.solver.meets_own_goal(solution.value)
    factors = (1 if frame.unit is None else frame.unit) / frame.norms_for(problem.loss)
    factors *= 1 if frame.shift is None else 1 + jnp.abs(frame.shift)
    least = solution.residual * test.size_for_data(problem.loss, problem.x0)
    worst = least * jnp.max(jnp.where(frame.norms > 0, factors, 0))
    return worst <= safe * gradient_unit(problem.loss, problem.penalty, solution.x, solution.value)


def is_settled(problem: Problem, first: Solution) -> Array:
    """Whether the first round's solution is the result as it stands."""
    spent = (first.status == _STEP_LIMIT) & (first.steps >= problem.options.max_steps)
    return (
        first.converged & _is_proven(problem, first, _safe_gradient(problem))
        | spent
        | (first.status > _STALLED)
    )


def needs_check(problem: Problem, plan: Plan, solution: Solution) -> Array:
    passes = _passes(problem, solution)
    slow = (solution.status <= _STALLED) & (solution.steps < problem.options.max_steps)
    doubted = jnp.logical_not(_is_proven(problem, solution))
    return (plan.number >= 0) & jnp.where(passes, doubted, slow & _is_helped(problem))


def unchecked(solution: Solution) -> Check:
    zero = jnp.zeros_like(solution.value)
    return Check(
        zero, solution.x, zero, zero + jnp.inf, jax.tree.map(jnp.zeros_like, solution.stats)
    )


def checked(problem: Problem, solution: Solution) -> Check:
    """The check is always made in the working variables, whichever the solver has."""
    tol = jnp.asarray(problem.options.tol, solution.value.dtype)
    if problem.solver.splits:
        return _checked_lagrangian(problem, solution, tol)
    own, frame = Working.of(problem)
    # Differences give a solver few digits in float32, but the check must still mean something.
    slack = 100 if problem.solver.own_tolerances and tol.dtype.itemsize < 8 else 1
    v, step = frame.inward(solution.x), solution.step_size / frame.step_unit
    units = None if problem.solver.own_tolerances else barrier_units(own.loss, own.penalty, v)
    if units is None:
        found = check(own, v, step, tol / slack)
    else:
        own = replace(own, loss=Shrunk(own.loss, units), penalty=own.penalty.in_units(units))
        # Near a barrier Newton's model understates the gain, so even a small one is taken.
        at_barrier = jnp.any(units < 1)
        found = check(own, v / units, step, tol / jnp.where(at_barrier, 30, 1), at_barrier)
        found = found._replace(x=found.x * units)
    x = found.x if problem.options.assisted else solution.x
    return found._replace(measure=slack * found.measure, x=x)


def _checked_lagrangian(problem: Problem, solution: Solution, tol: Array) -> Check:
    """Where terms are kinked a gain is of first order, so `_SPLIT_GAIN·tol` of `F` is allowed."""
    terms, step = Terms.of(problem.loss, problem.penalty, solution.x), solution.step_size
    weights = [1 / (step * term.norm(to_reals(solution.x)) ** 2) for term in terms.links]
    loss = Augmented(solution._duals, weights, terms)
    own = replace(problem, loss=loss, penalty=terms.direct.penalty, frame=None)
    looser = jnp.sqrt(_SPLIT_GAIN * jnp.maximum(tol, epsilon(tol)) / SLACK)
    found = check(own, solution.x, step, looser)
    return found._replace(measure=found.measure * tol / looser)


def following(
    problem: Problem, plan: Plan, before: Solution, solution: Solution, found: Check
) -> tuple[Plan, Solution]:
    """The round after `plan`, and the verdict on `solution`, which is `joined` to `before`."""
    tol, status = problem.options.tol, solution.status
    if _is_helped(problem):  # where `F` is all rounding no trial passes, and the check must judge
        residual = jnp.fmin(solution.residual, jnp.where(status > 0, found.residual, jnp.inf))
        solution = replace(solution, residual=residual)
    passes, refuted = _passes(problem, solution), found.measure > tol
    converged, sound = passes & ~refuted, status <= _STALLED
    has_steps = solution.steps < problem.options.max_steps
    jumps = problem.options.assisted & (found.gain > 0)
    fell = solution.value + rounding(solution.value) < before.value
    untried = jumps & (plan.patience != _BETWEEN_JUMPS)
    fell |= jumps & (solution.residual < before.residual)
    hope = untried | fell | (status == _STEP_LIMIT) | solution.converged & (solution.residual > 0)
    again = ~converged & sound & has_steps & hope & (plan.number < _MAX_ROUNDS)

    short = jnp.where(has_steps | (status == _STALLED), _STALLED, _STEP_LIMIT)
    # The point that a jump leaves is known to be higher, so it must not win a tie by its residual.
    residual = solution.residual * jnp.where(again & jumps, 100, 1)
    result = replace(
        solution,
        status=jnp.where(sound, jnp.where(converged, 0, short), status).astype(jnp.int32),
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
