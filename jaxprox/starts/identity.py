"""Tells whether a checkpoint is of this run, by numbers and not by the text of a program.

Another JAX prints a program differently, and another BLAS rounds the user's data differently, yet
the problem is the same. So a run is known by its settings, which must be equal, and by a signature,
which must agree within rounding: a projection of each array, and the values at a few fixed points.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.closure import Function
from jaxprox.core.component import Component, fields_of
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import epsilon, real_dtype, take, to_reals
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.runtime.programs import cold_program

POINTS = 4  # starts that are probed: two problems that agree at these and beside them are one
_ROUNDINGS = 64  # how many times ε two results may differ by, of the size of their terms


class Identity(NamedTuple):
    """`signature` has two rows: some numbers, and how far rounding may move each."""

    settings: list[str]
    signature: np.ndarray

    @classmethod
    def of(cls, problem: Problem, starts: PyTree, arrays: PyTree, *settings: Any) -> "Identity":
        """`starts` are the first `POINTS`, and `arrays` and `settings` all else that defines it."""
        parts = list(_parts((problem.loss, problem.penalty, problem.solver, problem.options)))
        arrays = [*filter(eqx.is_array, parts), *jax.tree.leaves((starts, arrays))]
        words = [repr(part) for part in [*parts, *settings] if not eqx.is_array(part)]
        eps, rng = epsilon(problem.x0), np.random.RandomState(0)  # whose stream never changes

        def with_neighbours(x: Any) -> np.ndarray:  # as all the starts may be one point, such as 0
            moved = x + rng.uniform(size=x.shape) * np.where(x == 0, 1, abs(x)) / 4
            return np.concatenate([x, moved.astype(x.dtype)])

        values = _probe(problem, jax.tree.map(with_neighbours, jax.device_get(starts)))
        columns = [*map(_projection, arrays), *map(_with_sizes, values)]
        signature = np.hstack(columns) * [[1], [_ROUNDINGS * eps]]
        return cls([*words, *(f"{array.shape}" for array in arrays)], signature)

    def matches(self, other: "Identity") -> bool:
        same_form = (
            self.settings == other.settings and self.signature.shape == other.signature.shape
        )
        return same_form and _agree(other.signature[0], *self.signature)


def _agree(found: Any, expected: Any, slack: Any) -> bool:
    return bool(np.all(np.isclose(found, expected, rtol=0, atol=slack, equal_nan=True)))


def _parts(tree: PyTree) -> Iterator[Any]:
    """The class names, plain settings and arrays of the components. Functions are left out."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Component | Function)):
        if isinstance(node, Component):
            yield type(node).__name__
            yield from _parts(list(fields_of(node).values()))
        elif eqx.is_array(node) or isinstance(node, str | int | float):
            yield node


def _projection(array: Any) -> np.ndarray:
    """For each column, its product with a fixed vector, and its norm."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.atleast_1d(array)
    table = array.reshape(len(array), np.prod(array.shape[1:], dtype=int))
    table = np.hstack([table.real, table.imag]) if np.iscomplexobj(table) else table
    is_rounded = table.dtype.kind not in "biu"
    table = np.nan_to_num(table.astype(float), nan=3, posinf=2, neginf=-2)
    weights = np.cos(np.arange(len(table), dtype=float) ** 2)
    norms = np.hypot.reduce(table, initial=0)
    # Whole numbers are exact, and only this product rounds them.
    return np.stack([weights @ table, norms if is_rounded else norms * np.finfo(np.float32).eps])


def _with_sizes(values: Any) -> np.ndarray:
    """The values, and the size of their terms. One that is small by cancelling gets the median."""
    values = np.asarray(values, float).ravel()
    sizes = np.where(np.isfinite(values), abs(values), 0)
    return np.stack([values, sizes + np.median(sizes)])


@cold_program
def _probe(problem: Problem, points: PyTree) -> tuple[Any, ...]:
    """At each point the loss and the penalty, and a prox that a user wrote."""
    loss, penalty = problem.loss, problem.penalty
    nodes = jax.tree.leaves(penalty, is_leaf=lambda node: isinstance(node, Function))
    has_own_prox = penalty.has_prox and any(isinstance(node, Function) for node in nodes)

    def probe(x: PyTree) -> tuple[Any, ...]:
        prox = [to_reals(penalty.prox(x, real_dtype(x).type(1)))] if has_own_prox else []
        return loss(x), penalty(x), *prox

    return jax.lax.map(probe, points)


def has_these_values(problem: Problem, solutions: Solution) -> bool:
    """Whether the first solutions that converged have their stored values in this problem.

    A sum with no prox is met only to `tol`, so its value may be infinite here, and tells nothing.
    """
    some = take(solutions, np.flatnonzero(solutions.converged)[: 2 * POINTS])
    if not len(some) or not problem.penalty.has_prox:
        return True
    losses, penalties = _probe(problem, some.x)[:2]
    at_start = _probe(problem, jax.tree.map(lambda a, b: np.resize(a, b.shape), problem.x0, some.x))
    # An exact fit leaves only rounding, which goes with the value at the start.
    floor = half_digits(some.x) * np.nan_to_num(np.abs(at_start[0]), posinf=0)
    size = np.abs(losses) + np.nan_to_num(np.abs(penalties), posinf=0) + floor
    return _agree(np.add(losses, penalties), some.value, half_digits(some.x) * size)
