"""Total variation along one axis."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter, static
from jaxprox.core.trees import flatten
from jaxprox.penalties.base import as_mask, times_weights
from jaxprox.penalties.structured.shaped import Shaped
from jaxprox.penalties.structured.taut_string import taut_string


class TotalVariation(Shaped):
    """`λ·Σ wᵢ|xᵢ₊₁ − xᵢ|`, with an exact prox.

    Args:
        lam: `λ`.
        axis: For an array with several axes, the one that the differences run along. For an
            image, add one penalty for each axis.
        weights: One for each difference along that axis.
    """

    lam: Parameter = parameter(1.0, at_least=0)
    axis: int | None = static(default=None, kw_only=True)
    weights: Parameter = parameter(None, kw_only=True, per=None, rank=1, at_least=0)

    _real_only: ClassVar[bool] = True

    def _misfit(self, shape: tuple[int, ...]) -> str | None:
        if self.axis is None and len(shape) != 1:
            return "a vector, or axis="
        if not -len(shape) <= (axis := self.axis or 0) < len(shape):
            return f"an axis {axis}"
        if self.weights is not None and jnp.shape(self.weights) != (shape[axis] - 1,):
            return f"{jnp.size(self.weights) + 1} entries for its weights"
        return None

    def _lines(self, v: Array) -> Array:
        moved = jnp.moveaxis(v.reshape(self._shape), self.axis or 0, -1)
        return moved.reshape(-1, moved.shape[-1])

    def _value(self, v: Array) -> Array:
        jumps = jnp.sum(jnp.abs(jnp.diff(self._lines(v))), axis=0)
        return jnp.sum(times_weights(self.lam, self.weights) * jumps)

    def _prox(self, v: Array, step: Array) -> Array:
        width, axis = step * times_weights(self.lam, self.weights), self.axis or 0
        lines = jax.vmap(lambda line: taut_string(line, width, width))(self._lines(v))
        moved = jnp.moveaxis(v.reshape(self._shape), axis, -1)
        return jnp.moveaxis(lines.reshape(moved.shape), -1, axis).ravel()

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        """The least `lam` at which the solution is constant."""
        flat = self.on(gradient)
        pulls = jnp.max(jnp.abs(jnp.cumsum(flat._lines(flatten(gradient)), axis=1)), axis=0)[:-1]
        weights = 1 if flat.weights is None else jnp.where(flat.weights > 0, flat.weights, jnp.inf)
        return jnp.max(pulls / weights, initial=0)

    def free_coordinates(self, x: PyTree) -> PyTree:
        return as_mask(False, x)  # none, but the level is free, and so is fitted before a path

    convex = True
