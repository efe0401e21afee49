"""Minimises the true objective over a few coordinates, while the rest stay where they are."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import gather, replace, scatter
from jaxprox.engine.iteration.loop import run_solver
from jaxprox.engine.iteration.stopping import Stationarity, default_tol
from jaxprox.engine.problem import Options, Problem
from jaxprox.losses.restricted import Restricted
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.newton.working_set import fit_support
from jaxprox.subsets.flat_problem import Counting, SubsetProblem, is_framed
from jaxprox.subsets.items import negligible, ridge

_RIDGE = L0()


class _Kept(Penalty):
    """What `L0` or `GroupL0` asks of the coordinates `index` of `base`, once they are paid for."""

    penalty: Counting
    base: Array
    index: Array

    def __call__(self, y: Array) -> Array:
        whole = scatter(self.base, self.index, y)
        return jnp.sum(gather(self.penalty.shrinkage(whole), self.index))

    def prox(self, y: Array, step: Any) -> Array:
        whole = scatter(self.base, self.index, y)
        return gather(self.penalty.candidate(whole, step)[0], self.index)


def add_damping(hessian: Array) -> Array:
    """The matrix with enough added to its diagonal to be solved: 1 where that is zero."""
    diagonal = jnp.abs(jnp.diagonal(hessian, axis1=-2, axis2=-1))
    extra = jnp.where(diagonal > 0, negligible(hessian) * diagonal, 1)
    return hessian + extra[..., None] * jnp.broadcast_to(
        jnp.eye(extra.shape[-1], dtype=extra.dtype), hessian.shape
    )


def objective(problem: SubsetProblem, v: Array) -> Array:
    """`F(v)`, with infinity in place of NaN."""
    value = problem.loss(v) + problem.penalty(v)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def support_residual(problem: SubsetProblem, v: Array, index: Array) -> Array:
    """The size of the proximal gradient on the coordinates `index`."""
    loss, kept = Restricted.of(problem.loss, v, index), _Kept(problem.penalty, v, index)
    y = gather(v, index)
    curvature = jnp.max(jnp.abs(loss.hessian(y)))
    step = 1 / jnp.where(curvature > 0, curvature, 1)
    return jnp.max(jnp.abs(y - kept.prox(y - step * loss.value_and_grad(y)[1], step))) / step


def _terms_for_newton(penalty: Counting, v: Array) -> L0:
    """The ridge, the ℓ1 term and the box of each coordinate, which Newton's method can take."""
    if isinstance(penalty, L0):
        return penalty
    box = {name: getattr(penalty.within, name, None) for name in ("lower", "upper")}
    return replace(_RIDGE.on(v), l2=ridge(penalty, v) / 2, **box)


def refit(
    problem: SubsetProblem, v: Array, index: Array, max_steps: int, wanted: Any = None
) -> tuple[Array, Array]:
    """`v`, optimised over `index`, and its objective. It may give up on a fit above `wanted`.

    Newton's method does it. A loss with no columns may be nonconvex, and a group's set may be no
    box, so those then get up to `max_steps` of NPG from the better of that fit and `v`.
    """
    loss, penalty = problem.loss, problem.penalty
    part, scale = Restricted.of(loss, v, index), loss.gradient_scale(v)
    size = 0 if scale is None else jnp.fmin(scale, jnp.sqrt(loss.size_of(loss(jnp.zeros_like(v)))))
    terms = _terms_for_newton(penalty, v)
    fit, smooth = fit_support(part, terms, v, index, 0.1 * default_tol(v) * size, wanted)
    if is_framed(problem):
        value = smooth + penalty(fit)
        return fit, jnp.where(jnp.isnan(value), jnp.inf, value)
    kept, options = _Kept(penalty, v, index), Options(Stationarity(), 0, default_tol(v), max_steps)
    starts = jax.vmap(lambda u: kept.prox(gather(u, index), 0.0))(jnp.stack([v, fit]))
    values = jax.vmap(lambda y: part(y) + kept(y))(starts)
    start = jnp.where(values[1] < values[0], starts[1], starts[0])
    on_support = Problem(replace(part, scale=scale), kept, start, NPG(), options)
    v = scatter(v, index, run_solver(on_support, checked=False).x)
    return v, objective(problem, v)
