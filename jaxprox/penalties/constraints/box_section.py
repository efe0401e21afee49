"""A box, cut by a hyperplane."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter
from jaxprox.core.trees import flatten, replace
from jaxprox.penalties.bounds import (
    bound,
    bounds_in_units,
    bounds_of,
    box_conditions,
    clip,
    is_between,
)
from jaxprox.penalties.constraints.affine import OneEquation
from jaxprox.penalties.constraints.sets import slack


class BoxSection(OneEquation):
    """`⟨a, x⟩ = b` and `lower ≤ x ≤ upper`, with the arguments of `Hyperplane` and `Box`."""

    lower: Parameter = bound()
    upper: Parameter = bound()

    _real_only: ClassVar[bool] = True

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        yield from box_conditions(self.lower, self.upper, x)
        if x is not None:
            flat, v = self.on(x), flatten(x)
            ends = [jnp.where(flat.a == 0, 0, flat.a * edge) for edge in bounds_of(flat, v)]
            least, most = jnp.sum(jnp.minimum(*ends)), jnp.sum(jnp.maximum(*ends))
            room = slack(v) * jnp.abs(flat.b)
            meets = (least - room <= flat.b) & (flat.b <= most + room)
            yield meets, "the set is empty, as the hyperplane misses the box"

    def _project(self, v: Array) -> Array:
        """`clip(v − t·a)`. Its product with `a` is linear in `t` between the kinks of the clips."""
        a, (lower, upper) = jnp.broadcast_to(self.a, v.shape), bounds_of(self, v)
        first, last = jnp.where(a > 0, upper, lower), jnp.where(a > 0, lower, upper)
        w, normal, b, low, high, *ends = jax.lax.stop_gradient(
            (v, a, self.b, lower, upper, first, last)
        )
        enters, leaves = (jnp.where(normal == 0, 0, (w - end) / normal) for end in ends)
        kinks = jnp.concatenate([enters, leaves])
        kinks = jnp.sort(jnp.where(jnp.isfinite(kinks), kinks, 0))
        kinks = jnp.pad(kinks, 1, constant_values=(-jnp.inf, jnp.inf))

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            i, j = bracket
            middle = (i + j) // 2
            product = jnp.sum(normal * clip(w - kinks[middle] * normal, low, high))
            short = (middle == i) | (product >= b)
            return jnp.where(short, middle, i), jnp.where(short, j, middle)

        passes, whole = math.ceil(math.log2(len(kinks))), (jnp.int32(0), jnp.int32(len(kinks) - 1))
        i, j = jax.lax.fori_loop(0, passes, halve, whole)
        free = (enters <= kinks[i]) & (leaves >= kinks[j]) & (a != 0)
        held = jnp.where(a == 0, clip(v, lower, upper), jnp.where(enters >= kinks[j], first, last))
        x, direction = jnp.where(free, v, held), jnp.where(free, a, 0)
        weight = jnp.sum(direction * direction)
        t = (jnp.sum(a * x) - self.b) / jnp.where(weight > 0, weight, 1)
        x = x - t * direction
        return clip(jax.lax.stop_gradient(x), low, high) + (x - jax.lax.stop_gradient(x))

    def _contains(self, v: Array) -> Array:
        _, excess, error = self._measure(v)
        return (jnp.abs(excess) <= error) & jnp.all(is_between(v, self.lower, self.upper))

    def in_units(self, units: PyTree) -> Self:
        return replace(super().in_units(units), **bounds_in_units(self, units))
