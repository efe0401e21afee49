"""Derivatives of a solution, by the implicit function theorem on the proximal fixed point.

The change in the parameters gives the `r` of the Newton system in `face.py`, which is solved in
the working variables. No iterate of the solver is stored or looked at.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.tolerances import half_digits, most_digits
from jaxprox.core.trees import (
    Linear,
    arbitrary,
    flatten,
    from_reals,
    real_dtype,
    replace,
    select,
    stop_gradient,
    to_reals,
    unflatten,
    with_precision,
)
from jaxprox.engine.batching.varying import (
    Varying,
    with_lane,
)
from jaxprox.engine.derivatives.saddle import saddle_tangent
from jaxprox.engine.iteration.face import FaceSystem, face_step, real_gradient, real_prox
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution, value_if_usable
from jaxprox.engine.variables.curved import curvature_units, needs_units
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.krylov import conjugate_gradients, is_sound, least_squares
from jaxprox.runtime.programs import program
from jaxprox.runtime.reductions import inner, largest_in_scale, max_abs, sums
from jaxprox.runtime.tiles import rarely
from jaxprox.runtime.usable import where_usable
from jaxprox.solvers.splitting.terms import balance_rows, on_data


def _solve_symmetric(apply: Linear, rhs: Array, tol: Array) -> tuple[Array, Array]:
    """The least-squares solution, and the part of `rhs` that lies in the null space.

    Conjugate gradients go first, since that part is nearly always zero. No one method does for
    both cases. The normal equations square the condition number, and conjugate residuals cannot
    tell a slight curvature from a null space in float32.
    """
    finest, limit = most_digits(rhs), 4 * len(rhs) + 100
    tol, scale = jnp.clip(tol, finest, 1e-5), max_abs(rhs)  # no finer than the solution itself
    rhs, apply = rhs / jnp.where(scale > 0, scale, 1), jax.jit(apply)
    goal, loose = tol * tol * inner(rhs, rhs), jnp.maximum(2 * half_digits(rhs), 10 * tol)
    quick = conjugate_gradients(
        apply, rhs, lambda now: (inner(now.left, now.left) > goal) & (now.steps < limit)
    )
    solved = is_sound(rhs - quick.left, quick.x, rhs, loose)
    found = rarely(
        ~solved, lambda: least_squares(apply, rhs, finest, 4 * limit), (quick.x, 0 * rhs)
    )
    return scale * found[0], scale * found[1]


def _tangent(
    model: tuple[Any, Any], change: Any, x: PyTree, last_step: Array, tol: Array
) -> PyTree:
    """The change in `x` for a `change` in the loss and the penalty."""
    (loss, penalty), given, shaped = model, to_reals(x), None
    slope, product = jax.linearize(lambda v: real_gradient(loss, v, x), given)
    if needs_units(loss, penalty, x):
        shaped = curvature_units(lambda d: stop_gradient(product(d)), *stop_gradient((penalty, x)))
    units = 1 if shaped is None else flatten(shaped)
    point, slope, probe = given / units, slope * units, arbitrary(given)

    def H(d: Array) -> Array:
        return units * product(units * d)

    def prox(penalty: Penalty, v: Array) -> Array:
        own = penalty if shaped is None else penalty.in_units(shaped)
        return real_prox(own, v, step, from_reals(point, x))

    bent, length, reach = *sums(H(probe) ** 2, probe**2), max_abs(point)
    # Where `f` is linear, the step moves `x` by about its length, so that it loses no digits.
    linear = largest_in_scale(jnp.abs(slope)) / jnp.where(reach > 0, reach, 1)
    step = face_step(penalty, jnp.where(bent > 0, jnp.sqrt(bent / length), linear), last_step)
    J = jax.linearize(lambda v: prox(penalty, v), point - step * slope)[1]
    face = FaceSystem(H, J, step)

    def image(model: tuple[Any, Any]) -> Array:
        return prox(model[1], point - step * units * real_gradient(model[0], given, x))

    def inverse(v: Array) -> Array:
        u, flat = _solve_symmetric(face.symmetric, J(v), tol)
        return J(u) - flat

    r = eqx.filter_jvp(image, (model,), (change,))[1]
    if r is None:
        return jax.tree.map(jnp.zeros_like, x)
    solution = jax.lax.custom_linear_solve(
        lambda v: v - J(face.keep(v)),
        r,
        solve=lambda _, r: r + inverse(face.keep(r)),
        transpose_solve=lambda _, r: r + face.keep(inverse(r)),
    )
    return from_reals(solution * units, x)


def _value(model: tuple[Any, Any], x: PyTree) -> Array:
    return (model[0](x) + model[1](x)).astype(real_dtype(x))


class _WithIntercept(Loss):
    """A loss in the working variables, plus what the penalty would make of the intercept's shift.

    That is zero, as the intercept is free, but it has a derivative in the intercept's weight.
    """

    loss: Loss
    penalty: Penalty
    frame: Frame

    def __call__(self, v: PyTree) -> Array:
        plain = replace(self.frame, intercept=None).outward(v)
        intercept = flatten(replace(self.frame, unit=self.frame.intercept).units(v)) > 0

        def intercept_cost(x: PyTree) -> Array:
            own = jnp.where(intercept, flatten(x), jax.lax.stop_gradient(flatten(plain)))
            value = self.penalty(unflatten(own, x))
            return jnp.where(value < jnp.inf, value, 0)

        return self.loss(v) + (intercept_cost(self.frame.outward(v)) - intercept_cost(plain))


@eqx.filter_custom_jvp
def _implicit(
    model: Any, x: PyTree, value: Array, last_step: Array, tol: Array, frame: Any, duals: Any
) -> tuple[PyTree, Array, Any]:
    return x, value, duals


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    (model, _, _, last_step, tol, given, _), change = primals, tangents[0]
    x, value, duals = _implicit(*primals)  # so that higher derivatives see `x` move
    if duals is not None:
        model, change = eqx.filter_jvp(lambda m: on_data(m[0], m[1], x), (model,), (change,))
    given = Frame.of(model[0], model[1], x) if given is None else stop_gradient(given)

    def working(model: tuple[Any, Any]) -> tuple[Loss, Penalty]:
        loss, frame = given.with_matrix(model[0]).applied(model[0])
        if frame.unit is None:
            return model[0], balance_rows(model[1], x)
        loss = loss if frame.intercept is None else _WithIntercept(loss, model[1], frame)
        return loss, balance_rows(model[1].in_units(frame.units(x)), x)

    frame = given.with_matrix(model[0]).applied(model[0])[1]
    own, own_change = eqx.filter_jvp(working, (model,), (change,))
    v = frame.inward(x)
    if duals is None:
        dv, dy = _tangent(own, own_change, v, last_step / frame.step_unit, tol), None
    else:
        dv, dy = saddle_tangent(own, own_change, v, duals, last_step / frame.step_unit)
    dx = replace(frame, level=None).outward(dv)
    return (x, value, duals), (dx, eqx.filter_jvp(_value, (own, v), (own_change, dv))[1], dy)


def _attach_to_lane(problem: Problem, varying: Varying, solution: Solution) -> Solution:
    problem = with_lane(problem, varying)
    model = problem.loss, with_precision(problem.penalty, real_dtype(solution.x))
    tol = jax.lax.stop_gradient(jnp.asarray(problem.options.tol, solution.value.dtype))
    usable, found = value_if_usable(solution) < jnp.inf, (solution.x, solution.value)
    given = model, *found, solution.step_size, tol, problem.frame, solution._duals
    moving = _implicit(*where_usable(usable, given))
    x, value, duals = select(usable, moving, (*found, solution._duals))
    return replace(solution, x=x, value=value, _duals=duals)


@program
def differentiable(problem: Problem, varying: Varying, solution: Solution) -> Solution:
    """A solution or a batch, found with no derivatives, with those of `x` and `value` put back.

    A solve that failed has derivative zero, and in a batch it spoils no other.
    """
    attach = functools.partial(_attach_to_lane, problem)
    return (jax.vmap(attach) if solution.value.ndim else attach)(varying, solution)
