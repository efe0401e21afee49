"""Derivatives of a solution, by the implicit function theorem on the proximal fixed point.

At a solution `x = P(x − a·g(x))`, with `P` the prox. Let `J` be the Jacobian of `P`, `H` the
Hessian of the loss, and `r` the change in the right-hand side that the parameters cause. Then

    (I − J + aJH)·dx = r.

`J` is symmetric, so `dx = r + Ju` turns this into the symmetric system

    (J − J² + aJHJ)·u = J(r − aHr),

which is semidefinite at a local minimum. No iterate of the solver is stored or looked at.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, PyTree

from jaxprox._trees import (
    Linear,
    arbitrary,
    epsilon,
    from_reals,
    real_dtype,
    replace,
    take,
    to_reals,
    with_precision,
)
from jaxprox.engine.axes import Varying, with_lane
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution


def _solve_symmetric(apply: Linear, rhs: Array, tol: Array) -> Array:
    """By conjugate gradients or, if they fail on a singular system, by least squares."""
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
    point, fixed = to_reals(x), jax.lax.stop_gradient(x)

    def gradient(loss: Any, v: Array) -> Array:
        return to_reals(loss.value_and_grad(from_reals(v, x))[1])

    def prox(penalty: Any, v: Array) -> Array:
        return to_reals(penalty.local_prox(from_reals(v, x), step, fixed))

    loss, penalty = model
    slope, H = jax.linearize(lambda v: gradient(loss, v), point)
    # A step near `1/L` conditions the system. A nonconvex prox may not fix `x` at a longer step
    # than the solver's last.
    probe = arbitrary(point)
    step = jnp.linalg.norm(probe) / jnp.linalg.norm(H(probe))
    step = jnp.where(step < jnp.inf, step, jnp.where(last_step < jnp.inf, last_step, 1))
    step = jax.lax.stop_gradient(step if penalty.convex else jnp.minimum(step, last_step))
    J = jax.linearize(lambda v: prox(penalty, v), point - step * slope)[1]

    def image(model: tuple[Any, Any]) -> Array:
        return prox(model[1], point - step * gradient(model[0], point))

    def keep(v: Array) -> Array:
        return v - step * H(v)

    def inverse(v: Array) -> Array:
        return J(_solve_symmetric(lambda u: J(u - keep(J(u))), J(v), tol))

    r = eqx.filter_jvp(image, (model,), (change,))[1]
    if r is None:
        return jax.tree.map(jnp.zeros_like, x)
    solution = jax.lax.custom_linear_solve(
        lambda v: v - J(keep(v)),
        r,
        solve=lambda _, r: r + inverse(keep(r)),
        transpose_solve=lambda _, r: r + keep(inverse(r)),
    )
    return from_reals(solution, x)


def _value(model: tuple[Any, Any], x: PyTree) -> Array:
    return (model[0](x) + model[1](x)).astype(real_dtype(x))


@eqx.filter_custom_jvp
def _implicit(
    model: Any, x: PyTree, value: Array, last_step: Array, tol: Array
) -> tuple[PyTree, Array]:
    return x, value


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any) -> Any:
    model, change = primals[0], tangents[0]
    x, value = _implicit(*primals)  # so that higher derivatives see `x` move
    dx = _tangent(model, change, x, *primals[3:])
    return (x, value), (dx, eqx.filter_jvp(_value, (model, x), (change, dx))[1])


def differentiable(problem: Problem, solution: Solution) -> Solution:
    """`solution`, found with no derivatives, with those of `x` and `value` put back."""
    model = problem.loss, with_precision(problem.penalty, real_dtype(solution.x))
    tol = jax.lax.stop_gradient(jnp.asarray(problem.options.tol, solution.value.dtype))
    x, value = _implicit(model, solution.x, solution.value, solution.step_size, tol)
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
