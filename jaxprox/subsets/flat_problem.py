"""Puts a subset problem in the form that the searches expect: one real vector, evenly scaled."""

from collections.abc import Collection
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.trees import flatten, is_complex, is_traced, replace, unflatten
from jaxprox.engine.problem import Problem
from jaxprox.engine.variables.frame import Frame
from jaxprox.engine.variables.working import Working
from jaxprox.losses.base import Loss
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.penalties.sparsity.grouped import GroupL0
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.programs import cold_program

Counting = L0 | GroupL0
SubsetProblem = Problem[Loss, Counting]
PlainProblem = Problem[LeastSquares, L0]


class Flattened(Loss):
    """A loss of a pytree `x`, as a loss of the vector `flatten(x)`."""

    loss: Loss
    like: PyTree

    def __call__(self, v: Array) -> Array:
        return self.loss(unflatten(v, self.like))

    def gradient_scale(self, v: Array) -> Array | None:
        return self.loss.gradient_scale(self.like)

    def for_batch(self, lanes: int, varying: Collection[str]) -> Loss:
        return replace(self, loss=self.loss.for_batch(lanes, varying))


def as_subset_problem(problem: Problem, caller: str) -> SubsetProblem:
    penalty = problem.penalty
    if not isinstance(penalty, Counting):
        raise TypeError(f"{caller} needs L0 or GroupL0, but penalty is {type(penalty).__name__}.")
    if is_complex(problem.x0):
        raise TypeError(f"{caller} needs a real x. Pair real and imaginary parts with GroupL0.")
    if isinstance(penalty, GroupL0) and penalty.groups.padded:
        raise TypeError(f"{caller} needs concrete groups. Build the penalty outside jit.")
    return cast(SubsetProblem, problem)


def is_plain(problem: Problem) -> bool | None:
    """Whether the problem is least squares with `L0` and no ℓ1 term or box. `None` is unknown."""
    loss, penalty = problem.loss, problem.penalty
    if not (isinstance(loss, LeastSquares) and isinstance(penalty, L0) and has_columns(loss)):
        return False
    if penalty.lower is not None or penalty.upper is not None or problem.x0.ndim != 1:
        return False
    if is_traced(penalty.l1):
        return None
    return not any(map(np.any, jax.device_get(jax.tree.leaves(penalty.l1))))


def is_framed(problem: Problem) -> bool:
    """Whether it has columns, which its penalty lets the frame scale. Newton's method refits it."""
    columns = has_columns(problem.loss) and problem.x0.ndim == 1
    return columns and getattr(problem.penalty, "within", None) is None


def as_vector(problem: Problem[Any, Any]) -> SubsetProblem:
    """The same problem, with `x` flattened."""
    loss, x = problem.loss, problem.x0
    loss = loss if has_columns(loss) and x.ndim == 1 else Flattened(loss, x)
    return replace(problem, loss=loss, penalty=problem.penalty.on(x), x0=flatten(x))


@cold_program
def _flat_parts(problem: SubsetProblem) -> tuple[Any, ...]:
    own, frame = Working.of(problem)
    loss = None if frame.unit is None else replace(own.loss, A=None)
    penalty = cast(Counting, own.penalty).on(own.x0)
    return replace(own, loss=loss, penalty=penalty, x0=flatten(own.x0), solver=None), frame


def flatten_problem(problem: SubsetProblem) -> tuple[SubsetProblem, Frame]:
    """A prepared problem in its working variables, as one vector, and the way back."""
    own, frame = _flat_parts(problem)
    # The matrix goes round the program, which would copy it.
    loss = problem.loss if frame.unit is None else replace(own.loss, A=cast(Frame, problem.frame).A)
    if not (has_columns(loss) and problem.x0.ndim == 1):
        loss = Flattened(loss, problem.x0)
    return replace(own, loss=loss, solver=problem.solver), frame
