"""A fixed number of steps, differentiated through."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxprox.core.component import require_count
from jaxprox.core.status import RUNNING, Status
from jaxprox.core.trees import replace, stop_gradient
from jaxprox.engine.iteration.confirm import confirm
from jaxprox.engine.iteration.loop import (
    Lane,
    advance,
    begin,
    finish,
    in_working_precision,
)
from jaxprox.engine.iteration.rounds import check_solution
from jaxprox.engine.pose import MOST_TRACED, pose
from jaxprox.engine.problem import LossLike, Problem
from jaxprox.engine.report import report
from jaxprox.engine.solution import Solution
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.per_leaf import as_penalty
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import program
from jaxprox.solvers.base import Solver
from jaxprox.solvers.first_order.fista import ProximalGradient
from jaxprox.solvers.splitting.primal_dual import PrimalDual


@program
def _unroll_trials(problem: Problem, trials: int) -> Solution:
    """The iterate after exactly `trials` passes of a scan, and its status."""
    problem = in_working_precision(problem)

    def trial(carry: tuple[Lane, jax.Array], _: None) -> tuple[tuple[Lane, jax.Array], None]:
        lane, residual = carry
        blank = lane.answer._replace(value=jnp.full_like(residual, jnp.finfo(residual.dtype).max))
        lane = advance(problem, lane._replace(answer=blank))  # so the answer is the newest iterate
        return (lane, jnp.where(lane.state.accepted, lane.answer.residual, residual)), None

    first = begin(problem, None)
    (lane, residual), _ = jax.lax.scan(trial, (first, first.answer.residual), length=trials)
    state, residual = lane.state, stop_gradient(residual)
    last = replace(finish(lane), x=state.x, value=state.value, step_size=state.step_size)
    ended = jnp.where(jnp.isfinite(state.value), Status.step_limit.value, Status.non_finite.value)
    ended = jnp.where(first.status == RUNNING, ended, first.status)
    doubt = check_solution(*stop_gradient((problem, last, residual <= problem.options.tol))).measure
    return replace(last, status=confirm(problem, residual, doubt, ended), residual=residual)


@on_any_mesh
def unroll(
    loss: LossLike,
    penalty: Penalty | None = None,
    x0: PyTree | None = None,
    solver: Solver | None = None,
    *,
    steps: int,
) -> Solution:
    """Make exactly `steps` trials, and differentiate through them, as a learned-step network does.

    Unlike `minimize`, the result depends on `x0` and on the solver's parameters, and the memory of
    a gradient grows with `steps`. `ProximalGradient(step_sizes)` and `FISTA(step_sizes)` take one
    step size for each iteration. A step that a rule adapts counts as a constant. The default solver
    is `ProximalGradient()`, or `PrimalDual(newton=False)` for a convex sum with no prox. A solver
    with an inner loop has forward derivatives only.

    It never warns. The status says whether the last iterate happens to have converged.
    """
    steps = require_count(steps, "steps", MOST_TRACED)
    if solver is None and as_penalty(penalty).has_prox:
        solver = ProximalGradient()
    elif solver is None and as_penalty(penalty).convex:
        solver = PrimalDual(newton=False)
    problem, _ = pose(loss, penalty, x0, solver=solver, max_steps=steps, may_pad=False)
    return report(_unroll_trials(problem, steps), problem, {}, type(problem.solver).__name__, False)
