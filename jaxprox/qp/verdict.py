"""Whether a point solves a scaled QP, and the certificates that none does (Banjac et al. 2019).

- **Solved.** Each row is where the active set puts it, in its own units, and the Lagrangian's
  gradient is small. That proves little in a long valley. But the last correction `d` points along
  the valley, if there is one, so the gain of an exact step along it must be small too.
- **Infeasible.** Every feasible `v` has `⟨Cᵀdy, v⟩ ≤ ⟨dy, bounds⟩`. So there is none if the last
  change of the multipliers has `Cᵀdy ≈ 0` and `⟨dy, bounds⟩ < 0`.
- **Unbounded.** The objective falls along `d`, no row stops it, and `Q` does not bend it up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import epsilon, inner, ratio, reduced
from jaxprox.qp.active_set import ActiveSet, Corrected
from jaxprox.qp.form import QP

SLACK = 1e5  # a gain of `SLACK·tol²` of the objective is tolerated


class Verdict(NamedTuple):
    y: Array  # the nearest multipliers that the active set allows
    rows: Array  # these two are relative errors, to compare with `tol`
    gradient: Array
    infeasible: Array
    unbounded: Array
    stays: Array  # whether the point has the active set that it was found on
    stiffness: Array  # the size of the forces over that of `x`
    factored: Array


def judged(qp: QP, active: ActiveSet, rho: Array, found: Corrected) -> Verdict:
    x, y, d, eps = found.x, active.allowed(qp, found.y), found.dx, epsilon(found.x)
    z, dz, gradient, bend = qp.times(x), qp.times(d), qp.gradient(x), qp.curve(d)
    slope, small = gradient + qp.adjoint(y), eps**0.7
    end, price = (
        jnp.where(found.dy > 0, *pair) for pair in ((qp.upper, qp.lower), (qp.above, qp.below))
    )
    binds = (price == jnp.inf) & jnp.isfinite(end)
    dy, end = jnp.where(binds, found.dy, 0), jnp.where(binds, end, 0)

    tops, totals = reduced(
        [x, d, found.first, gradient, slope, qp.cost, jnp.diagonal(qp.Q)],
        [
            slope * d,
            d * bend,
            d * d,
            x * x,
            qp.q * d,
            abs(qp.q * d),
            abs(qp.q * x),
            abs(qp.adjoint(dy)),
        ],
    )
    reach, stride, first, force, worst, cost, curvature = tops
    fall, bent, length, squares, rate, rates, linear, unbalanced = totals
    reach = jnp.maximum(reach, eps * first)

    bound = jnp.where(active.side == 0, jnp.clip(z, qp.lower, qp.upper), active.bounds(qp))
    own = qp._replace(matrix=jnp.abs(qp.matrix)).times(jnp.abs(x)) + jnp.abs(bound)
    missed = jnp.maximum(active.missed(qp, z) - jnp.where(bound == 0, eps * reach, 0), 0)
    wall, toll = (jnp.where(dz > 0, *pair) for pair in ((qp.upper, qp.lower), (qp.above, qp.below)))
    tolls = jnp.where(jnp.isfinite(wall) & (abs(dz) > small * stride), toll * abs(dz), 0)
    changes = ActiveSet.at(qp, z, found.y, rho).differs(qp, active)
    (rows, pull, most_dy, most_end), (stiff, work, support, supports, paid, changed) = reduced(
        [ratio(missed, own), y, dy, dy * end],
        [jnp.where(active.held, dz * dz, 0), abs(y) * own, dy * end, abs(dy * end), tolls, changes],
    )

    # `Qx` is rounded in proportion to `x`, but that must never excuse the whole of the cost.
    blur = jnp.where(cost > 0, jnp.minimum(0.1 * curvature * reach, 300 * cost), 0.1 * reach)
    force = jnp.maximum(jnp.maximum(force, cost), jnp.maximum(0.1 * pull, blur))
    energy = SLACK * force * reach
    if qp.root is not None:
        left = qp.residual(x, qp.target)
        energy = SLACK * (inner(left, left) + linear + work) + 0.1 * squares
    gain = ratio(abs(fall), jnp.sqrt(abs(bent + eps * length + rho * stiff)) * jnp.sqrt(energy))

    far = eps**-0.3 * jnp.maximum(reach, ratio(most_end, most_dy))
    flat = bent <= 2 * eps * curvature * length
    concave = (bent < -(small**0.5) * stride**2) & (paid < jnp.inf)
    return Verdict(
        y,
        rows,
        jnp.maximum(ratio(worst, force), gain),
        support < -far * unbalanced - 100 * eps * supports,
        concave | flat & (jnp.maximum(rate + paid, fall) < -(small**0.8) * rates),
        changed == 0,
        ratio(force, reach),
        first < jnp.inf,
    )
