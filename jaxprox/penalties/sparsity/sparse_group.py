"""The sparse group Lasso."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.trees import flatten, replace, unflatten
from jaxprox.penalties.groups import Groups, norms
from jaxprox.penalties.shrinking import magnitude, shrink, soft_threshold
from jaxprox.penalties.sparsity.grouped import GroupNorms

_ROOT_STEPS = 50  # Newton steps. Each passes at least one kink, and the last few are quadratic.


class SparseGroupL1(GroupNorms):
    """`λ·(ρ‖x‖₁ + (1 − ρ)·Σ w_g‖x_g‖₂)`, with `ρ = l1_ratio`: few groups, and few entries in each.

    The other arguments are those of `GroupL1`. A group of weight zero is free of both terms.
    """

    l1_ratio: Parameter = parameter(at_least=0, at_most=1)

    def __init__(
        self, lam: Any = 1.0, groups: Any = None, l1_ratio: Any = 0.5, *, weights: Any = None
    ) -> None:
        self.lam, self.groups, self.weights = lam, Groups.of(groups), weights
        self.l1_ratio = l1_ratio

    @property
    def strengths(self) -> Array:
        return (1 - self.l1_ratio) * super().strengths

    def _thresholds(self) -> Array:
        each = self.l1_ratio * self.lam
        return self.groups.expand(each if self.weights is None else each * (self.weights > 0))

    def _value(self, v: Array) -> Array:
        return super()._value(v) + jnp.sum(self._thresholds() * magnitude(v))

    def _prox(self, v: Array, step: Array) -> Array:
        return super()._prox(soft_threshold(v, step * self._thresholds()), step)

    def _scaled_prox(self, v: PyTree, step: Any, units: PyTree) -> PyTree:
        shrunk = soft_threshold(flatten(v), step * self.on(v)._thresholds() * flatten(units))
        return super()._scaled_prox(unflatten(shrunk, v), step, units)

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        """`‖soft(g, λρ)‖ − λ(1 − ρ)w` is convex in `λ`, so Newton's method rises to its root."""
        flat, sizes = replace(self, lam=1.0).on(gradient), jnp.abs(flatten(gradient))
        groups, ratio = flat.groups, flat.l1_ratio

        def newton(_: Array, lam: Array) -> Array:
            left = shrink(sizes, ratio * groups.expand(lam))
            length = norms(left, groups)
            slope = ratio * groups.sum(left) / jnp.where(length > 0, length, 1) + flat.strengths
            return lam + (length - lam * flat.strengths) / jnp.where(slope > 0, slope, 1)

        lams = jax.lax.fori_loop(0, _ROOT_STEPS, newton, jnp.zeros(groups.count, sizes.dtype))
        return jnp.max(lams if flat.weights is None else jnp.where(flat.weights > 0, lams, 0))
