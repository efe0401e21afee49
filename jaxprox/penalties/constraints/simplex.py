"""The simplex, its sparse forms and the ℓ1 ball, which share one projection."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, fields_of, parameter
from jaxprox.core.trees import flatten, replace, unflatten
from jaxprox.penalties.base import FlatPenalty
from jaxprox.penalties.constraints.sets import Set, slack
from jaxprox.penalties.shrinking import magnitude, with_magnitude
from jaxprox.penalties.sparsity.counting import largest
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.units import onto_weighted_simplex, powers_of_two
from jaxprox.qp.form import Rows


def _onto_simplex(v: Array, total: Array, allowed: Array | bool = True) -> Array:
    """Project on the simplex of the `allowed` coordinates, which include the largest."""
    # Neither a shift, nor raising entries that stay out of reach, changes the projection.
    shifted = (v - jax.lax.stop_gradient(jnp.max(v))) / total
    shifted = jnp.where(~(shifted < -2) & allowed, shifted, -2)
    z = optax.projections.projection_simplex(fixed := jax.lax.stop_gradient(shifted))
    # The derivative is ours, as that of optax has a product which an accelerator would round.
    change = jnp.where(z > 0, shifted - fixed, 0)
    z += jnp.where(z > 0, change - jnp.sum(change) / jnp.sum(z > 0, dtype=z.dtype), 0)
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

    def rows(self, x: Array) -> list[Rows]:
        total = self.on(x).total
        return [Rows(jnp.ones_like(x)[None], total, total), Rows(lower=0)]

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

    convex = False


class L0OnSimplex(FlatPenalty):
    """`L0 + Simplex`, for an `L0` that treats all coordinates alike."""

    lam: Parameter = parameter(at_least=0)
    l1: Parameter = parameter(at_least=0)
    l2: Parameter = parameter(at_least=0)
    min_nonzero: Parameter = parameter(at_least=0, whole=True)
    max_nonzero: Parameter = parameter(at_least=1, whole=True)
    total: Parameter = parameter(above=0)

    _real_only: ClassVar[bool] = True

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.summands))

    @property
    def summands(self) -> tuple[Any, ...]:
        own = fields_of(self)
        return replace(L0(), **{n: own[n] for n in own if n != "total"}), Simplex(self.total)

    def _value(self, v: Array) -> Array:
        return jnp.where(_on_simplex(v, self.total), self.summands[0]._value(v), jnp.inf)

    def _prox(self, v: Array, step: Array) -> Array:
        """The best of the projections of the `k` largest entries, over all `k`."""
        stiffness = 1 + 2 * step * self.l2
        v, k = v / stiffness, jnp.arange(1, len(v) + 1, dtype=v.dtype)
        w = jax.lax.stop_gradient(-jnp.sort(-v) - jnp.max(v))
        shift = (jnp.cumsum(w) - self.total) / k
        paid = k if self.min_nonzero is None else jnp.maximum(k, self.min_nonzero)
        costs = (k * shift * shift - jnp.cumsum(w * w)) / 2 + step * self.lam * paid / stiffness
        allowed = (w > shift) & (True if self.max_nonzero is None else k <= self.max_nonzero)
        count = jnp.argmin(jnp.where(allowed, costs, jnp.inf)) + 1
        return _onto_simplex(v, self.total, largest(v, count))

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        flat, kept = self.on(x), flatten(solution) != 0
        v = flatten(x) / (1 + 2 * step * flat.l2)
        v = jnp.where(kept, v, jax.lax.stop_gradient(jnp.min(v)))
        return unflatten(_onto_simplex(v, flat.total, kept), x)

    constrains = True
    fixed_at_any_step = True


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
