"""The derivatives of a convex sum's solution and multipliers.

With `ŷ` the next multipliers, the solution has `∇f + Cᵀŷ = 0` and `ŷ = y`. Those are the gradient
of the augmented Lagrangian in `x` and `y`, so their Jacobian is symmetric. Over `ρ`, and in `dx`
and `dy/ρ`, it is

    ⎡ ∇²f/ρ + Cᵀ(I − J)C   Cᵀ(I − J) ⎤
    ⎣ (I − J)C             −J        ⎦.

The QP's corrections solve that. Where the solution is not unique, it gets the least-squares answer.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.convex.form import Face, Form
from jaxprox.convex.method import Answer
from jaxprox.core.tolerances import most_digits
from jaxprox.core.trees import stop_gradient
from jaxprox.qp.active_set import correct_to_bounds
from jaxprox.qp.derivative import MOST_CORRECTIONS, or_least_squares
from jaxprox.qp.form import QP

_FIRMNESS = 16  # `ρ` over the stiffness. More takes fewer corrections, and rounds `J` more.


def _product(qp: QP, face: Face, v: Array) -> Array:
    dx, lag = jnp.split(v, [len(qp.q)])
    across = face.across(qp.times(dx) + lag)
    return jnp.concatenate([qp.curve(dx) / face.rho + qp.adjoint(across), across - lag])


def _solve_system(qp: QP, face: Face, inverse: Array, rhs: Array) -> Array:
    top, bottom = jnp.split(rhs, [len(qp.q)])
    system = qp._replace(q=face.rho * (qp.adjoint(bottom) - top))
    start, goal = (jnp.zeros_like(top), jnp.zeros_like(bottom)), 4 * most_digits(rhs)
    found = correct_to_bounds(
        system, face.misses, face.rho, inverse, bottom, start, goal, MOST_CORRECTIONS
    )
    both = jnp.concatenate([found.x, found.y / face.rho])
    return or_least_squares(both, found.size, functools.partial(_product, qp, face), rhs, len(top))


@eqx.filter_custom_jvp
def attach_derivatives(form: Form, answer: Answer) -> tuple[Array, Array]:
    """`answer.x` and `answer.y`, with their derivatives in `form`."""
    return answer.x, answer.y


@attach_derivatives.def_jvp
def _attached_jvp(primals: Any, tangents: Any) -> Any:
    """The move of `x` and `y` that undoes what the data's tangents do to the conditions."""
    (given, answer), found = primals, attach_derivatives(*primals)  # which higher derivatives move
    (columns, rows, cost), active = answer.scaling, answer.active
    x, y, rho = found[0] / columns, found[1] / (rows * cost), _FIRMNESS * answer.stiffness

    def conditions(given: Form) -> Array:
        form = given.scaled(answer.scaling)
        qp, z = form.qp, form.qp.times(x)
        flat = jnp.where(active.held, y + rho * (z - active.bounds(qp)), active.prices(qp))
        pull = form.on_curved(lambda stack, w: rho * stack.beyond_prox(w, rho), flat, z + y / rho)
        slope = qp.gradient(x) if form.smooth is None else form.smooth.value_and_grad(x)[1]
        return jnp.concatenate([slope + qp.adjoint(pull), pull]) / rho

    def linearised(given: Form, x: Array, y: Array) -> tuple[QP, Face]:
        form = given.scaled(answer.scaling)
        return form.model(x), Face.at(form, form.qp.times(x), y, rho)._replace(active=active)

    moved = eqx.filter_jvp(conditions, (given,), (tangents[0],))[1]
    qp, face = linearised(*stop_gradient((given, x, y)))
    inverse = face.factor(qp)
    change = jax.lax.custom_linear_solve(
        lambda v: _product(*linearised(given, x, y), v),
        -moved if moved is not None else jnp.zeros(len(x) + len(y), x.dtype),
        lambda _, rhs: _solve_system(qp, face, inverse, rhs),
        symmetric=True,
    )
    return found, (change[: len(x)] * columns, change[len(x) :] * (rho * rows * cost))
