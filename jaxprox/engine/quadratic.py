"""Solves a problem that is a quadratic program, with the solver of `jaxprox.qp`."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.component import is_valid
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, replace, select, stop_gradient
from jaxprox.engine.batching.devices import Layout
from jaxprox.engine.batching.varying import (
    Varying,
    lane_count,
    with_lane,
)
from jaxprox.engine.iteration.confirm import confirm
from jaxprox.engine.method import Method
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.penalties.base import Polyhedral
from jaxprox.penalties.combining.sums import rows_of
from jaxprox.penalties.combining.transformed import unwrap_penalty
from jaxprox.qp.derivative import attach_derivatives
from jaxprox.qp.form import QP, places
from jaxprox.qp.method import Answer, solve, step_bytes
from jaxprox.runtime.lanes import map_in_batches, on_devices, repeat_tree
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import program
from jaxprox.runtime.reductions import inner
from jaxprox.runtime.usable import where_usable
from jaxprox.solvers.base import Stats


def as_qp(loss: Any, penalty: Any, x: Array) -> QP:
    jax.eval_shape(loss, x)  # so that a wrong shape is reported by the loss
    (Q, q, *fit), (penalty, tilt) = loss.matrix_form(), unwrap_penalty(penalty, "tilt")
    blocks = [rows for some in rows_of(penalty, x) for rows in some]
    return QP.of(Q, q if tilt is None else q + tilt, blocks, *fit)


def _answer(problem: Problem, y0: Any) -> Answer:
    qp, options = as_qp(problem.loss, problem.penalty, problem.x0), problem.options
    y0 = y0.astype(qp.q.dtype) if y0 is not None and y0.shape == qp.lower.shape else None
    answer = solve(qp, problem.x0, y0, options.tol, options.max_steps)
    valid = is_valid((problem.loss, options), problem.x0)
    ended = jnp.where(valid, answer.status, Status.invalid_input.value)
    return answer._replace(status=confirm(problem, answer.residual, 0, ended))


def _solution(problem: Problem, answer: Answer, traced: bool) -> Solution:
    status, usable = answer.status, answer.status <= Status.stalled.value
    given = (
        problem.loss,
        problem.penalty,
        answer._replace(status=None, residual=None, steps=None, cap=None),
    )
    loss, penalty, own = where_usable(usable, given) if traced else given
    qp, active = as_qp(loss, penalty, own.x), own.active
    x, y = attach_derivatives(qp, own) if traced else own[:2]
    y = qp.given_multipliers(x, y)
    value = (loss(x) if qp.root is None else qp.value(x)) + inner(
        active.prices(qp), qp.times(x) - active.bounds(qp)
    )
    failed = jnp.where(status == Status.unbounded.value, -jnp.inf, jnp.nan)
    failed = jnp.where(status == Status.infeasible.value, jnp.inf, failed).astype(x.dtype)
    x, y, value = select(usable, (x, y, value), (answer.x, answer.y, failed))

    terms = unwrap_penalty(penalty, "tilt")[0].summands
    blocks = [cast(Polyhedral, h).rows(x) for h in terms]
    at = iter(places([rows for some in blocks for rows in some], len(x)))
    pairs = zip(terms, blocks, strict=True)
    duals = tuple(h.multiplier(x, [y[next(at)] for _ in some]) for h, some in pairs)
    work = answer.steps, jnp.ones_like(value), Stats().plus(answer.steps, 1)
    return Solution(x, value, status, answer.residual, *work, duals=duals, _duals=answer.y)


@program
def _solve_one(problem: Problem, y0: Any, traced: bool) -> Solution:
    return _solution(problem, _answer(*stop_gradient((problem, y0))), traced)


@program
def _solve_batch(
    problem: Problem, varying: Varying, y0: Any, layout: Layout, traced: bool
) -> Solution:
    """Each lane's solution. The first multipliers `y0` have a row for each, or are shared."""

    def answers(problem: Problem, lanes: tuple[Varying, Any]) -> Answer:
        def answer(lane: tuple[Varying, Any]) -> Answer:
            return _answer(with_lane(problem, lane[0]), lane[1])

        qp = jax.eval_shape(lambda: as_qp(problem.loss, problem.penalty, problem.x0))
        count = lane_count(lanes[0])
        width = layout.tile or profile().lanes_within_memory(count, step_bytes(qp))
        return map_in_batches(answer, lanes, width)

    y0 = repeat_tree(y0, lane_count(varying)) if np.ndim(y0) == 1 else y0
    frozen, mesh = stop_gradient((problem, (varying, y0))), layout.mesh
    found = answers(*frozen) if mesh is None else on_devices(answers, *frozen, mesh)
    return jax.vmap(lambda own, a: _solution(with_lane(problem, own), a, traced))(varying, found)


class ByQP(Method):
    """The QP solver, from the multipliers `y0` if there are any. It has derivatives of its own."""

    y0: Any = None

    def name(self, problem: Problem) -> str:
        return "QP"

    def solve(self, problem: Problem, varying: Varying, layout: Layout, smoothing: Any) -> Solution:
        traced = is_traced((problem, varying))
        if varying:
            exact = _solve_batch(problem, varying, self.y0, layout, traced)
        else:
            exact = _solve_one(problem, self.y0, traced)
        if smoothing is None:
            return exact
        # Smoothing is for `x`: the multipliers keep their implicit derivatives.
        smooth = ByQP().attach(problem, varying, stop_gradient(exact), smoothing)
        return replace(smooth, duals=exact.duals)

    def solve_near(self, problem: Problem, near: Solution) -> Solution:
        return _solve_one(problem, near._duals, False)

    def lagrangian(self, problem: Problem, found: Solution) -> Array:
        qp, y = as_qp(problem.loss, problem.penalty, found.x), found._duals
        past = qp.times(found.x) - jnp.where(y > 0, qp.upper, jnp.where(y < 0, qp.lower, 0))
        prices = jnp.where(y > 0, qp.above, jnp.where(y < 0, -qp.below, 0))
        prices = jnp.where(jnp.isfinite(prices), prices, 0)
        smooth = problem.loss(found.x) if qp.root is None else qp.value(found.x)
        return smooth + inner(y, past) + inner(prices, jax.lax.stop_gradient(past))
