"""The nonsmooth part `h` of the objective."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox._component import Component, Spec, enforce, parameters
from jaxprox._inputs import as_variable, canonical
from jaxprox._spread import BATCH_HINT, spread
from jaxprox._trees import (
    flatten,
    is_complex,
    is_traced,
    real_dtype,
    replace,
    unflatten,
    with_precision,
)

Pieces = list[tuple[Any, Any]]
"""For each quadratic piece of a separable term, its `(a, b)` in `a|x| + ½bx² + constant`."""


class Penalty(Component):
    """Base class of penalties and sets. A subclass defines `__call__` and `prox`."""

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Array:
        """The value `h(x)`: a real scalar, and infinity where `x` is not allowed."""

    @abc.abstractmethod
    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        """A minimiser `z` of `h(z) + ‖z − x‖²/(2·step)`."""

    @property
    def convex(self) -> bool:
        """Whether `h` is known to be convex."""
        return False

    @property
    def separable(self) -> bool:
        """Whether `h` is a sum over coordinates. Then `step` may differ by coordinate."""
        return False

    @property
    def is_set(self) -> bool:
        return False

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        """The branch of the prox that `solution` lies on, for derivatives."""
        return self.prox(x, step)


class FlatPenalty(Penalty):
    """A penalty written for one flat vector. This class adapts pytrees and parameters to it."""

    _real_only: ClassVar[bool] = False

    @abc.abstractmethod
    def _value(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def _prox(self, v: Array, step: Array) -> Array: ...

    def __call__(self, x: PyTree) -> Array:
        return _value(canonical(self), as_variable(x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        x = as_variable(x)
        if not is_traced(x):
            enforce(self, x)
            steps = [] if is_traced(step) else jax.device_get(jax.tree.leaves(step))
            if not all(np.min(one) >= 0 for one in steps):
                raise ValueError(f"step must be non-negative, but is {step}.")
        return _prox(canonical(self), x, as_variable(step, "step"))

    def on(self, x: PyTree, groups: int | None = None) -> Self:
        """A copy whose parameters are scalars or flat vectors, in the precision of `x`.

        `groups` is the number of groups that it applies to, if it is applied group by group.
        """
        owner = type(self).__name__
        if self._real_only and is_complex(x):
            raise TypeError(f"{owner} orders its coordinates, so x must be real, not complex.")
        fields = {
            name: self._line_up(value, spec, x, groups, f"{owner}: {name}")
            for name, spec, value in parameters(self)
        }
        return replace(self, **fields)

    def _line_up(self, value: Any, spec: Spec, x: PyTree, groups: int | None, name: str) -> Any:
        if spec.per == "coordinate":
            value = spread(value, x, name)
        elif spec.per is not None:
            value, by_group = jnp.asarray(value), spec.per == "group" and groups is not None
            if value.ndim and not (by_group and value.shape == (groups,)):
                each = f" or one for each of the {groups} groups" if by_group else ""
                raise ValueError(
                    f"{name} must be one number{each}, but has shape {value.shape}.{BATCH_HINT}"
                )
        if is_complex(value) and not is_complex(x):
            raise TypeError(f"{name} is complex, so x must be complex too.")
        return jnp.asarray(value, int) if spec.whole else with_precision(value, real_dtype(x))

    def _least_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        flat: Any = replace(self, lam=1.0).on(gradient)
        lams = flat.entry_lams(flatten(gradient), flatten(steps))
        weights = 1 if flat.weights is None else jnp.where(flat.weights > 0, flat.weights, jnp.inf)
        return jnp.max(lams / weights)

    def at(self, index: Array) -> Self:
        """After `on`: the penalty on the coordinates `index` alone."""
        fields = {
            name: value[index]
            for name, spec, value in parameters(self)
            if spec.per == "coordinate" and value.ndim
        }
        return replace(self, **fields)


@eqx.filter_jit
def _value(penalty: FlatPenalty, x: PyTree) -> Array:
    return penalty.on(x)._value(flatten(x))


@eqx.filter_jit
def _prox(penalty: FlatPenalty, x: PyTree, step: PyTree) -> PyTree:
    step = with_precision(spread(step, x, "step"), real_dtype(x))
    if step.ndim and not penalty.separable:
        raise ValueError(f"step must be one number, as {type(penalty).__name__} is not separable.")
    return unflatten(penalty.on(x)._prox(flatten(x), step), x)


def weighted(parameter: Array, weights: Array | None) -> Array:
    return parameter if weights is None else parameter * weights


def magnitude(v: Array) -> Array:
    """`|v|`, with every derivative finite at zero."""
    if not is_complex(v):
        return jnp.abs(v)
    return jnp.where(v == 0, 0, jnp.abs(jnp.where(v == 0, 1, v)))


def with_magnitude(v: Array, size: Array) -> Array:
    """The number with the sign or phase of `v` and absolute value `size`."""
    if not is_complex(v):
        return jnp.where(v < 0, 0 - size, size)
    nonzero = jnp.where(v == 0, 1, v)
    return nonzero * (size / jnp.abs(nonzero))


def shrink(size: Array, threshold: Array) -> Array:
    """`max(size − threshold, 0)`, with derivative 0 at the kink unless the threshold is 0."""
    return jnp.where((size <= threshold) & (threshold > 0), 0, size - threshold)


def soft_threshold(v: Array, threshold: Array) -> Array:
    shrunk = with_magnitude(v, shrink(magnitude(v), threshold))
    return jnp.where(threshold == 0, v, shrunk) if is_complex(v) else shrunk
