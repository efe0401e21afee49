"""Paths that a method of their own follows, with every point put to the stopping test."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import ratio, real_dtype, replace
from jaxprox.engine.iteration.confirm import confirm_fit, gradient_unit
from jaxprox.engine.iteration.loop import in_working_precision
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.frame import Frame
from jaxprox.engine.variables.working import Working, restore_solution
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.paths import lasso_homotopy
from jaxprox.paths.newton_path import Trail, newton_points
from jaxprox.penalties.combining.transformed import unwrap_penalty
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import cold_program, program
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import State, Stats
from jaxprox.solvers.newton.kinks import kinks_of
from jaxprox.solvers.newton.solver import of_one_vector

_LONG = 2**11  # coordinates, beyond which a hundred points at once overflow the cache


def _working(problem: Problem) -> tuple[Problem[Any, Any], Frame]:
    """The problem in its working variables, as one vector, and with a tall table shortened."""
    own, frame = Working.of(in_working_precision(problem))
    loss = own.loss.shortened() if isinstance(own.loss, LeastSquares) else own.loss
    penalty, units = unwrap_penalty(own.penalty, "units")
    penalty = penalty.on(own.x0)
    penalty = penalty if units is None else penalty.in_units(units.ravel())
    return replace(own, loss=of_one_vector(loss), penalty=penalty, x0=own.x0.ravel()), frame


def _at(problem: Problem[Any, Any], lam: Array, v: Array) -> Problem:
    penalty, units = unwrap_penalty(problem.penalty, "units")
    penalty = replace(penalty, lam=lam)
    return replace(problem, x0=v, penalty=penalty if units is None else penalty.in_units(units))


def _confirm_point(problem: Problem) -> Solution:
    """The start of the problem, evaluated and put to its test."""
    x, loss, penalty, test = problem.x0, problem.loss, problem.penalty, problem.options.test
    smooth, gradient = loss.value_and_grad(x)
    value, least = smooth + penalty(x), max_abs(kinks_of(penalty, x).face(x, gradient, 1.0).slope)
    state = State(x, value, gradient, jnp.ones_like(value), least)
    residual = test(loss, penalty, state, state, test.init(loss, penalty, state))
    found = confirm_fit(problem, x, value, residual, least, gradient_unit(loss, penalty, x, value))
    return replace(found, stats=Stats().plus(1, 1))


@program
def by_homotopy(problem: Problem, lams: Array) -> Solution:
    """The exact Lasso path, with each point put to the stopping test."""
    own, frame = _working(problem)

    def check(lam: Array, v: Array) -> Solution:
        return restore_solution(frame, _confirm_point(_at(own, lam, v)))

    return jax.vmap(check)(lams, lasso_homotopy.lasso_points(own, lams))


@cold_program
def _open_path(problem: Problem, lams: Array) -> tuple[Any, ...]:
    """The working problem, its frame, the grid in falling order, and the way back to its order."""
    order = jnp.argsort(lams, descending=True)
    return *_working(problem), lams[order].astype(real_dtype(problem.x0)), jnp.argsort(order)


@cold_program
def _confirm_trail(
    own: Problem, frame: Frame, lams: Array, trail: Trail, order: Array, shape: tuple[int, ...]
) -> Solution:
    """The solutions of a Newton path, in the `order` of the user's grid."""

    def check(i: Array) -> Solution:
        reached = i < trail.reached
        point = _at(own, lams[i], jnp.where(reached, trail.xs[i], trail.x))
        unknown = jnp.array([0, jnp.inf, 0, 0, 0], lams.dtype)
        value, least, steps, products, unit = jnp.where(reached, trail.records[i], unknown)
        if isinstance(own.options.test, Stationarity):
            residual = ratio(least, own.options.test.size_for_data(own.loss, own.x0))
            solution = confirm_fit(point, point.x0, value, residual, least, unit)
        else:
            solution = _confirm_point(point)
        work = {"steps": steps.astype(jnp.int32), "stats": Stats(products, steps + 1, steps)}
        solution = replace(solution, x=solution.x.reshape(shape))
        return restore_solution(frame, replace(solution, **work))

    # Long points take turns, so that each stays in the cache.
    in_turn = profile().cheap_loops and len(own.x0) > _LONG
    return jax.lax.map(check, order) if in_turn else jax.vmap(check)(order)


def by_newton(problem: Problem, lams: Array) -> Solution:
    """The Newton path, with each point put to the stopping test."""
    own, frame, falling, order = _open_path(problem, lams)
    trail = newton_points(own, falling, getattr(problem.solver, "capacity", None))
    return _confirm_trail(own, frame, falling, trail, order, problem.x0.shape)
