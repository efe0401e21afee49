"""Derivatives of a solution, by the implicit function theorem on the proximal fixed point.

The change in the parameters gives the `r` of the Newton system in `face.py`, which is solved in
the working variables. No iterate of the solver is stored or looked at.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import (
    Linear,
    arbitrary,
    epsilon,
    flatten,
    from_reals,
    real_dtype,
    replace,
    stop_gradient,
    take,
    to_reals,
    unflatten,
    with_precision,
)
from jaxprox.engine.batching.axes import Varying, with_lane
from jaxprox.engine.derivatives.saddle import saddle_tangent
from jaxprox.engine.iteration.face import Face, face_step, real_gradient, real_prox
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.splitting.terms import on_data


def _solve_symmetric(apply: Linear, rhs: Array, tol: Array) -> Array:
    """By conjugate gradients or, if they fail on a singular system, by least squares."""
    import lineax as lx  # slow to import, and only derivatives need it

    finest, limit = epsilon(rhs) ** 0.75, 4 * len(rhs) + 100
    tol = jnp.clip(tol, finest, 1e-5)  # no finer than the solution itself
    scale = jnp.max(jnp.abs(rhs))
    rhs = rhs / jnp.where(scale > 0, scale, 1)
    quick, _ = jax.scipy.sparse.linalg.cg(apply, rhs, tol=tol, maxiter=limit)
    solved = jnp.linalg.norm(apply(quick) - rhs) <= jnp.maximum(
        finest**0.6, 10 * tol
    ) * jnp.linalg.norm(rhs)
    operator = lx.FunctionLinearOperator(apply, jax.eval_shape(lambda: rhs), lx.symmetric_tag)
    solver = lx.LSMR(rtol=finest, atol=finest, max_steps=4 * limit, conlim=1 / finest)
    arrays, code = eqx.partition(operator, eqx.is_array)

    @jax.custom_batching.sequential_vmap  # so that only the lanes that need it pay
    def rescued(arrays: Any, rhs: Array, quick: Array, solved: Array) -> Array:
        def careful() -> Array:
            return lx.linear_solve(eqx.combine(arrays, code), rhs, solver, throw=False).value

        return jax.lax.cond(solved, lambda: quick, careful)

    return scale * rescued(arrays, rhs, quick, solved)


def _tangent(
    model: tuple[Any, Any], change: Any, x: PyTree, last_step: Array, tol: Array
) -> PyTree:
    """The change in `x` for a `change` in the loss and the penalty."""
    (loss, penalty), point = model, to_reals(x)
    slope, H = jax.linearize(lambda v: real_gradient(loss, v, x), point)
    probe = arbitrary(point)
    step = face_step(penalty, jnp.linalg.norm(H(probe)) / jnp.linalg.norm(probe), last_step)
    J = jax.linearize(lambda v: real_prox(penalty, v, step, x), point - step * slope)[1]
    face = Face(H, J, step)

    def image(model: tuple[Any, Any]) -> Array:
        return real_prox(model[1], point - step * real_gradient(model[0], point, x), step, x)

    def inverse(v: Array) -> Array:
        return J(_solve_symmetric(face.symmetric, J(v), tol))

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


class _Anchored(Loss):
    """A loss in the working variables, plus what the penalty would make of the anchor's shift.

    That is zero, as the anchor is free, but it has a derivative in the anchor's weight.
    """

    loss: Loss
    penalty: Penalty
    frame: Frame

    def __call__(self, v: PyTree) -> Array:
        plain = replace(self.frame, anchor=None).outward(v)
        anchor = flatten(replace(self.frame, unit=self.frame.anchor).units(v)) > 0

        def penalised(x: PyTree) -> Array:
            own = jnp.where(anchor, flatten(x), jax.lax.stop_gradient(flatten(plain)))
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

    def working(model: tuple[Any, Any]) -> tuple[Loss, Penalty]:
        loss, frame = given.with_matrix(model[0]).applied(model[0])
        if frame.unit is None:
            return model
        loss = loss if frame.anchor is None else _Anchored(loss, model[1], frame)
        return loss, model[1].in_units(frame.units(x))

    frame = given.with_matrix(model[0]).applied(model[0])[1]
    own, own_change = eqx.filter_jvp(working, (model,), (change,))
    v = frame.inward(x)
    if duals is None:
        dv = _tangent(own, own_change, v, last_step / frame.step_unit, tol)
    else:
        dv = saddle_tangent(own, own_change, v, duals, last_step / frame.step_unit)
    dx = replace(frame, level=None).outward(dv)
    return (x, value), (dx, eqx.filter_jvp(_value, (own, v), (own_change, dv))[1])


def differentiable(problem: Problem, solution: Solution) -> Solution:
    """`solution`, found with no derivatives, with those of `x` and `value` put back."""
    model = problem.loss, with_precision(problem.penalty, real_dtype(solution.x))
    tol = jax.lax.stop_gradient(jnp.asarray(problem.options.tol, solution.value.dtype))
    found = solution.x, solution.value, solution.step_size
    x, value = _implicit(model, *found, tol, problem.frame, solution._duals)
    return replace(solution, x=x, value=value)


def differentiable_batch(problem: Problem, varying: Varying, solutions: Solution) -> Solution:
    """The same for each lane. A failed lane has derivative zero, and spoils no other."""
    usable = solutions._rank < jnp.inf
    # Even times zero a NaN would spread, so a failed lane computes a good lane's derivative.
    source = jnp.where(usable, jnp.arange(len(usable)), jnp.argmax(usable))
    lanes = take((varying, solutions), source)
    moving = jax.vmap(lambda lane, sol: differentiable(with_lane(problem, lane), sol))(*lanes)

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(usable.reshape(-1, *(1,) * (new.ndim - 1)), new, old)

    x, value = jax.tree.map(choose, (moving.x, moving.value), (solutions.x, solutions.value))
    return replace(solutions, x=x, value=value)
