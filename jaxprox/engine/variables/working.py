"""A problem in the variables of its `Frame`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax.tree_utils as otu

from jaxprox.core.inputs import is_sparse
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, real_dtype, replace, with_precision
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import L, P, Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.quadratic import Symmetric
from jaxprox.penalties.combining.transformed import Transformed, unwrap_penalty
from jaxprox.runtime.programs import cold_program
from jaxprox.solvers.parts.spectrum import units_for
from jaxprox.solvers.splitting.terms import balance_rows, on_data

_BLUR = 1e-3  # the share of the objective that rounding `x` may cost


def with_frame(problem: Problem, centre: bool = True) -> Problem:
    """The problem with its frame, which outlasts a change of λ, row weights or start."""
    if problem.frame is not None:
        return problem
    loss, penalty = on_data(problem.loss, unwrap_penalty(problem.penalty, "tilt")[0], problem.x0)
    return replace(problem, frame=Frame.of(loss, penalty, problem.x0, centre).with_matrix(loss))


@cold_program
def _frame(problem: Problem, centre: bool) -> Frame | None:
    return with_frame(problem, centre).frame


def for_framing(problem: Problem[Any, Any]) -> Problem:
    """With the work on a concrete sparse matrix that is quicker outside a program."""
    A: Any = problem.loss.A if isinstance(problem.loss, LinearModel) else None
    if not is_sparse(A) or is_traced(A) or A.data.committed:
        return problem
    return replace(problem, loss=replace(problem.loss, A=problem.loss.operator.with_order()))


def prepare(problem: Problem[L, P], centre: bool = True) -> Problem[L, P]:
    """`with_frame`, for a call that goes on to solve the problem several times."""
    return replace(problem, frame=problem.frame or _frame(for_framing(problem), centre))


class Working(NamedTuple):
    """The problem in `v`, and the frame that maps `v` to `x`."""

    problem: Problem
    frame: Frame

    @classmethod
    def of(cls, problem: Problem) -> "Working":
        problem, x0 = with_frame(problem), problem.x0
        assert problem.frame is not None
        loss, penalty = on_data(problem.loss, problem.penalty, x0)
        loss, frame = problem.frame.applied(loss)
        if frame.unit is None:
            return cls(replace(problem, penalty=balance_rows(problem.penalty, x0)), frame)
        penalty, tilt = unwrap_penalty(with_precision(penalty, real_dtype(x0)), "tilt")
        penalty = penalty.in_units(frame.units(x0))
        penalty = penalty if tilt is None else Transformed(penalty, tilt=frame.pulled(tilt))
        penalty, options = balance_rows(penalty, x0), problem.options
        if isinstance(options.test, Stationarity) and isinstance(loss, LinearModel):
            options = replace(options, test=type(options.test)(_noise_gradient(loss, frame)))
        x0 = frame.start(x0)
        return cls(Problem(loss, penalty, x0, problem.solver, options, Frame(frame.norms)), frame)

    @classmethod
    def of_quadratic(cls, problem: Problem) -> "Working":
        """A `Quadratic`, in the units that give its Hessian a diagonal of ones."""
        x0, form = problem.x0, problem.loss.matrix_form()
        penalty = with_precision(problem.penalty, real_dtype(x0))
        units, unit = units_for(jnp.diagonal(form.Q), penalty, x0)
        loss = Symmetric(form.Q * jnp.outer(unit, unit), units * form.q)
        own = replace(
            problem, loss=loss, penalty=penalty.in_units(units), x0=x0 / units, frame=None
        )
        return cls(own, Frame(jnp.ones_like(unit), unit))


def _noise_gradient(loss: LinearModel, frame: Frame) -> jax.Array:
    """The gradient of a column of noise. Once all is centred, the true one may be only rounding."""
    slopes = loss.slopes(jnp.zeros_like(loss.target))
    size = jnp.min(jnp.where(frame.norms > 0, frame.norms, jnp.max(frame.norms)))
    return jax.lax.stop_gradient(
        size * jnp.linalg.norm(slopes) / jnp.sum(loss.row_weights()) ** 0.5
    )


def restore_solution(frame: Frame, solution: Solution) -> Solution:
    """A solution in the user's variables. It has stalled if their type cannot hold it."""
    if frame.unit is None:
        return solution
    v, status = solution.x, solution.status
    lost = jnp.square(frame.rounding(v)) / 2
    blurred = lost > _BLUR * jnp.abs(solution.value) + 1e-8 * otu.tree_vdot(v, v).real
    status = jnp.where(solution.converged & blurred, Status.stalled.value, status)
    trace = solution.trace
    if trace is not None:
        trace = replace(trace, step_size=trace.step_size * frame.step_unit)
    step_size = solution.step_size * frame.step_unit
    return replace(solution, x=frame.outward(v), status=status, step_size=step_size, trace=trace)
