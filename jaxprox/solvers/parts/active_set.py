"""Minimises a small dense quadratic model plus an ℓ1, elastic-net or box penalty, face by face.

On nearly collinear columns a gradient method needs many thousands of steps to find the support.
This takes about one Newton solve for each coordinate that enters or leaves.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import is_complex, matmul, size
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bounds import bounds_of, clip
from jaxprox.penalties.protocols import Coordinatewise
from jaxprox.runtime import linalg

_MAX_SIZE = 256  # each solve factors a matrix of this order


def applies(penalty: Penalty, x: PyTree) -> bool:
    simple = isinstance(penalty, Coordinatewise) and penalty.convex
    return simple and not is_complex(x) and size(x) <= _MAX_SIZE


def minimise_faces(flat: Coordinatewise, H: Array, x: Array, g: Array, tol: Array) -> Array:
    """A minimiser of `⟨g, z − x⟩ + ½‖z − x‖²_H + h(z)`, or `x` if `H` is not positive definite."""
    ((l1, l2),) = flat.pieces()
    l1, box = l1 + jnp.zeros_like(x), bounds_of(flat, x)
    lower, upper = box
    curved = H + jnp.diag(l2 + jnp.zeros_like(x))

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, at_minimum, _, count = carry
        slope = g + matmul(H, z - x) + l2 * z
        held = (z <= lower) | (z >= upper) | (z == 0) & (l1 > 0)
        can_move = jnp.where(slope > 0, z > lower, z < upper)
        excess = jnp.where(held & can_move, jnp.abs(slope) - l1, 0)
        released = (jnp.arange(len(z)) == jnp.argmax(excess)) & (excess > tol) & at_minimum
        free, sign = ~held | released, jnp.where(z == 0, -jnp.sign(slope), jnp.sign(z))
        face = jnp.where(free[:, None] & free[None], curved, jnp.diag(jnp.ones_like(z)))
        factor = linalg.cholesky(face)
        d = -linalg.cho_solve(factor, jnp.where(free, slope + l1 * sign, 0))

        # Go as far as the first bound or change of sign.
        wall = jnp.where((l1 > 0) & (sign * d < 0), 0, jnp.where(d > 0, upper, lower))
        reach = jnp.where(free & (d != 0), (wall - z) / d, jnp.inf)
        length = jnp.minimum(1, jnp.min(reach))
        moved = clip(jnp.where(reach <= length, wall, z + length * d), *box)
        fails = ~jnp.all(jnp.isfinite(moved))
        done = fails | (length == 0) | at_minimum & ~jnp.any(released)
        return jnp.where(fails, z, moved), length == 1, done, count + 1

    start: tuple[Array, ...] = (clip(x, *box), jnp.array(False), jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(lambda c: ~c[2] & (c[3] < 10 * len(x)), step, start)[0]
