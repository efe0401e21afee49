"""Penalties and sets made from a user's functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.inputs import as_variable
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import real_dtype, replace
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs


def _as_function(function: Any, name: str) -> Function:
    if not callable(function):
        raise TypeError(f"{name} must be a function, but is a {type(function).__name__}.")
    return Function.of(function)


def _like(z: PyTree, x: PyTree, name: str) -> PyTree:
    got, wanted = (jax.tree.map(jnp.shape, tree) for tree in (z, x))
    if got != wanted:
        raise ValueError(f"{name} must return the shape of x, {wanted}, but returned {got}.")
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), z, x)


class CustomPenalty(Penalty):
    """A penalty from two JAX functions.

    Args:
        value: `value(x)` is `h(x)`.
        prox: `prox(x, step)` minimises `h(z) + ‖z − x‖²/(2·step)`, for a scalar `step`.
        convex: Whether `h` is convex.
    """

    value: Function
    proximal_map: Function
    is_convex: bool = eqx.field(static=True)

    def __init__(
        self, value: Callable[[Any], Any], prox: Callable[[Any, Any], Any], *, convex: bool = False
    ) -> None:
        self.value, self.proximal_map = _as_function(value, "value"), _as_function(prox, "prox")
        self.is_convex = convex

    def __call__(self, x: PyTree) -> Array:
        x = as_variable(x)
        value = jnp.asarray(self.value(x), real_dtype(x))
        if value.ndim:
            raise ValueError(f"value must return one scalar, but returned shape {value.shape}.")
        return value

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        x = as_variable(x)
        return _like(self.proximal_map(x, jnp.asarray(step, real_dtype(x))), x, "prox")

    def hoisted(self, x: PyTree) -> "CustomPenalty":
        prox = self.proximal_map.hoisted(x, jnp.ones((), real_dtype(x)))
        return replace(self, value=self.value.hoisted(x), proximal_map=prox)

    @property
    def convex(self) -> bool:
        return self.is_convex


class CustomSet(Penalty):
    """A closed set from its projection, a JAX function `project(x)`.

    A point counts as inside if the projection moves it by less than `√eps` of its size.
    """

    project: Function
    is_convex: bool = eqx.field(static=True)

    def __init__(self, project: Callable[[Any], Any], *, convex: bool = False) -> None:
        self.project, self.is_convex = _as_function(project, "project"), convex

    def __call__(self, x: PyTree) -> Array:
        x = as_variable(x)
        inside = max_abs(otu.tree_sub(self.prox(x), x)) <= half_digits(x) * max_abs(x)
        return jnp.where(inside, 0, jnp.inf).astype(real_dtype(x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        x = as_variable(x)
        return _like(self.project(x), x, "project")

    @property
    def convex(self) -> bool:
        return self.is_convex

    is_set = True
