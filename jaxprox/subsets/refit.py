"""Minimises the true objective over a few coordinates, while the rest stay where they are."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import gather, matmul, replace, scatter, select
from jaxprox.engine.iteration.loop import run_solver
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Options, Problem
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel, has_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime import linalg
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.newton.support import fitted_on
from jaxprox.solvers.parts.points import rounding
from jaxprox.subsets.flat_problem import SubsetProblem, is_framed
from jaxprox.subsets.items import negligible, ridge, shrinkage_slope

_NEWTON_STEPS, _RIDGE = 12, L0()


class Subspace(Loss):
    """A loss as a function of the coordinates `index`. A linear model keeps only their columns."""

    loss: Any
    base: Array
    index: Array
    columns: Any
    offset: Any
    scale: Array | None = None

    @classmethod
    def of(cls, loss: Any, v: Array, index: Array, image: Array | None = None) -> "Subspace":
        """`image` is the linear model's `Av`, for a caller that has it."""
        if not has_columns(loss):
            return cls(loss, v, index, None, None)
        columns = loss.operator.columns(jnp.minimum(index, len(v) - 1)) * (index < len(v))[None]
        image = loss.operator(v) if image is None else image
        return cls(loss, v, index, columns, image - matmul(columns, gather(v, index)))

    def __call__(self, y: Array) -> Array:
        if self.columns is None:
            return self.loss(scatter(self.base, self.index, y))
        return self.loss.at_image(self._image(y))

    def _image(self, y: Array) -> Array:
        return self.offset + matmul(self.columns, y)

    def hessian(self, y: Array) -> Array:
        if self.columns is None:
            return jax.hessian(self.__call__)(y)
        bent = jax.vmap(self.loss.bend(self._image(y)), 1, 1)(self.columns)
        return matmul(self.columns.T, bent)

    def gradient_scale(self, y: Array) -> Array | None:
        return self.scale


class _Kept(Penalty):
    """What `L0` or `GroupL0` asks of the coordinates `index` once they are paid for."""

    penalty: Any  # an `L0` is already cut down to `index`
    base: Array
    index: Array

    def __call__(self, y: Array) -> Array:
        if isinstance(self.penalty, L0):
            return jnp.sum(self.penalty.shrinkage(y))
        return jnp.sum(self.curvature * y * y) / 2

    @property
    def curvature(self) -> Array:
        if isinstance(self.penalty, L0):
            return ridge(self.penalty, gather(self.base, self.index))
        return gather(ridge(self.penalty, self.base), self.index)

    def prox(self, y: Array, step: Any) -> Array:
        if isinstance(self.penalty, L0):
            return jnp.where(self.index < len(self.base), self.penalty.candidate(y, step)[0], 0)
        return gather(
            self.penalty.candidate(scatter(self.base, self.index, y), step)[0], self.index
        )


def regularised(hessian: Array) -> Array:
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


def _restricted(problem: SubsetProblem, v: Array, index: Array) -> tuple[Subspace, _Kept]:
    penalty = problem.penalty
    if isinstance(penalty, L0):
        penalty = penalty.at(jnp.minimum(index, len(v) - 1))
    return Subspace.of(problem.loss, v, index), _Kept(penalty, v, index)


def support_residual(problem: SubsetProblem, v: Array, index: Array) -> Array:
    """The size of the proximal gradient on the coordinates `index`."""
    (loss, kept), y = _restricted(problem, v, index), gather(v, index)
    curvature = jnp.max(jnp.abs(loss.hessian(y)))
    step = 1 / jnp.where(curvature > 0, curvature, 1)
    return jnp.max(jnp.abs(y - kept.prox(y - step * loss.value_and_grad(y)[1], step))) / step


def refit(
    problem: SubsetProblem, v: Array, index: Array, max_steps: int, wanted: Any = None
) -> tuple[Array, Array]:
    """`v`, optimised over `index`, and its objective. It may give up on a fit above `wanted`."""
    if not is_framed(problem):
        v = _by_any_means(problem, v, index, max_steps)
        return v, objective(problem, v)
    loss, penalty = cast(LinearModel, problem.loss), problem.penalty
    size = jnp.minimum(loss.gradient_scale(v), jnp.sqrt(loss.size_of(loss(jnp.zeros_like(v)))))
    target = 0.1 * Stationarity.tolerances[8 * v.dtype.itemsize] * size
    terms = penalty if isinstance(penalty, L0) else replace(_RIDGE.on(v), l2=ridge(penalty, v) / 2)
    v, smooth = fitted_on(loss, terms, v, index, target, wanted)
    value = smooth + penalty(v)
    return v, jnp.where(jnp.isnan(value), jnp.inf, value)


def _by_any_means(problem: SubsetProblem, v: Array, index: Array, max_steps: int) -> Array:
    """Damped Newton steps deal with correlated columns, and NPG then settles kinks and sets."""
    loss, kept = _restricted(problem, v, index)
    lengths = jnp.array([1, 0.5, 0.2, 0.03], v.dtype)

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        y, value, count, _ = carry
        slope = loss.value_and_grad(y)[1] + (
            shrinkage_slope(kept.penalty, y) if isinstance(kept.penalty, L0) else kept.curvature * y
        )
        hessian = regularised(loss.hessian(y) + jnp.diag(kept.curvature))
        direction = linalg.solve(hessian, slope)
        trials = jax.vmap(lambda length: kept.prox(y - length * direction, 0.0))(lengths)
        values = jax.vmap(lambda z: loss(z) + kept(z))(trials)
        best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        gains = values[best] < value - rounding(value)
        return *select(gains, (trials[best], values[best]), (y, value)), count + 1, gains

    y = kept.prox(gather(v, index), 0.0)
    start = (y, loss(y) + kept(y), jnp.array(0), jnp.array(True))
    y = jax.lax.while_loop(lambda c: c[3] & (c[2] < _NEWTON_STEPS), newton, start)[0]
    loss = replace(loss, scale=problem.loss.gradient_scale(v))
    options = Options(Stationarity(), 0, Stationarity.tolerances[8 * v.dtype.itemsize], max_steps)
    return scatter(v, index, run_solver(Problem(loss, kept, y, NPG(), options), checked=False).x)
