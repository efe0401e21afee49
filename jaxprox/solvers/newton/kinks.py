"""A penalty as Newton's method sees it: smooth on each face, with kinks and bounds between."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.component import Stored, behaves_as, declares
from jaxprox.core.trees import is_traced, replace
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bounds import bounds_of, clip
from jaxprox.penalties.combining.transformed import unwrap_penalty
from jaxprox.penalties.groups import Groups, norms
from jaxprox.penalties.protocols import Coordinatewise
from jaxprox.penalties.sparsity.grouped import GroupL1
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.sparsity.separable import Folded


class Face(NamedTuple):
    """The face of a step from `x`. The penalty's Hessian there is `diag − bend·ray·rayᵀ`."""

    slope: Array  # the least subgradient of `F`
    free: Array
    ray: Array  # the way out from each kink, or 0 where there is none
    diagonal: Array
    bend: Any = None


class Kinks(Stored):
    """A penalty with a term for each coordinate, of `unit·x`."""

    flat: Any
    unit: Array
    empty: Any = None

    def at(self, index: Array) -> Self:
        return replace(self, flat=self.flat.at(index), unit=self.unit[index])

    def on_table(self, index: Array) -> Self:
        """On a working set. Its empty places stay at zero."""
        p = len(self.unit)
        return (
            self
            if len(index) == p
            else replace(self.at(jnp.minimum(index, p - 1)), empty=index == p)
        )

    def value(self, x: Array) -> Array:
        terms = self.flat.terms(self.unit * x)
        return jnp.sum(terms if self.empty is None else jnp.where(self.empty, 0, terms))

    def _piece(self, x: Array) -> tuple[Array, Array]:
        folded = isinstance(self.flat, Folded)
        a, b = self.flat.piece_at(self.unit * x) if folded else self.flat.pieces()[0]
        return a * self.unit, b * self.unit * self.unit

    def _bounds(self, x: Array) -> tuple[Array, Array]:
        lower, upper = bounds_of(self.flat, x)
        return (lower / self.unit, upper / self.unit) if self.flat.constrains else (lower, upper)

    def face(self, x: Array, gradient: Array, curvature: Any) -> Face:
        (a, b), (lower, upper) = self._piece(x), self._bounds(x)
        smooth = gradient + b * x
        ray = jnp.where(a > 0, jnp.sign(jnp.where(x == 0, -smooth, x)), 0)
        slope = smooth + a * ray
        held = (x == 0) & (a > 0) & (jnp.abs(smooth) <= a)
        held |= (x <= lower) & (slope >= 0) | (x >= upper) & (slope <= 0)
        held = held if self.empty is None else held | self.empty
        return Face(jnp.where(held, 0, slope), ~held, ray, b)

    def urgency(self, x: Array, gradient: Array) -> Array:
        """How near each coordinate that is held is to moving: over 1 if it would."""
        return jnp.abs(gradient) / self._piece(x)[0]

    def along(self, face: Face, d: Array) -> Array:
        return face.ray * d

    def walls(self, face: Face, x: Array, d: Array) -> tuple[Array, Array]:
        """How far along `d` each coordinate meets a kink or a bound, and its value there."""
        wall = jnp.where(face.ray * d < 0, 0, jnp.where(d > 0, jnp.inf, -jnp.inf))
        wall = clip(wall.astype(x.dtype), *self._bounds(x))
        return jnp.where(d == 0, jnp.inf, (wall - x) / d), wall

    def extrapolated(self, x: Array, move: Array) -> Array:
        """`x + move`, with what is zero or would pass zero left at zero."""
        ahead = x + move
        ahead = jnp.where(self.along(Face(x, x, x, x), ahead) > 0, ahead, 0)
        return clip(ahead, *self._bounds(x))

    def whole(self, chosen: Array) -> Array:
        """Those of the `chosen` coordinates that can move without the others."""
        return chosen


class GroupKinks(Kinks):
    """`GroupL1` of `unit·x`. Its `lam` is one number, and `weights` has one for each coordinate."""

    def at(self, index: Array) -> Self:
        flat, count = self.flat, len(index)
        labels = flat.groups.labels[index]
        first = jax.ops.segment_min(jnp.arange(count, dtype=jnp.int32), labels, flat.groups.count)
        groups = replace(flat.groups, labels=first[labels], count=count)
        return replace(
            self,
            flat=replace(flat, groups=groups, weights=flat.weights[index]),
            unit=self.unit[index],
        )

    def _norms(self, v: Array) -> Array:
        groups: Groups = self.flat.groups
        return groups.expand(norms(v, groups))

    def value(self, x: Array) -> Array:
        groups = self.flat.groups
        return jnp.sum(norms(self.flat.strengths * self.unit * x, groups))

    def face(self, x: Array, gradient: Array, curvature: Any) -> Face:
        lam, size, pull = (
            self.flat.strengths,
            self._norms(self.unit * x),
            self._norms(gradient / self.unit),
        )
        free = (size > 0) | (pull > lam) | (lam == 0)
        free = free if self.empty is None else free & ~self.empty
        out = jnp.where(size > 0, self.unit * x / size, -gradient / self.unit / pull)
        out = jnp.where(free & (lam > 0), out, 0)
        # A group that enters is given the norm that it is about to have.
        stiff = self._norms(out / self.unit * jnp.sqrt(curvature))
        bend = jnp.where(
            free & (lam > 0), lam / jnp.where(size > 0, size, (pull - lam) / stiff / stiff), 0
        )
        ray = self.unit * out
        return Face(
            jnp.where(free, gradient + lam * ray, 0), free, ray, bend * self.unit * self.unit, bend
        )

    def urgency(self, x: Array, gradient: Array) -> Array:
        return self._norms(gradient / self.unit) / self.flat.strengths

    def along(self, face: Face, d: Array) -> Array:
        return self.flat.groups.expand(self.flat.groups.sum(face.ray * d))

    def walls(self, face: Face, x: Array, d: Array) -> tuple[Array, Array]:
        outward = self.along(face, d)
        return jnp.where(outward < 0, -self.along(face, x) / outward, jnp.inf), jnp.zeros_like(x)

    def whole(self, chosen: Array) -> Array:
        return ~self.flat.groups.expand(self.flat.groups.any(~chosen))


def _is_convex_l0(penalty: L0) -> bool:
    """With no price, no count and zero in its box, it is an elastic net with bounds."""
    fields = (penalty.lam, penalty.lower, penalty.upper)
    if is_traced(fields) or not penalty.separable:
        return False
    lam, lower, upper = (np.hstack([0, *map(np.ravel, jax.tree.leaves(part))]) for part in fields)
    return not lam.any() and lower.max() <= 0 <= upper.min()


def has_kinks(penalty: Penalty) -> bool:
    """Whether `kinks_of` takes the penalty. A subclass may have a prox that its terms lack."""
    if behaves_as(penalty, GroupL1):
        return True
    if not declares(penalty, "pieces"):
        return False
    if isinstance(penalty, L0):
        return _is_convex_l0(penalty)
    return isinstance(penalty, Coordinatewise) and (penalty.convex or isinstance(penalty, Folded))


def kinks_of(penalty: Any, x: Array) -> Kinks:
    (penalty, units), v = unwrap_penalty(penalty, "units"), x.ravel()
    flat, unit = penalty.on(x), jnp.ones_like(v) if units is None else units.ravel()
    if not isinstance(flat, GroupL1):
        return Kinks(flat, unit)
    scalar = flat.lam.ndim == 0
    weights = replace(flat, lam=1).strengths if scalar else flat.strengths
    weights = flat.groups.expand(jnp.asarray(weights, x.dtype)) + jnp.zeros_like(v)
    return GroupKinks(replace(flat, lam=flat.lam if scalar else 1, weights=weights), unit)
