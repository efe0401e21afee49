"""The simplex, the sparse simplex and the ℓ1 ball, which share one projection."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxprox._component import Parameter, parameter
from jaxprox._trees import flatten, unflatten
from jaxprox.penalties.base import magnitude, with_magnitude
from jaxprox.penalties.counting import largest
from jaxprox.penalties.sets import Set, slack
from jaxprox.penalties.units import onto_weighted_simplex, powers_of_two


def _onto_simplex(v: Array, total: Array, allowed: Array | bool = True) -> Array:
    """Project on the simplex of the `allowed` coordinates, which include the largest."""
    # Neither a shift, nor raising entries that stay out of reach, changes the projection.
    shifted = (v - jax.lax.stop_gradient(jnp.max(v))) / total
    z = optax.projections.projection_simplex(jnp.where(~(shifted < -2) & allowed, shifted, -2))
    return z * (total / jnp.sum(z))


def _on_simplex(v: Array, total: Array) -> Array:
    return jnp.all(v >= 0) & (jnp.abs(jnp.sum(v) - total) <= slack(v) * total)


class Simplex(Set):
    """`x ≥ 0` and `Σx = total`."""

    total: Parameter = parameter(1.0, above=0)

    _real_only: ClassVar[bool] = True

    def _project(self, v: Array) -> Array:
        return _onto_simplex(v, self.total)

    def _contains(self, v: Array) -> Array:
        return _on_simplex(v, self.total)

    nearest_units = staticmethod(powers_of_two)

    def _scaled_prox(self, v: PyTree, step: Any, units: PyTree) -> PyTree:
        unit = flatten(units)
        return unflatten(onto_weighted_simplex(unit * flatten(v), self.on(v).total, unit), v)


class SparseSimplex(Set):
    """The points of `Simplex(total)` with at most `max_nonzero` nonzeros. It is not convex."""

    max_nonzero: Parameter = parameter(at_least=1, whole=True)
    total: Parameter = parameter(1.0, above=0)

    _real_only: ClassVar[bool] = True

    def _project(self, v: Array) -> Array:
        return _onto_simplex(v, self.total, largest(v, jnp.minimum(self.max_nonzero, v.size)))

    def _contains(self, v: Array) -> Array:
        return _on_simplex(v, self.total) & (jnp.count_nonzero(v) <= self.max_nonzero)

    @property
    def convex(self) -> bool:
        return False


class L1Ball(Set):
    """`‖x‖₁ ≤ radius`."""

    radius: Parameter = parameter(1.0, at_least=0)

    def _project(self, v: Array, onto: Any = _onto_simplex) -> Array:
        sizes, has_room = magnitude(v), self.radius > 0
        shrunk = jnp.where(has_room, onto(sizes, jnp.where(has_room, self.radius, 1)), 0)
        return jnp.where(jnp.sum(sizes) <= self.radius, v, with_magnitude(v, shrunk))

    nearest_units = staticmethod(powers_of_two)

    def _scaled_prox(self, v: PyTree, step: Any, units: PyTree) -> PyTree:
        onto = functools.partial(onto_weighted_simplex, units=flatten(units))
        return unflatten(self.on(v)._project(flatten(units) * flatten(v), onto), v)

    def _contains(self, v: Array) -> Array:
        return jnp.sum(jnp.abs(v)) <= self.radius * (1 + slack(v))
