"""Derivatives of a solution, by the implicit function theorem on the proximal fixed point.

The change in the parameters gives the `r` of the Newton system in `face.py`, which is solved in
the working variables. No iterate of the solver is stored or looked at.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.krylov import conjugate_gradients, is_sound, least_squares
from jaxprox.core.trees import (
    Linear,
    arbitrary,
    epsilon,
    flatten,
    from_reals,
    max_abs,
    real_dtype,
    replace,
    select,
    stop_gradient,
    to_reals,
    unflatten,
    with_precision,
)
from jaxprox.engine.batching.axes import Varying, with_lane
from jaxprox.engine.derivatives.saddle import saddle_tangent
from jaxprox.engine.iteration.face import FaceSystem, face_step, real_gradient, real_prox
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.barrier import Shrunk, barrier_units
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.rare import rarely
from jaxprox.runtime.usable import where_usable
from jaxprox.solvers.splitting.terms import balanced, on_data


def _solve_symmetric(apply: Linear, rhs: Array, tol: Array) -> tuple[Array, Array]:
    """The least-squares solution, and the part of `rhs` that lies in the null space.

    Conjugate gradients go first, since that part is nearly always zero.
    """
    finest, limit = epsilon(rhs) ** 0.75, 4 * len(rhs) + 100
    tol, scale = jnp.clip(tol, finest, 1e-5), max_abs(rhs)  # no finer than the solution itself
    rhs, apply = rhs / jnp.where(scale > 0, scale, 1), jax.jit(apply)
    goal, loose = tol * jnp.linalg.norm(rhs), jnp.maximum(finest**0.6, 10 * tol)
    quick = conjugate_gradients(
        apply, rhs, lambda now: (jnp.linalg.norm(now.left) > goal) & (now.steps < limit)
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
    (loss, penalty), point = model, to_reals(x)
    slope, H = jax.linearize(lambda v: real_gradient(loss, v, x), point)
    probe = arbitrary(point)
    curvature, reach = jnp.linalg.norm(H(probe)) / jnp.linalg.norm(probe), max_abs(point)
    # Where `f` is linear, the step moves `x` by about its length, so that it loses no digits.
    linear = jnp.where(max_abs(slope) > 0, max_abs(slope) / jnp.where(reach > 0, reach, 1), 1)
    step = face_step(penalty, jnp.where(curvature > 0, curvature, linear), last_step)
    J = jax.linearize(lambda v: real_prox(penalty, v, step, x), point - step * slope)[1]
    face = FaceSystem(H, J, step)

    def image(model: tuple[Any, Any]) -> Array:
        return real_prox(model[1], point - step * real_gradient(model[0], point, x), step, x)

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
    return from_reals(solution, x)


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

        def penalised(x: PyTree) -> Array:
            own = jnp.where(intercept, flatten(x), jax.lax.stop_gradient(flatten(plain)))
            value = self.penalty(unflatten(own, x))
            return jnp.where(value < jnp.inf, value, 0)

        return self.loss(v) + (penalised(self.frame.outward(v)) - penalised(plain))


@eqx.filter_custom_jvp
def _implicit(
    model: Any, x: PyTree, value: Array, last_step: Array, tol: Array, frame: Any, duals: Any
) -> tuple[PyTree, Array]:
    return x, value


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    (model, _, _, last_step, tol, given, duals), change = primals, tangents[0]
    x, value = _implicit(*primals)  # so that higher derivatives see `x` move
    if duals is not None:
        model, change = eqx.filter_jvp(lambda m: on_data(m[0], m[1], x), (model,), (change,))
    given = Frame.of(model[0], model[1], x) if given is None else stop_gradient(given)

    units = None if duals is not None else barrier_units(model[0], model[1], x)

    def working(model: tuple[Any, Any]) -> tuple[Loss, Penalty]:
        loss, frame = given.with_matrix(model[0]).applied(model[0])
        if units is not None:
            return Shrunk(model[0], units), model[1].in_units(units)
        if frame.unit is None:
            return model[0], balanced(model[1], x)
        loss = loss if frame.intercept is None else _WithIntercept(loss, model[1], frame)
        return loss, balanced(model[1].in_units(frame.units(x)), x)

    frame = given.with_matrix(model[0]).applied(model[0])[1]
    own, own_change = eqx.filter_jvp(working, (model,), (change,))
    v = frame.inward(x) if units is None else x / units
    if duals is None:
        dv = _tangent(own, own_change, v, last_step / frame.step_unit, tol)
    else:
        dv = saddle_tangent(own, own_change, v, duals, last_step / frame.step_unit)
    dx = replace(frame, level=None).outward(dv) if units is None else dv * units
    return (x, value), (dx, eqx.filter_jvp(_value, (own, v), (own_change, dv))[1])


def differentiable(problem: Problem, solution: Solution) -> Solution:
    """`solution`, found with no derivatives, with those of `x` and `value` put back.

    A solve that failed has derivative zero, and in a batch it spoils no other.
    """
    model = problem.loss, with_precision(problem.penalty, real_dtype(solution.x))
    tol = jax.lax.stop_gradient(jnp.asarray(problem.options.tol, solution.value.dtype))
    usable, found = solution._rank < jnp.inf, (solution.x, solution.value)
    given = model, *found, solution.step_size, tol, problem.frame, solution._duals
    x, value = select(usable, _implicit(*where_usable(usable, given)), found)
    return replace(solution, x=x, value=value)


def differentiable_batch(problem: Problem, varying: Varying, solutions: Solution) -> Solution:
    """The same for each lane."""
    return jax.vmap(lambda own, sol: differentiable(with_lane(problem, own), sol))(
        varying, solutions
    )
