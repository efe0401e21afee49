"""Paths that a method of their own follows, with every point put to the stopping test."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import max_abs, real_dtype, replace
from jaxprox.engine.iteration.loop import in_working_precision, judge
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.frame import Frame
from jaxprox.engine.variables.working import Working, restored
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.paths import lasso_homotopy
from jaxprox.paths.newton_path import Trail, newton_points
from jaxprox.penalties.base import Rescaled
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import cold_program, program
from jaxprox.solvers.base import State, Stats
from jaxprox.solvers.newton.kinks import kinks_of
from jaxprox.solvers.newton.solver import of_one_vector

_LONG = 2**11


def _working(problem: Problem) -> tuple[Problem[Any, Any], Frame]:
    own, frame = Working.of(in_working_precision(problem))
    loss = own.loss.shortened() if isinstance(own.loss, LeastSquares) else own.loss
    penalty: Any = own.penalty
    if isinstance(penalty, Rescaled):
        penalty = Rescaled(penalty.penalty.on(own.x0), penalty.units.ravel())
    else:
        penalty = penalty.on(own.x0)
    return replace(own, loss=of_one_vector(loss), penalty=penalty, x0=own.x0.ravel()), frame


def _at(problem: Problem[Any, Any], lam: Array, v: Array) -> Problem:
    penalty = problem.penalty
    if isinstance(penalty, Rescaled):
        return replace(
            problem, x0=v, penalty=replace(penalty, penalty=replace(penalty.penalty, lam=lam))
        )
    return replace(problem, x0=v, penalty=replace(penalty, lam=lam))


def _evaluated(problem: Problem) -> State:
    x, penalty = problem.x0, problem.penalty
    smooth, gradient = problem.loss.value_and_grad(x)
    least = max_abs(kinks_of(penalty, x).face(x, gradient, 1.0).slope)
    return State(
        x, smooth + penalty(x), gradient, jnp.ones_like(smooth), least, stats=Stats().plus(1, 1)
    )


@program
def by_homotopy(problem: Problem, lams: Array) -> Solution:
    own, frame = _working(problem)

    def check(lam: Array, v: Array) -> Solution:
        point = _at(own, lam, v)
        return restored(frame, judge(point, _evaluated(point)))

    return jax.vmap(check)(lams, lasso_homotopy.lasso_points(own, lams))


@cold_program
def _opened(problem: Problem, lams: Array) -> tuple[Any, ...]:
    order = jnp.argsort(lams, descending=True)
    return *_working(problem), lams[order].astype(real_dtype(problem.x0)), jnp.argsort(order)


@cold_program
def _judged(
    own: Problem, frame: Frame, lams: Array, trail: Trail, order: Array, shape: tuple[int, ...]
) -> Solution:
    def check(i: Array) -> Solution:
        reached = i < trail.reached
        point = _at(own, lams[i], jnp.where(reached, trail.xs[i], trail.x))
        unknown = jnp.array([0, jnp.inf, 0, 0, 0], lams.dtype)
        value, least, steps, products, unit = jnp.where(reached, trail.records[i], unknown)
        if isinstance(own.options.test, Stationarity):
            state = State(point.x0, value, jnp.zeros_like(point.x0), jnp.ones_like(value), least)
            solution = judge(point, state, unit)
        else:
            solution = judge(point, _evaluated(point))
        work = {"steps": steps.astype(jnp.int32), "stats": Stats(products, steps + 1, steps)}
        solution = replace(solution, x=solution.x.reshape(shape))
        return restored(frame, replace(solution, **work))

    # Long points take turns, so that each stays in the cache.
    in_turn = profile().cheap_loops and len(own.x0) > _LONG
    return jax.lax.map(check, order) if in_turn else jax.vmap(check)(order)


def by_newton(problem: Problem, lams: Array) -> Solution:
    own, frame, falling, order = _opened(problem, lams)
    trail = newton_points(own, falling, getattr(problem.solver, "capacity", None))
    return _judged(own, frame, falling, trail, order, problem.x0.shape)
