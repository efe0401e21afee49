"""Constraint sets: their base class, boxes and balls."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, parameter
from jaxprox.core.trees import epsilon, flatten, gather, replace, scatter, stop_gradient, unflatten
from jaxprox.penalties.base import FlatPenalty, Pieces, as_mask
from jaxprox.penalties.bounds import (
    bound,
    bounds_in_units,
    box_conditions,
    clip,
    is_between,
    is_unbounded,
)
from jaxprox.penalties.groups import Partition, Whole, norms
from jaxprox.penalties.shrinking import magnitude
from jaxprox.penalties.units import onto_sphere, powers_of_two, relative
from jaxprox.qp.form import Rows
from jaxprox.runtime.reductions import all_finite

WHOLE = Whole()


def slack(v: Array, groups: Partition = WHOLE) -> Any:
    """The relative error that a feasibility test allows a sum over `v`."""
    return (16 + groups.roundings(v)) * epsilon(v)


class Set(FlatPenalty):
    """The indicator of a closed set: 0 inside, infinity outside. Its prox is the projection."""

    @abc.abstractmethod
    def _project(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def _contains(self, v: Array) -> Array:
        """Whether `v` is in the set, up to the rounding error of a projection."""

    def _value(self, v: Array) -> Array:
        return jnp.where(self._contains(v), 0, jnp.inf).astype(v.real.dtype)

    def _prox(self, v: Array, step: Array) -> Array:
        return self._project(v)

    def _settled(self, z: Array) -> Array:
        """`z`, projected again until it passes the test, and with the derivatives of `z`.

        Projecting a far point leaves an error in proportion to that point. Each pass gains as many
        digits as the type holds, so the bound covers the whole range of floats.
        """
        frozen, start = stop_gradient((self, z))
        settled, _ = jax.lax.while_loop(
            lambda c: ~frozen._contains(c[0]) & all_finite(c[0]) & (c[1] < 64),
            lambda c: (frozen._project(c[0]), c[1] + 1),
            (start, 0),
        )
        return settled + (z - start)

    is_set = True
    convex = True


class Groupwise(Set):
    """A set that can constrain all groups of a partition at once."""

    @abc.abstractmethod
    def _project(self, v: Array, groups: Partition = WHOLE) -> Array: ...

    @abc.abstractmethod
    def _contains(self, v: Array, groups: Partition = WHOLE) -> Array: ...


class Box(Groupwise):
    """`lower ≤ x ≤ upper`.

    Each bound is a number, an array shaped like `x`, a tree that matches `x`, or `None`.
    """

    lower: Parameter = bound()
    upper: Parameter = bound()

    _real_only: ClassVar[bool] = True

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from box_conditions(self.lower, self.upper, x)

    def _project(self, v: Array, groups: Partition = WHOLE) -> Array:
        return clip(v, self.lower, self.upper)

    def _contains(self, v: Array, groups: Partition = WHOLE) -> Array:
        return ~groups.any(~is_between(v, self.lower, self.upper))

    def pieces(self) -> Pieces:
        return [(0, 0)]

    def terms(self, v: Array) -> Array:
        return jnp.where(is_between(v, self.lower, self.upper), jnp.zeros_like(v), jnp.inf)

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        flat = self.on(x)
        if any(edge.ndim == 0 for edge in jax.tree.leaves((flat.lower, flat.upper))):
            return None
        return as_mask(is_unbounded(flat, flatten(x)), x)

    def rows(self, x: Array) -> list[Rows]:
        flat = self.on(x)
        edges = {"lower": flat.lower, "upper": flat.upper}
        return [Rows(**{name: edge for name, edge in edges.items() if edge is not None})]

    def in_units(self, units: PyTree) -> "Box":
        return replace(self, **bounds_in_units(self, units))

    separable = True


class NonNegative(Box):
    """`x ≥ 0`."""

    def __init__(self) -> None:
        self.lower, self.upper = 0.0, None


class Ball(Groupwise):
    """`‖x − center‖₂ ≤ radius`. As `GroupL0`'s `within`, it may have a radius for each group."""

    radius: Parameter = parameter(1.0, per="group", at_least=0)
    center: Parameter = parameter(0.0, per="coordinate", rank="x or scalar", may_be_complex=True)

    def _project(self, v: Array, groups: Partition = WHOLE) -> Array:
        offset = v - self.center
        distance = norms(offset, groups)
        outside = distance > self.radius
        direction = offset / groups.expand(jnp.where(outside, distance, 1))
        on_sphere = self.center + direction * groups.expand(self.radius)
        return jnp.where(groups.expand(outside), on_sphere, v)

    def _contains(self, v: Array, groups: Partition = WHOLE) -> Array:
        shift = 2 * epsilon(v) * norms(jnp.broadcast_to(self.center, v.shape), groups)
        return norms(v - self.center, groups) <= self.radius * (1 + slack(v, groups)) + shift

    nearest_units = staticmethod(powers_of_two)

    def _scaled_prox(self, v: PyTree, step: Any, units: PyTree) -> PyTree:
        flat, unit = self.on(v), flatten(units)
        offset, rate = unit * flatten(v) - flat.center, relative(unit, WHOLE)[0] ** 2
        sizes = magnitude(offset) / jnp.where(flat.radius > 0, flat.radius, 1)
        shrunk = offset / (1 + rate * onto_sphere(sizes, jnp.ones_like(rate), rate, WHOLE))
        # The last of the way is radial, for rounding's sake. That must not count as a derivative.
        x = flat.center + shrunk
        return unflatten(x + jax.lax.stop_gradient(flat._project(x) - x), v)

    def section(self, v: Array, index: Array) -> "Ball":
        """The ball that is left to the coordinates `index` when the others stay at `v`."""
        center = jnp.broadcast_to(self.center, v.shape)
        room = self.radius**2 - jnp.sum(scatter(v - center, index, 0) ** 2)
        # Rounding in `room` must not force a point that is on the sphere to move.
        room = jnp.maximum(
            room, jnp.minimum(jnp.sum(gather(v - center, index) ** 2), self.radius**2)
        )
        return replace(self, radius=jnp.sqrt(room), center=gather(center, index))


class SecondOrderCone(Set):
    """`‖x[1:]‖₂ ≤ x[0]`.

    With `K = [d; A]` and `b = [e; c]`, its `.of(K, b)` states `‖Ax − c‖ ≤ ⟨d, x⟩ − e`.
    For several cones of one size, such as friction cones, use `.blockwise(size)`.
    """

    _real_only: ClassVar[bool] = True

    def _project(self, v: Array) -> Array:
        """Outside the cone and its negative, the nearest point is on the ray above `v`."""
        is_first = np.arange(len(v)) == 0
        height, radius = v[0], norms(jnp.where(is_first, 0, v), WHOLE)
        inside = (radius <= height) & (height > 0)
        level = jnp.where(inside, height, jnp.where(radius <= -height, 0, (height + radius) / 2))
        share = jnp.where(inside, 1, level / jnp.where(radius > 0, radius, 1))
        return jnp.where(is_first, level, share * v)

    def _contains(self, v: Array) -> Array:
        return norms(v.at[0].set(0), WHOLE) <= v[0] * (1 + slack(v))


class Sphere(Set):
    """`‖x‖₂ = radius`. It is not convex. Zero is projected to the point with equal coordinates."""

    radius: Parameter = parameter(1.0, at_least=0)

    def _project(self, v: Array) -> Array:
        v = jnp.where(jnp.all(v == 0), 1, v)
        return v / norms(v, WHOLE) * self.radius

    def _contains(self, v: Array) -> Array:
        return jnp.abs(norms(v, WHOLE) - self.radius) <= slack(v) * self.radius

    convex = False
