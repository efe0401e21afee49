"""The ℓ0 penalty, with optional ℓ1 and ℓ2 terms, cardinality bounds and a box."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, parameter
from jaxprox.core.spread import spread
from jaxprox.core.trees import flatten, is_complex, replace, size, unflatten
from jaxprox.penalties.base import FlatPenalty, Pieces, as_mask, free_mask, times_weights
from jaxprox.penalties.bounds import (
    bound,
    bounds_in_units,
    box_conditions,
    clip,
    is_between,
    is_unbounded,
)
from jaxprox.penalties.shrinking import magnitude, soft_threshold
from jaxprox.penalties.sparsity.counting import Budget, count_conditions, optional_minimum
from jaxprox.penalties.units import powers_of_two
from jaxprox.runtime.reductions import sums


class L0(FlatPenalty):
    """`λ‖x‖₀ + l1·‖x‖₁ + l2·‖x‖²`, with bounds on the nonzeros' number and values.

    Args:
        lam: `λ`, the price of a nonzero. Like `l1`, `l2`, `lower` and `upper`, it is a number, an
            array shaped like `x`, or a tree that matches `x`.
        l1: The weight of the ℓ1 term.
        l2: The weight of the squared ℓ2 term. There is no factor ½.
        min_nonzero: At least this many coordinates are kept. A kept coordinate may itself be zero
            if its box allows that, so the price is `λ·max(‖x‖₀, min_nonzero)`.
        max_nonzero: At most this many are nonzero.
        lower: A bound on each nonzero. Zero is always allowed, even outside `[lower, upper]`.
        upper: See `lower`.
        weights: One for each coordinate, multiplying `lam`, `l1` and `l2`. A coordinate of weight
            zero is unpenalised and is not counted, as an intercept should be.
    """

    lam: Parameter = parameter(per="coordinate", at_least=0)
    l1: Parameter = parameter(per="coordinate", at_least=0)
    l2: Parameter = parameter(per="coordinate", at_least=0)
    min_nonzero: Parameter = parameter(at_least=0, whole=True)
    max_nonzero: Parameter = parameter(at_least=0, whole=True)
    lower: Parameter = bound()
    upper: Parameter = bound()
    weights: Parameter = parameter(per="coordinate", rank="x", at_least=0)

    lam_only_chooses: ClassVar[bool] = True

    def __init__(
        self,
        lam: Any = 0.0,
        l1: Any = 0.0,
        l2: Any = 0.0,
        min_nonzero: Any = 0,
        max_nonzero: Any = None,
        lower: Any = None,
        upper: Any = None,
        *,
        weights: Any = None,
    ) -> None:
        self.lam, self.l1, self.l2, self.weights = lam, l1, l2, weights
        self.min_nonzero, self.max_nonzero = optional_minimum(min_nonzero), max_nonzero
        self.lower, self.upper = lower, upper

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from box_conditions(self.lower, self.upper, x)
        available: Any = None if x is None else size(x)
        if x is not None and self.weights is not None and self.min_nonzero is not None:
            weights = spread(self.weights, x, "L0: weights")
            available = jnp.sum(jnp.broadcast_to(weights > 0, (size(x),)))
        yield from count_conditions(self.min_nonzero, self.max_nonzero, available, "nonzero")

    @property
    def separable(self) -> bool:
        return self.min_nonzero is None and self.max_nonzero is None

    @property
    def budget(self) -> Budget:
        price = times_weights(self.lam, self.weights)
        return Budget(price, self.weights, self.min_nonzero, self.max_nonzero)

    def shrinkage(self, v: Array) -> Array:
        """The ℓ1 and ℓ2 terms of each coordinate, or infinity for a nonzero outside its box."""
        size = magnitude(v)
        terms = times_weights(size * (self.l1 + self.l2 * size), self.weights)
        return jnp.where((v == 0) | is_between(v, self.lower, self.upper), terms, jnp.inf)

    def terms(self, v: Array) -> Array:
        return self.shrinkage(v) + jnp.where(v != 0, self.budget.price, 0)

    def pieces(self) -> Pieces:
        return [(times_weights(self.l1, self.weights), 2 * times_weights(self.l2, self.weights))]

    def _value(self, v: Array) -> Array:
        if self.separable and self.budget.price.ndim == 0:  # a count is exact in any order
            shrinkage = self.shrinkage(v)
            shrinkage, count = sums(shrinkage, (v != 0).astype(shrinkage.dtype))
            return shrinkage + self.budget.price * count
        may_be_zero = is_between(jnp.zeros_like(v), self.lower, self.upper)
        return jnp.sum(self.shrinkage(v)) + self.budget.value(v != 0, may_be_zero)

    def candidate(self, v: Array, step: Array) -> tuple[Array, Array]:
        """The best nonzero value of each coordinate, and `step` times its lead over zero."""
        if is_complex(v) and jax.tree.leaves((self.lower, self.upper)):
            raise TypeError("L0: lower and upper need a real x, but x is complex.")
        threshold = step * times_weights(self.l1, self.weights)
        stiffness = 1 + 2 * step * times_weights(self.l2, self.weights)
        z = clip(soft_threshold(v, threshold) * (1 / stiffness), self.lower, self.upper)
        return z, (jnp.conj(z) * (v - 0.5 * stiffness * z)).real - threshold * magnitude(z)

    def _prox(self, v: Array, step: Array) -> Array:
        z, benefit = self.candidate(v, step)
        return jnp.where(self.budget.keep(benefit, step), z, 0)

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        flat = self.on(x)
        kept = flat.budget.stays(flatten(solution) != 0)
        return unflatten(jnp.where(kept, flat.candidate(flatten(x), step)[0], 0), x)

    fixed_at_any_step = True

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        flat = self.on(x)
        if (free := free_mask(flat)) is None:
            return None
        # A `lam` of zero leaves the other terms, and the count. A weight of zero leaves neither.
        free &= (flat.l1 == 0) & (flat.l2 == 0) & self.separable
        free |= times_weights(1, flat.weights) == 0
        return as_mask(free & is_unbounded(flat, flatten(x)), x)

    def nearest_units(self, wanted: PyTree) -> PyTree:
        return wanted if self.lower is None and self.upper is None else powers_of_two(wanted)

    def in_units(self, units: PyTree) -> "L0":
        flat, unit = self.on(units), flatten(units)
        shrinkage = {"l1": flat.l1 * unit, "l2": flat.l2 * unit * unit}
        return replace(self, **shrinkage, **bounds_in_units(self, units))

    zeroing_lam = FlatPenalty._least_lam

    def entry_lams(self, gradient: Array, step: Array) -> Array:
        return jnp.maximum(self.candidate(-step * gradient, step)[1], 0) / step
