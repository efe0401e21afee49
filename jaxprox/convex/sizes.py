"""The sizes of a scaled convex sum's forces and lengths, from which its method takes `ρ`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.convex.form import Form
from jaxprox.convex.terms import Stack
from jaxprox.core.tolerances import third_of_digits, vanishing
from jaxprox.core.trees import arbitrary, ratio
from jaxprox.qp.form import QP
from jaxprox.qp.guess import usual_sizes
from jaxprox.runtime.reductions import OUTLYING, max_abs, maxima_and_sums

_PROBE = 1e15  # beyond any bound that is meant, and its square is still a float32
# The share of `|Q||x|` that counts as a force. It makes the first `ρ` about as large as `Q`.
_BEND = 0.03


def _bounds(stack: Stack) -> Array:
    """For each row, how far its term's domain is from zero, or how far a bounded one reaches."""

    def distance(w: Array) -> Array:
        found = abs(stack.nearest(w, 1 / vanishing(w)) - stack.offset)
        found = stack.pooled(jnp.max, (found + abs(stack.offset)) / stack.units)
        return jnp.where(found < _PROBE / OUTLYING, found, 0)

    far = jnp.broadcast_to(_PROBE * arbitrary(stack.offset[0]), stack.offset.shape)
    return jnp.maximum(*jax.vmap(distance)(jnp.stack([0 * far, far])))


def _prices(stack: Stack) -> Array:
    """For each row, about how steep its term is."""
    z = jnp.broadcast_to(arbitrary(stack.offset[0]), stack.offset.shape)
    return jnp.broadcast_to(abs(stack.values(stack.units * z))[:, None] / z.shape[1], z.shape)


class Sizes(NamedTuple):
    """The `usual_sizes` of the problem, and the largest of its bounds and its start."""

    force: Array
    reach: Array
    furthest: Array

    @classmethod
    def of(cls, form: Form, x: Array) -> "Sizes":
        qp = form.qp
        ends, prices = form.on_curved(_bounds, qp.upper), form.on_curved(_prices, qp.below)
        force, reach = usual_sizes(qp._replace(upper=ends, below=prices))
        lengths = jnp.concatenate([ends, qp.lower, x, reach[None]])
        return cls(force, reach, max_abs(jnp.where(jnp.isinf(lengths), 0, lengths)))

    def stiffness(self, qp: QP, gradient: Array, x: Array, y: Array) -> Array:
        """The size of the forces at a point, over that of the point."""
        sizes = jnp.maximum(abs(x), third_of_digits(x) * self.reach)
        bends = _BEND * qp.magnitudes().curve(sizes)
        (slope, bend, length), _ = maxima_and_sums([gradient, bends, sizes], [])
        found = jnp.maximum(jnp.maximum(slope, bend), max_abs(y)) / length
        return jnp.where((found > 0) & (found < jnp.inf), found, self.force / self.reach)


def row_terms(form: Form, x: Array) -> Array:
    """For each row, the largest of the numbers that are added up in the rows of its term."""
    terms = form.qp.magnitudes().times(abs(x))

    def of_stack(stack: Stack, own: Array) -> Array:
        return stack.pooled(jnp.max, own + abs(stack.offset) / stack.units)

    return form.on_curved(of_stack, terms, terms)


def own_rho(form: Form, terms: Array, y: Array, least: Any, most: Any) -> Array:
    """For each curved term the `ρ` at which `z + y/ρ` rounds neither part away."""

    def of_stack(stack: Stack, terms: Array, y: Array) -> Array:
        return jnp.clip(ratio(stack.pooled(jnp.max, abs(y)), terms), least, most)

    return form.on_curved(of_stack, jnp.full_like(y, least), terms, y)
