"""Puts a subset problem in the form that the searches expect: one real vector, evenly scaled."""

from collections.abc import Collection
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox._trees import flatten, is_complex, replace, size, unflatten
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution, Status
from jaxprox.losses.base import Loss
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Matrix
from jaxprox.penalties.grouped import GroupL0
from jaxprox.penalties.l0 import L0
from jaxprox.solvers.base import Stats

Counting = L0 | GroupL0
SubsetProblem = Problem[Loss, Counting]
PlainProblem = Problem[LeastSquares, L0]


class Flattened(Loss):
    """A loss of a pytree `x`, as a loss of the vector `flatten(x)/unit`."""

    loss: Loss
    like: PyTree
    unit: Array

    def __call__(self, v: Array) -> Array:
        return self.loss(unflatten(v * self.unit, self.like))

    def gradient_scale(self, v: Array) -> Array | None:
        if self.loss.gradient_scale(self.like) is None:
            return None
        return jnp.max(jnp.abs(self.value_and_grad(jnp.zeros_like(v))[1]))

    def for_batch(self, lanes: int, varying: Collection[str]) -> Loss:
        return replace(self, loss=self.loss.for_batch(lanes, varying))


class Standard(NamedTuple):
    """The problem in `v`, where `flatten(x) = v·unit`."""

    problem: SubsetProblem
    unit: Array


def as_subset_problem(problem: Problem, caller: str) -> SubsetProblem:
    penalty = problem.penalty
    if not isinstance(penalty, Counting):
        raise TypeError(f"{caller} needs L0 or GroupL0, but penalty is {type(penalty).__name__}.")
    if is_complex(problem.x0):
        raise TypeError(f"{caller} needs a real x. Pair real and imaginary parts with GroupL0.")
    if isinstance(penalty, GroupL0) and penalty.groups.padded:
        raise TypeError(f"{caller} needs concrete groups. Build the penalty outside jit.")
    return cast(SubsetProblem, problem)


@eqx.filter_jit
def standardise(problem: SubsetProblem) -> Standard:
    """Scale each coordinate to a curvature near 1, by a power of two so that nothing is rounded."""
    loss: Any = problem.loss
    x = problem.x0
    penalty = problem.penalty.on(x)
    unit = jnp.ones(size(x), flatten(x).dtype)
    if isinstance(getattr(loss, "operator", None), Matrix) and not getattr(penalty, "within", 0):
        curvature = jax.lax.stop_gradient(
            flatten(loss.hessian_diagonal(jnp.zeros_like(x), peak=True))
        )
        exponent = jnp.round(-0.5 * jnp.log2(jnp.where(curvature > 0, curvature, 1)))
        unit = jnp.ldexp(unit, exponent.astype(jnp.int32))
    if isinstance(penalty, L0):
        bounds = {n: getattr(penalty, n) for n in ("lower", "upper")}
        bounds = {name: edge / unit for name, edge in bounds.items() if edge is not None}
        penalty = replace(penalty, l1=penalty.l1 * unit, l2=penalty.l2 * unit * unit, **bounds)
    if has_columns(loss) and x.ndim == 1:
        loss = replace(loss, A=loss.operator.scaled(unit))
    else:
        loss = Flattened(loss, x, unit)
    return Standard(replace(problem, loss=loss, penalty=penalty, x0=flatten(x) / unit), unit)


@jax.jit
def conclude(solution: Solution, unit: Array, like: PyTree, stats: Stats, full: Array) -> Solution:
    """The solution in the user's coordinates, with the search's work and a full capacity noted."""
    status = jnp.where(solution.converged & full, Status.capacity_full.value, solution.status)
    stats = jax.tree.map(jnp.add, solution.stats, stats)
    return replace(solution, x=unflatten(solution.x * unit, like), status=status, stats=stats)
