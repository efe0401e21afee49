"""Solves a problem that is a quadratic program, with the solver of `jaxprox.qp`."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxprox.core.component import is_valid
from jaxprox.core.status import Status
from jaxprox.core.trees import inner, is_traced, select, stop_gradient
from jaxprox.engine.batching.axes import Varying, lane_count, with_lane
from jaxprox.engine.derivatives.smoothed import Method
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.penalties.base import Polyhedral
from jaxprox.penalties.combining.sums import rows_of
from jaxprox.penalties.combining.tilted import untilted
from jaxprox.qp.derivative import attached
from jaxprox.qp.form import QP, places
from jaxprox.qp.method import Answer, solve
from jaxprox.runtime.lanes import on_devices
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import program
from jaxprox.runtime.usable import where_usable
from jaxprox.solvers.base import Stats

WARM = "warm"  # the name of a warm start's multipliers, among the leaves that vary


def as_qp(loss: Any, penalty: Any, x: Array) -> QP:
    jax.eval_shape(loss, x)  # so that a wrong shape is reported by the loss
    (Q, q, *fit), (penalty, tilt) = loss.matrix_form(), untilted(penalty)
    blocks = [rows for some in rows_of(penalty, x) for rows in some]
    return QP.of(Q, q if tilt is None else q + tilt, blocks, *fit)


def _answer(problem: Problem, y0: Any) -> Answer:
    qp, options = as_qp(problem.loss, problem.penalty, problem.x0), problem.options
    y0 = y0.astype(qp.q.dtype) if y0 is not None and y0.shape == qp.lower.shape else None
    answer = solve(qp, problem.x0, y0, options.tol, options.max_steps)
    valid = is_valid((problem.loss, options), problem.x0)
    return answer._replace(status=jnp.where(valid, answer.status, Status.invalid_input.value))


def _solution(problem: Problem, answer: Answer, traced: bool) -> Solution:
    status, usable = answer.status, answer.status <= Status.stalled.value
    given = problem.loss, problem.penalty, answer
    loss, penalty, own = where_usable(usable, given) if traced else given
    qp, active = as_qp(loss, penalty, own.x), own.active
    x, y = attached(qp, own) if traced else own[:2]
    value = loss(x) + inner(active.prices(qp), qp.times(x) - active.bounds(qp))
    failed = jnp.where(status == Status.unbounded.value, -jnp.inf, jnp.nan)
    failed = jnp.where(status == Status.infeasible.value, jnp.inf, failed).astype(x.dtype)
    x, y, value = select(usable, (x, y, value), (answer.x, answer.y, failed))

    terms = untilted(penalty)[0].summands
    blocks = [cast(Polyhedral, h).rows(x) for h in terms]
    at = iter(places([rows for some in blocks for rows in some], len(x)))
    pairs = zip(terms, blocks, strict=True)
    duals = tuple(h.multiplier(x, [y[next(at)] for _ in some]) for h, some in pairs)
    work = answer.steps, jnp.ones_like(value), Stats().plus(answer.steps, 1)
    return Solution(x, value, status, answer.residual, *work, duals=duals, _duals=answer.y)


@program
def _solved(problem: Problem, y0: Any, traced: bool) -> Solution:
    return _solution(problem, _answer(*stop_gradient((problem, y0))), traced)


@program
def _solved_lanes(
    problem: Problem, varying: Varying, y0: Any, tile: int | None, mesh: Mesh | None, traced: bool
) -> Solution:
    def answers(shared: tuple[Problem, Any], lanes: Varying) -> Answer:
        def one(own: Varying) -> Answer:
            return _answer(with_lane(shared[0], own), own.get(WARM, shared[1]))

        width = tile or max(1, profile().memory // (16 * len(problem.x0) ** 2))
        if lane_count(lanes) <= width:
            return jax.vmap(one)(lanes)
        return jax.lax.map(one, lanes, batch_size=width)

    frozen = stop_gradient(((problem, y0), varying))
    found = answers(*frozen) if mesh is None else on_devices(answers, *frozen, mesh)
    return jax.vmap(lambda own, a: _solution(with_lane(problem, own), a, traced))(varying, found)


class ByQP(Method):
    """Solves the tilted problems of a smoothed gradient."""

    def solve(self, problem: Problem, near: Solution) -> Solution:
        return _solved(problem, near._duals, False)

    def lagrangian(self, problem: Problem, found: Solution) -> Array:
        qp, y = as_qp(problem.loss, problem.penalty, found.x), found._duals
        past = qp.times(found.x) - jnp.where(y > 0, qp.upper, jnp.where(y < 0, qp.lower, 0))
        prices = jnp.where(y > 0, qp.above, jnp.where(y < 0, -qp.below, 0))
        prices = jnp.where(jnp.isfinite(prices), prices, 0)
        return problem.loss(found.x) + inner(y, past) + inner(prices, jax.lax.stop_gradient(past))


def solve_qp(
    problem: Problem,
    y0: Any,
    varying: Varying | None = None,
    tile: int | None = None,
    mesh: Mesh | None = None,
) -> Solution:
    """The solution of the problem, or of every lane of `varying`, with its derivatives."""
    traced = is_traced((problem, varying))
    if not varying:
        return _solved(problem, y0, traced)
    return _solved_lanes(problem, varying, y0, tile, mesh, traced)
