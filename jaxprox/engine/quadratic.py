"""Solves a problem that is a quadratic program, with the solver of `jaxprox.qp`."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import is_valid
from jaxprox.core.status import Status
from jaxprox.engine.dense import Dense
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.penalties.base import Polyhedral
from jaxprox.penalties.combining.sums import rows_of
from jaxprox.penalties.combining.transformed import unwrap_penalty
from jaxprox.qp.derivative import attach_derivatives
from jaxprox.qp.form import QP, places
from jaxprox.qp.method import Answer, solve
from jaxprox.runtime.reductions import inner


def as_qp(loss: Any, penalty: Any, x: Array) -> QP:
    jax.eval_shape(loss, x)  # so that a wrong shape is reported by the loss
    (Q, q, *fit), (penalty, tilt) = loss.matrix_form(), unwrap_penalty(penalty, "tilt")
    blocks = [rows for some in rows_of(penalty, x) for rows in some]
    return QP.of(Q, q if tilt is None else q + tilt, blocks, *fit)


class ByQP(Dense):
    def name(self, problem: Problem) -> str:
        return "QP"

    def rows(self, problem: Problem) -> QP:
        return as_qp(problem.loss, problem.penalty, problem.x0)

    def answer(self, problem: Problem, y0: Any) -> Answer:
        options = problem.options
        answer = solve(self.rows(problem), problem.x0, y0, options.tol, options.max_steps)
        valid = is_valid((problem.loss, options), problem.x0)
        return answer._replace(status=jnp.where(valid, answer.status, Status.invalid_input.value))

    def read(self, problem: Problem, answer: Answer, traced: bool) -> tuple[Array, Array, Array]:
        qp, active = as_qp(problem.loss, problem.penalty, answer.x), answer.active
        x, y = attach_derivatives(qp, answer) if traced else answer[:2]
        smooth = problem.loss(x) if qp.root is None else qp.value(x)
        value = smooth + inner(active.prices(qp), qp.times(x) - active.bounds(qp))
        return x, qp.given_multipliers(x, y), value

    def duals(self, problem: Problem, x: Array, y: Array) -> tuple[Array, ...]:
        terms = unwrap_penalty(problem.penalty, "tilt")[0].summands
        blocks = [cast(Polyhedral, h).rows(x) for h in terms]
        at = iter(places([rows for some in blocks for rows in some], len(x)))
        pairs = zip(terms, blocks, strict=True)
        return tuple(h.multiplier(x, [y[next(at)] for _ in some]) for h, some in pairs)

    def lagrangian(self, problem: Problem, found: Solution) -> Array:
        qp = as_qp(problem.loss, problem.penalty, found.x)
        smooth = problem.loss(found.x) if qp.root is None else qp.value(found.x)
        return smooth + qp.lagrangian_of_rows(found.x, found._duals)
