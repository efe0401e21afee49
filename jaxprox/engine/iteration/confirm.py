"""Decides whether a point has converged. Solves, paths, searches, folds and QPs all ask here.

Solvers, path followers, subset searches and the QP solver only propose a point, with its errors. It
has converged if both of these are within `tol`:

- the *residual* of the stopping test;
- its *doubt*, which is what `newton_check.py` finds entry by entry, and by a Newton step. For a QP
  that comes from the solver's own factorisation, and is part of the residual.

The check is dear, so it is left out for a gradient that `is_beyond_doubt`. The stopping tests
`"objective"` and `"gap"` have none, and end once the solver's loop finds the residual within `tol`.
So does a solver that `checks_itself`, whose residual is the doubt of its own Newton step.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import is_valid
from jaxprox.core.status import Status, first_status
from jaxprox.core.trees import epsilon
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel
from jaxprox.runtime.reductions import largest_in_scale
from jaxprox.solvers.base import Stats

_SETTLED = 3e-8  # times `√F`, on unit columns. It leaves a gain of 1e-5·F at a curvature of 1e-10.
_AFTER_NEWTON = 10  # times `tol·√F`, which is as near as rounding lets float32 come


def confirm(problem: Problem, residual: Array, doubt: Any, otherwise: Any) -> Array:
    """The status of a proposed point. `otherwise` says why its method stopped.

    A failure there, such as invalid input or a certificate, stands whatever the errors.
    """
    holds = jnp.maximum(residual, doubt) <= problem.options.tol
    converged = holds & (otherwise <= Status.stalled.value)
    return jnp.where(converged, Status.converged.value, otherwise).astype(jnp.int32)


def gradient_unit(loss: Loss, penalty: Any, x: PyTree, value: Array, image: Any = None) -> Array:
    """The gradient that a column of noise of norm 1 would have at `x`: about `√F`.

    If the loss may hold a constant, the size of its slopes caps that. `image` is `Ax`, if known.
    """
    size = loss.size_of(value)
    if loss.has_constant and isinstance(loss, LinearModel):
        slopes = loss.pearson(loss.operator(x) if image is None else image)[0]
        size = jnp.fmin(size, 100 * slopes + jnp.abs(penalty(x)))
    return jnp.sqrt(size)


def can_settle(x: PyTree) -> bool:
    """Whether `x` has the digits for a gradient method to get beyond doubt. Float32 has not."""
    return epsilon(x) < _SETTLED


def is_beyond_doubt(problem: Problem, slope: Array, unit: Array, after_newton: bool) -> Array:
    """Whether a subgradient of `slope`, on unit columns, leaves a Newton step nothing to gain.

    A gradient method leaves its error in the flattest valley, so that must be tiny beside the
    `gradient_unit`. A method that ended with Newton steps on the support has already been down it.
    """
    loss = problem.loss
    if isinstance(loss, LinearModel) and loss.depends_on_residual:  # a mask is no size of `F`
        usual = largest_in_scale(jnp.abs(loss.target).ravel())
        unit = jnp.minimum(unit, usual * jnp.sqrt(jnp.sum(loss.row_weights())))
    return slope <= unit * (_AFTER_NEWTON * problem.options.tol if after_newton else _SETTLED)


def confirm_fit(
    problem: Problem, x: PyTree, value: Array, residual: Array, slope: Array, unit: Array
) -> Solution:
    """A point that Newton's method has fitted on its support, in the working variables.

    `slope` is its least subgradient. If there is doubt it has `stalled`, and the caller hands it to
    a solve, which has the whole check.
    """
    sure = is_beyond_doubt(problem, slope, unit, True) | (not problem.options.test.is_checked)
    otherwise = first_status(
        (~is_valid((problem.loss, problem.penalty, problem.options), x), Status.invalid_input),
        (~jnp.isfinite(value), Status.non_finite),
        (True, Status.stalled),
    )
    status = confirm(problem, residual, jnp.where(sure, 0, jnp.inf), otherwise)
    return Solution(x, value, status, residual, jnp.int32(0), jnp.ones_like(value), Stats())
