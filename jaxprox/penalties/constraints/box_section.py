"""A box, or any convex term for each coordinate, cut by a hyperplane."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, static
from jaxprox.core.roots import increasing_root
from jaxprox.core.trees import epsilon, flatten, replace, stop_gradient
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bounds import (
    bound,
    bounds_in_units,
    bounds_of,
    box_conditions,
    clip,
    is_between,
)
from jaxprox.penalties.constraints.affine import Hyperplane, OneEquation
from jaxprox.penalties.constraints.sets import Box, slack
from jaxprox.penalties.constraints.simplex import Simplex
from jaxprox.qp.form import Rows
from jaxprox.runtime.reductions import inner, max_abs


class BoxSection(OneEquation):
    """`⟨a, x⟩ = b` and `lower ≤ x ≤ upper`, with the arguments of `Hyperplane` and `Box`."""

    lower: Parameter = bound()
    upper: Parameter = bound()
    _written: tuple[str, ...] = static(default=(), kw_only=True)  # the terms of a sum that made it

    _real_only: ClassVar[bool] = True

    @property
    def summands(self) -> tuple[Penalty, ...]:
        terms = {
            "box": replace(Box(), lower=self.lower, upper=self.upper),
            "simplex": replace(Simplex(), total=self.b),
            "plane": replace(Hyperplane(1.0, 0.0), a=self.a, b=self.b),
        }
        return tuple(terms[name] for name in self._written) or (self,)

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
        return self.cut(lambda _, w: w, None, v)[0]

    def cut(self, prox: Callable[[Any, Array], Array], term: Any, v: Array) -> tuple[Array, Array]:
        """After `on`: the prox of this set plus a convex `term` for each coordinate.

        That is `clip(prox(term, v − t·a))`, at the `t` where it meets the equation. Both are
        returned.
        """

        def at(flat: BoxSection, term: Any, v: Array, t: Array) -> tuple[Array, Array, Array]:
            """The point, how it moves with `t`, and by how much it misses the equation."""
            a, box = jnp.broadcast_to(flat.a, v.shape), (flat.lower, flat.upper)
            x, move = jax.jvp(lambda w: clip(prox(term, w), *box), (v - t * a,), (-a,))
            return x, move, flat.b - inner(a, x)

        fixed = flat, _, w = stop_gradient((self, term, v))

        def shortfall(t: Array) -> tuple[Array, Array, Array]:
            x, move, missed = at(*fixed, t)
            return missed, -jnp.sum(flat.a * move), 2 * epsilon(x) * jnp.sum(jnp.abs(flat.a * x))

        a = jnp.broadcast_to(flat.a, v.shape)
        start = (inner(a, w) - flat.b) / inner(a, a)
        stride = jnp.maximum(max_abs(w), jnp.abs(flat.b) / max_abs(a)) / max_abs(a)
        t = increasing_root(shortfall, start, jnp.where(stride > 0, stride, 1))
        # Two Newton steps give the derivatives. The last moves `x`, whose digits `t` lacks.
        for _ in range(2):
            x, move, missed = at(self, term, v, t)
            slope = jnp.sum(self.a * move)
            change = jnp.where(slope < 0, missed / jnp.where(slope < 0, slope, 1), 0)
            t += change - jax.lax.stop_gradient(change)
        x += change * move
        x = clip(jax.lax.stop_gradient(x), flat.lower, flat.upper) + (x - stop_gradient(x))
        return x, t + stop_gradient(change)

    def _contains(self, v: Array) -> Array:
        _, excess, error = self._measure(v)
        return (jnp.abs(excess) <= error) & jnp.all(is_between(v, self.lower, self.upper))

    def rows(self, x: Array) -> list[Rows]:
        a, b = self._row(x)
        return [Rows(a, b, b), *replace(Box(), lower=self.lower, upper=self.upper).rows(x)]

    multiplier, as_multiplier = Penalty.multiplier, Penalty.as_multiplier

    def in_units(self, units: PyTree) -> Self:
        return replace(super().in_units(units), **bounds_in_units(self, units), _written=())
