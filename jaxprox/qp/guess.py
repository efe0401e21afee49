"""A first guess at the solution and its active set, by a short run of ADMM.

ADMM's matrix depends only on `Q` and `C`. Under `vmap` the lanes that share those factor it once,
and a pass is two matrix products.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import matmul, select
from jaxprox.qp.active_set import inverse_factor
from jaxprox.qp.form import QP
from jaxprox.runtime.reductions import largest_in_scale, max_abs, maxima_and_sums

_PASSES = 45
_ROUND, _SETTLED = 6, 3e-3  # passes, and the share that a warm start moves in them once it is near
_RELAXATION = 1.7  # ADMM is quickest over-relaxed by 1.5 to 1.8


def usual_sizes(qp: QP) -> tuple[Array, Array]:
    """The size of the forces and that of `x`, by the costs and bounds that are not `OUTLYING`."""
    ends = jnp.abs(jnp.stack([qp.lower, qp.upper]))
    ends = jnp.where(qp.magnitudes().times(jnp.ones_like(qp.Q[0]))[None] > 0, ends, 0)
    reach = largest_in_scale(ends) / 4  # most bounds are nearer than the furthest
    forces = jnp.abs(qp.cost) + jnp.abs(jnp.diagonal(qp.Q)) * reach
    prices = jnp.where(qp.above < jnp.inf, jnp.maximum(qp.below, qp.above), qp.below)
    return largest_in_scale(jnp.concatenate([forces, prices])), reach


def penalty_scale(qp: QP, force: Array, reach: Array) -> Array:
    """All lanes share ADMM's factor, so its penalty is free only where there is no `Q`."""
    return jnp.where(jnp.trace(qp.Q) != 0, 1, force / reach / 16)


def _in_full(one_pass: Callable[..., Any], start: Any, passes: int) -> Any:
    return jax.lax.fori_loop(0, passes, one_pass, start)


def _until_settled(one_pass: Callable[..., Any], start: Any, passes: int) -> Any:
    """Up to as many passes, in rounds, until a round hardly moves the second of the carry."""

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        new = _in_full(one_pass, carry[0], _ROUND)
        (move, size), _ = maxima_and_sums([new[1] - carry[0][1], new[1]], [])
        return new, carry[1] + _ROUND, move > _SETTLED * size

    first = start, 0, jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < passes), one_round, first)[0]


def guess(
    qp: QP,
    x: Array,
    y: Array,
    scale: Array,
    is_warm: bool,
    curved_part: Callable[[Array, Array], Any] = lambda w, rho: 0,
) -> tuple[Array, ...]:
    """Relaxed ADMM with the penalty `scale`: a point, its multipliers and its rows.

    `curved_part(w, ρ)` is `w − prox(w, 1/ρ)` for the terms on rows that have no bounds.
    If `Q` is not semidefinite the start is kept, since it chooses among the local minima.
    """
    floor = half_digits(x) / 4
    crowding = min(max(len(y) / len(x), 1), 2.5)  # with more rows, more of them are active
    firmness, passes = 1.3 * crowding**1.5 * qp.firmness, int(_PASSES * crowding)
    both = jnp.stack([firmness, 0 * firmness][: 2 if qp.root is None else 1])
    factors = jax.vmap(lambda weights: inverse_factor(qp, weights, floor))(both)
    inverse = matmul(factors[0], factors[0].T)
    rho, free = scale * firmness, -matmul(qp.cost, inverse) / scale
    gains = jax.vmap(qp.times)(inverse).T * firmness[:, None]
    below, above = qp.below / rho, qp.above / rho

    def multiplier_part(w: Array) -> Array:
        return jnp.clip(w - jnp.clip(w, qp.lower, qp.upper), -below, above) + curved_part(w, rho)

    def one_pass(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, part = carry[1], multiplier_part(carry[1])
        x = free + matmul(w - 2 * part, gains)
        return x, w + _RELAXATION * (qp.times(x) - (w - part))

    z = qp.times(x)
    w = z + y / rho
    if is_warm:  # the solution of a very different problem is a worse start than zero
        moves = [max_abs(one_pass(x, (x, start))[1] - start) for start in (w, 0 * w)]
        w = jnp.where(moves[0] <= moves[1], w, 0)
    found, w = (_until_settled if is_warm else _in_full)(one_pass, (x, w), passes)
    sound, part = jnp.isfinite(factors[-1, -1, -1] + found[0]), multiplier_part(w)
    return select(sound, (found, rho * part, w - part), (x, y, z))
