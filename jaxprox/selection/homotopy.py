"""The exact Lasso path, by following it from kink to kink (Osborne, Presnell and Turlach 2000).

Between kinks the solution is `x = fit − λ·drift` on the support, and the correlations with the
residual are `pull + λ·slope`. At a kink one column enters or leaves, which is a rank-one update.
Unlike an iterative method it does not slow down on correlated columns. Rounding errors gather,
though, so its results are only starts, which the caller checks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox._trees import matmul, scatter
from jaxprox.engine.problem import Problem
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import by_columns, has_columns
from jaxprox.losses.operators import Dense
from jaxprox.penalties.separable import L1
from jaxprox.selection.pivots import Design

_MAX_SUPPORT = 2048  # past this the caller's solver takes over
_FIRST_STAGE = 192  # the tables then grow by this much at a time


class _Trail(NamedTuple):
    # For each slot:
    slots: Array
    signs: Array  # times the column's weight
    fit: Array
    drift: Array
    columns: Array
    H: Array
    pending: Array  # `H` still lacks `owed` times the outer product of this
    # For each column:
    pull: Array
    slope: Array
    barred: Array  # in the support, or in its span
    # For the whole:
    owed: Array
    lam: Array
    kinks: Array
    written: Array
    points: Array


def applies(problem: Problem) -> bool:
    loss, x = problem.loss, problem.x0
    plain = type(loss) is LeastSquares and type(problem.penalty) is L1 and has_columns(loss)
    return plain and isinstance(loss._operator, Dense) and x.ndim == 1 and not jnp.iscomplexobj(x)


def _next_kink(design: Design, weights: Array, lams: Array, trail: _Trail) -> _Trail:
    k, p = len(trail.slots), len(weights)
    room = weights - jnp.sign(trail.pull) * trail.slope
    entries = jnp.where(room > 1e-9 * weights, jnp.abs(trail.pull) / room, 0)
    entries = jnp.where(trail.barred, 0, jnp.where(weights > 0, entries, jnp.inf))
    exits = jnp.where(trail.signs * trail.drift < 0, trail.fit / trail.drift, 0)
    into, out = jnp.argmax(entries), jnp.argmax(exits)
    adds = entries[into] >= exits[out]
    lam = jnp.minimum(trail.lam, jnp.maximum(entries[into], exits[out]))

    def write(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, points = carry
        values = trail.fit - lams[row] * trail.drift
        values = jnp.where(values * trail.signs < 0, 0, values)
        return row + 1, points.at[row, trail.slots].set(values, mode="drop")

    written, points = jax.lax.while_loop(
        lambda c: (c[0] < len(lams)) & (lams[c[0]] >= lam), write, (trail.written, trail.points)
    )

    # `e` combines the columns into the one direction that the support gains or loses.
    place = jnp.arange(k) == jnp.where(adds, jnp.argmax(trail.slots == p), out)
    column = design.columns(into[None])[0]
    # Both tables are written before they are read, which lets XLA update them in place.
    H = trail.H + jnp.outer(trail.pending, trail.owed * trail.pending)
    columns = trail.columns.at[jnp.argmax(trail.slots == p)].set(column)
    used = trail.slots < p
    e = used * matmul(H, jnp.where(adds, -matmul(columns, column) * used, place)) + (place & adds)
    left = matmul(e, columns)
    pivot, r = jnp.sum(left**2), design.correlate(left)
    enters = adds & (pivot > design.floor[into])
    scale = jnp.where(enters, 1 / pivot, jnp.where(adds, 0, -1 / e[out]))
    sign = jnp.sign(trail.pull[into]) * weights[into]
    by_fit = scale * jnp.where(adds, trail.pull[into], trail.fit[out])
    by_drift = scale * jnp.where(adds, sign - trail.slope[into], trail.drift[out])
    slots = jnp.where(place, jnp.where(enters, into, p), trail.slots).astype(jnp.int32)
    used = slots < p
    inside = scatter(jnp.zeros(p, bool), slots, True)
    return _Trail(
        slots,
        jnp.where(place, sign * enters, trail.signs),
        used * (trail.fit + by_fit * e),
        used * (trail.drift + by_drift * e),
        columns,
        H,
        e,
        trail.pull - by_fit * r,
        trail.slope + by_drift * r,
        jnp.where(adds, trail.barred.at[into].set(True), inside),
        scale,
        lam,
        trail.kinks + 1,
        written,
        points,
    )


def lasso_points(problem: Problem, lams: Array) -> Array:
    """A solution for each of the decreasing `lams`."""
    v, penalty = jnp.zeros_like(problem.x0), problem.penalty._on(problem.x0)
    design = Design.of(by_columns(problem.loss), penalty, v)
    p, n = len(v), len(design.b)
    weights = v + (1 if penalty.weights is None else penalty.weights)
    most, zero = min(p + 1, n + 1, _MAX_SUPPORT), jnp.int32(0)
    none, pull = v[:0], design.correlate(design.b)
    trail = _Trail(
        jnp.zeros(0, jnp.int32), none, none, none, none.reshape(0, n), none.reshape(0, 0), none,
        pull, v, design.diagonal == 0,
        jnp.zeros((), v.dtype), jnp.full((), jnp.inf, v.dtype), zero, zero,
        jnp.zeros((len(lams), p), v.dtype),
    )  # fmt: skip

    def goes_on(trail: _Trail) -> Array:
        return (
            (trail.written < len(lams)) & jnp.any(trail.slots == p) & (trail.kinks < 20 * most + p)
        )

    capacity = 0
    while capacity < most:
        extra = min(most - capacity, max(_FIRST_STAGE, capacity // 2))
        capacity += extra
        vectors = {
            name: jnp.pad(getattr(trail, name), (0, extra))
            for name in ("signs", "fit", "drift", "pending")
        }
        trail = trail._replace(
            slots=jnp.pad(trail.slots, (0, extra), constant_values=p),
            columns=jnp.pad(trail.columns, ((0, extra), (0, 0))),
            H=jnp.pad(trail.H, (0, extra)),
            **vectors,
        )
        trail = jax.lax.while_loop(goes_on, lambda t: _next_kink(design, weights, lams, t), trail)
    reached = jnp.minimum(jnp.arange(len(lams)), jnp.maximum(trail.written - 1, 0))
    return jnp.nan_to_num(trail.points[reached], posinf=0, neginf=0)
