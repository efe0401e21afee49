"""The evidence on a point of a scaled QP: its errors, and the certificates that none solves it.

Each entry is measured against its own terms, so that one large number excuses no other. A point
with an error of `tol` is exact for data that differ by `tol` in each entry (Oettli and Prager
1964).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.tolerances import GAIN, half_digits, most_digits, rounding
from jaxprox.core.trees import epsilon, ratio
from jaxprox.qp.active_set import ActiveSet, Corrected
from jaxprox.qp.form import QP
from jaxprox.qp.pins import Pins
from jaxprox.runtime.reductions import inner, max_abs, maxima_and_sums, sums

_GAP_SHARE = 0.1  # the rows' misses, at their prices, may come to ten times `tol` of the objective
_LEFT_BY_FLOAT64 = 2e-15  # of `x`: a bound such as −1e-17 is a zero that NumPy has rounded
_CANCELLING = 100  # terms that cancel count for at most this many times what is left of them


class Errors(NamedTuple):
    x: Array  # the point that was measured, with its pinned coordinates exactly on their bounds
    y: Array  # the nearest multipliers that the active set allows
    rows: Array  # these two are relative, to compare with `tol`
    gradient: Array
    stiffness: Array  # the size of the forces over that of `x`


class Beyond(NamedTuple):
    """What is known of a problem of which the QP is only a model."""

    curving: Any = 0  # what its other terms add to the curvature along the last step
    least: Any = 0  # the size that each multiplier counts as, if it comes from a prox that rounds
    size: Any = jnp.inf  # of its objective


_NOTHING = Beyond()


def _blur(qp: QP, weights: Array, forces: Array, terms: Array, length: Array) -> Array:
    """How far rounding may have moved each coordinate, in a Newton system with these `weights`.

    That is the rounding of its right-hand side, over its diagonal, but never more than that of a
    `length` of the problem.
    """
    size, squares = qp.magnitudes(), qp._replace(matrix=qp.matrix**2)
    diagonal = jnp.diagonal(size.Q) + squares.adjoint(weights)
    moved = jnp.where(diagonal > 0, (forces + size.adjoint(weights * terms)) / diagonal, 0)
    return rounding(jnp.minimum(moved, length))


def measure_errors(
    qp: QP,
    pins: Pins,
    active: ActiveSet,
    rho: Array,
    found: Corrected,
    usual: Array,
    beyond: Beyond = _NOTHING,
) -> Errors:
    """How far `found` is from a solution with this active set. `usual` is the size of the bounds.

    - `rows`: each row's miss over `|C||x| + |bound|`. Large multipliers could hide a gap in small
      misses, so `Σ|y|·miss` is also measured against the objective's terms.
    - `gradient`: each entry of `Qx + q + Cᵀy` over that of `|Q||x| + |q| + |C|ᵀ|y|`. That proves
      little in a long valley. The last Newton step points along the valley, if there is one, so
      the gain of an exact step along it must be small too.

    An entry whose terms are all zero has only rounding, so that much is forgiven first.
    """
    x, size, d = pins.placed(active.held, active.bounds(qp), found.x), qp.magnitudes(), found.dx
    z, gradient, weights = qp.times(x), qp.gradient(x), jnp.where(active.held, rho, 0)
    y, pinned = active.allowed(qp, found.y), pins.tally(active.held) > 0
    y = active.allowed(qp, y + pins.balancing(active.held, gradient + qp.adjoint(y)))
    slope, cost, dz = gradient + qp.adjoint(y), abs(qp.cost), qp.times(d)
    bound = jnp.where(active.side == 0, jnp.clip(z, qp.lower, qp.upper), active.bounds(qp))
    own, pulls = size.curve(abs(x)) + cost, size.adjoint(jnp.maximum(abs(y), beyond.least))
    terms, forces = size.times(abs(x)) + abs(bound), own + pulls
    (reach, first, force, strongest, net), (every, linear, bend) = maxima_and_sums(
        [x, found.first, own, forces, jnp.where(pinned, 0, abs(gradient) + cost)],
        [own * abs(x), abs(qp.q * x), (gradient - qp.q) * x],
    )

    blur = jnp.where(pinned, 0, _blur(qp, weights, forces, terms, jnp.maximum(reach, usual)))
    blur += max(epsilon(x) * half_digits(x), _LEFT_BY_FLOAT64) * jnp.maximum(reach, first)
    missed = jnp.maximum(active.missed(qp, z) - size.times(blur), 0)
    # Far out where `Q` is flat its terms cancel, and neither they nor their rounding excuse a cost.
    felt, lost = jnp.minimum(own, _CANCELLING * net) + pulls, rounding(strongest) + size.curve(blur)
    lost = jnp.where(cost > rounding(net), jnp.minimum(lost, half_digits(x) * cost), lost)
    if qp.root is not None:
        left = qp.residual(x, qp.target)
        lost += rounding(jnp.sqrt(jnp.diagonal(qp.Q) * inner(qp.target, qp.target)))
        bend = inner(left, left)

    (rows,), (gap, work, stiff) = maxima_and_sums(
        [ratio(missed, terms)], [abs(y) * missed, abs(y) * terms, weights * dz * dz]
    )
    (worst,), (fall, blurred, bent, length, floor) = maxima_and_sums(
        [ratio(jnp.maximum(abs(slope) - lost, 0), felt)],
        [slope * d, own * abs(d), d * qp.curve(d), d * d, blur * forces],
    )
    stiffness = ratio(force, jnp.maximum(reach, epsilon(x) * first))
    stiffness = jnp.where((stiffness > 0) & (stiffness < jnp.inf), stiffness, 1)
    bent = abs(bent + stiff + beyond.curving) + epsilon(x) * length * stiffness
    energy = jnp.minimum(abs(bend) + linear + floor + rounding(work + every), beyond.size)
    fall = jnp.maximum(abs(fall) - (qp.root is None) * epsilon(x) * blurred / 4, 0)
    gain = ratio(fall, jnp.sqrt(bent) * jnp.sqrt(GAIN * energy))
    rows = jnp.maximum(rows, jnp.where(force > 0, _GAP_SHARE * ratio(gap, energy), 0))
    return Errors(x, y, rows, jnp.maximum(worst, gain), stiffness)


def _drop_rounding(v: Array) -> Array:
    """With zero for the entries that are only rounding. A certificate is tested after this."""
    return jnp.where(abs(v) > most_digits(v) * 10 * max_abs(v), v, 0)


def proves_infeasible(qp: QP, dy: Array, x: Array) -> Array:
    """Whether `dy` is Farkas's certificate, but for rounding in each entry of the data.

    Every feasible `v` has `⟨Cᵀdy, v⟩ ≤ ⟨dy, bounds⟩`. So there is none if `Cᵀdy = 0` and
    `⟨dy, bounds⟩ < 0`. That must be by more than rounding the rows at `x` could do.
    """
    end, price = (jnp.where(dy > 0, *two) for two in ((qp.upper, qp.lower), (qp.above, qp.below)))
    binds = (price == jnp.inf) & jnp.isfinite(end)
    dy, end = _drop_rounding(jnp.where(binds, dy, 0)), jnp.where(binds, end, 0)
    terms = qp.magnitudes().adjoint(abs(dy))
    (unbalanced,), (at_x,) = maxima_and_sums([ratio(qp.adjoint(dy), terms)], [terms * abs(x)])
    support, supports = sums(dy * end, abs(dy * end))
    return (unbalanced <= most_digits(x)) & (
        support < -most_digits(x) * supports - epsilon(x) * at_x
    )


def is_ray(qp: QP, d: Array, x: Array) -> Array:
    """Whether the objective falls without limit along `d`, from any feasible point.

    No row may stop it, but for rounding in that row's entries. Either `Q` bends it down, or `Q`
    is flat along it and the cost falls by more than the rows' prices rise.
    """
    d, size = _drop_rounding(d), qp.magnitudes()
    dz = qp.times(d)
    wall, toll = (jnp.where(dz > 0, *two) for two in ((qp.upper, qp.lower), (qp.above, qp.below)))
    hits = jnp.isfinite(wall) & (abs(dz) > most_digits(d) * size.times(abs(d)))
    paid = jnp.sum(jnp.where(hits, toll * abs(dz), 0))
    bent, bends, rate, rates, fall = sums(
        d * qp.curve(d), abs(d) * size.curve(abs(d)), qp.q * d, abs(qp.q * d), qp.gradient(x) * d
    )
    falls = jnp.maximum(rate, fall) + paid < -most_digits(d) * rates
    concave = (bent < -half_digits(d) * bends) & (paid < jnp.inf)
    return concave | (bent <= 2 * epsilon(d) * bends) & falls
