"""What the two methods for dense problems share: lanes, warm starts, statuses and smoothing."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.status import Status
from jaxprox.core.trees import from_reals, is_traced, replace, select, stop_gradient
from jaxprox.engine.batching.devices import Layout
from jaxprox.engine.batching.varying import Varying, lane_count, with_lane
from jaxprox.engine.iteration.confirm import confirm
from jaxprox.engine.method import Method
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.qp.form import QP
from jaxprox.qp.method import step_bytes
from jaxprox.runtime.lanes import map_in_batches, on_devices, repeat_tree
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import program
from jaxprox.runtime.usable import where_usable
from jaxprox.solvers.base import Stats


class Dense(Method):
    """A method that factors a matrix at each step, and has derivatives of its own.

    It starts from the multipliers `y0`, if there are any and they fit the problem's rows.
    """

    y0: Any = None

    @abc.abstractmethod
    def rows(self, problem: Problem) -> QP:
        """The problem's rows, each of which has a multiplier."""

    @abc.abstractmethod
    def answer(self, problem: Problem, y0: Any) -> Any:
        """The solver's own result, with no derivatives."""

    @abc.abstractmethod
    def read(self, problem: Problem, answer: Any, traced: bool) -> tuple[Array, Array, Array]:
        """An answer's point, multipliers and value, with their derivatives if it is `traced`."""

    @abc.abstractmethod
    def duals(self, problem: Problem, x: Array, y: Array) -> tuple[PyTree, ...]:
        """`Solution.duals`, from the multipliers of the rows."""

    def solve(self, problem: Problem, varying: Varying, layout: Layout, smoothing: Any) -> Solution:
        traced, limit = is_traced((problem, varying)), problem.options.max_steps
        if not is_traced(limit) and limit == 0:  # as for the first carry of a `lax.scan`
            problem = problem.with_options(max_steps=0)
        if varying:
            exact = _solve_batch(self, problem, varying, layout, traced)
        else:
            exact = _solve_one(self, problem, traced)
        if smoothing is None:
            return exact
        # Smoothing is for `x`: the multipliers keep their implicit derivatives.
        smooth = type(self)().attach(problem, varying, stop_gradient(exact), smoothing)
        return replace(smooth, duals=exact.duals)

    def solve_near(self, problem: Problem, near: Solution) -> Solution:
        return _solve_one(type(self)(near._duals), problem, False)


def _answer(method: Dense, problem: Problem, y0: Any) -> Any:
    if y0 is not None:
        rows = jax.eval_shape(lambda: method.rows(problem).lower)
        y0 = y0.astype(rows.dtype) if y0.shape == rows.shape else None
    answer = method.answer(problem, y0)
    return answer._replace(status=confirm(problem, answer.residual, 0, answer.status))


def _solution(method: Dense, problem: Problem, answer: Any, traced: bool) -> Solution:
    status, usable = answer.status, answer.status <= Status.stalled.value
    own = answer._replace(status=None, residual=None, steps=None, cap=None)
    given = problem.loss, problem.penalty, own
    loss, penalty, own = where_usable(usable, given) if traced else given
    problem = replace(problem, loss=loss, penalty=penalty)
    found = method.read(problem, own, traced)
    failed = jnp.where(status == Status.unbounded.value, -jnp.inf, jnp.nan)
    failed = jnp.where(status == Status.infeasible.value, jnp.inf, failed).astype(answer.x.dtype)
    x, y, value = select(usable, found, (answer.x, answer.y, failed))
    work = answer.steps, jnp.ones_like(value), Stats().plus(answer.steps, 1)
    duals, x = method.duals(problem, x, y), from_reals(x, problem.x0)
    return Solution(x, value, status, answer.residual, *work, duals=duals, _duals=answer.y)


@program
def _solve_one(method: Dense, problem: Problem, traced: bool) -> Solution:
    return _solution(method, problem, _answer(method, *stop_gradient((problem, method.y0))), traced)


@program
def _solve_batch(
    method: Dense, problem: Problem, varying: Varying, layout: Layout, traced: bool
) -> Solution:
    """Each lane's solution. The first multipliers have a row for each, or are shared."""
    y0, method = method.y0, type(method)()

    def answers(problem: Problem, lanes: tuple[Varying, Any]) -> Any:
        def answer(lane: tuple[Varying, Any]) -> Any:
            return _answer(method, with_lane(problem, lane[0]), lane[1])

        qp, count = jax.eval_shape(lambda: method.rows(problem)), lane_count(lanes[0])
        width = layout.tile or profile().lanes_within_memory(count, step_bytes(qp))
        return map_in_batches(answer, lanes, width)

    def solution(own: Varying, answer: Any) -> Solution:
        return _solution(method, with_lane(problem, own), answer, traced)

    y0 = repeat_tree(y0, lane_count(varying)) if np.ndim(y0) == 1 else y0
    frozen, mesh = stop_gradient((problem, (varying, y0))), layout.mesh
    found = answers(*frozen) if mesh is None else on_devices(answers, *frozen, mesh)
    return jax.vmap(solution)(varying, found)
