"""A penalty on each coordinate, plus a box."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, parameter, static
from jaxprox.core.trees import flatten, replace, unflatten
from jaxprox.penalties.base import FlatPenalty, Penalty, Pieces, as_mask
from jaxprox.penalties.bounds import (
    bound,
    bounds_in_units,
    bounds_of,
    box_conditions,
    clip,
    is_between,
    is_unbounded,
)
from jaxprox.penalties.constraints.sets import Box
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.units import powers_of_two


class Bounded(FlatPenalty):
    """`penalty + Box(lower, upper)`, for `L1`, `ElasticNet`, `MCP`, `SCAD` or `L0`.

    The penalty's `lam` is held here, where a path looks for it.
    """

    penalty: Any
    lam: Parameter = parameter(per="coordinate", at_least=0)
    lower: Parameter = bound()
    upper: Parameter = bound()
    _box_first: bool = static(default=False)  # in the sum that made it

    _real_only: ClassVar[bool] = True

    def __init__(self, penalty: Any, box: Box, box_first: bool = False) -> None:
        self._box_first = box_first
        self.penalty, self.lam = replace(penalty, lam=None), penalty.lam
        self.lower, self.upper = box.lower, box.upper

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.summands))

    @property
    def inner(self) -> Any:
        return replace(self.penalty, lam=self.lam)

    @property
    def summands(self) -> tuple[Penalty, ...]:
        terms = self.inner, replace(Box(), lower=self.lower, upper=self.upper)
        return terms[::-1] if self._box_first else terms

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from box_conditions(self.lower, self.upper, x)
        yield from self.inner.conditions(x)

    def on(self, x: PyTree, groups: int | None = None) -> Self:
        return replace(super().on(x), penalty=self.penalty.on(x))

    def at(self, index: Array) -> Self:
        return replace(super().at(index), penalty=self.penalty.at(index))

    def terms(self, v: Array) -> Array:
        return jnp.where(is_between(v, self.lower, self.upper), self.inner.terms(v), jnp.inf)

    def pieces(self) -> Pieces:
        return self.inner.pieces()

    def _value(self, v: Array) -> Array:
        inside = jnp.all(is_between(v, self.lower, self.upper))
        return jnp.where(inside, self.inner._value(v), jnp.inf)

    def _prox(self, v: Array, step: Array) -> Array:
        inner, box = self.inner, (self.lower, self.upper)
        if inner.convex:
            return clip(inner._prox(v, step), *box)
        if isinstance(inner, L0):
            lower, upper = bounds_of(inner, v)
            own = replace(inner, lower=clip(lower, *box), upper=clip(upper, *box))
            z, benefit = own.candidate(v, step)
            benefit = jnp.where(is_between(z, lower, upper), benefit, -jnp.inf)
            benefit = jnp.where(is_between(jnp.zeros_like(v), *box), benefit, jnp.inf)
            return jnp.where(inner.budget.keep(benefit, step), z, 0)
        # The least is at zero, at a bound, or where one of the quadratic pieces is flat.
        found = [0 * v, *(jnp.where(jnp.isfinite(edge), edge, v) for edge in bounds_of(self, v))]
        for slope, curvature in inner.pieces():
            stiffness = jnp.where(1 + step * curvature > 0, 1 + step * curvature, 1)
            found += [(v - side * step * slope) / stiffness for side in (1, -1)]
        found = [clip(z, *box) for z in found]
        costs = jnp.stack([step * inner.terms(z) + (z - v) ** 2 / 2 for z in found])
        best = jnp.take_along_axis(jnp.stack(found), jnp.argmin(costs, axis=0)[None], axis=0)[0]
        free = inner._prox(v, step)  # which loses no digits to a comparison of costs
        return jnp.where(is_between(free, *box), free, best)

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        if self.convex:
            return self.prox(x, step)
        at, flat = flatten(solution), self.on(x)
        lower, upper = bounds_of(flat, at)
        z = clip(flatten(self.inner.local_prox(x, step, solution)), flat.lower, flat.upper)
        return unflatten(jnp.where(at <= lower, lower, jnp.where(at >= upper, upper, z)), x)

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        g = flatten(gradient)
        lower, upper = bounds_of(self.on(gradient), g)
        blocked = (lower >= 0) & (g > 0) | (upper <= 0) & (g < 0)
        return self.inner.zeroing_lam(unflatten(jnp.where(blocked, 0, g), gradient), steps)

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        free = self.inner.free_coordinates(x)
        if free is None:
            return None
        return as_mask(flatten(free) & is_unbounded(self.on(x), flatten(x)), x)

    def nearest_units(self, wanted: PyTree) -> PyTree:
        return powers_of_two(wanted)

    def in_units(self, units: PyTree) -> Penalty:
        inner = self.inner.in_units(units)
        if type(inner) is not type(self.penalty):  # it cannot take them into its own parameters
            return super().in_units(units)
        bounds = bounds_in_units(self, units)
        return replace(self, penalty=replace(inner, lam=None), lam=inner.lam, **bounds)

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    @property
    def separable(self) -> bool:
        return self.penalty.separable

    constrains = True
    fixed_at_any_step = True
