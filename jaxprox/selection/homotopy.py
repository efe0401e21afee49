"""The exact Lasso path, by following it from kink to kink (Osborne, Presnell and Turlach 2000).

Between kinks the solution is `x = fit − λ·drift` on the support, and the correlations with the
residual are `pull + λ·slope`. At a kink one column enters or leaves, which is a rank-one update.
Unlike an iterative method it does not slow down on correlated columns. Rounding errors gather,
though, so its results are only starts, which the caller checks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox._trees import matmul, max_abs, scatter, take
from jaxprox.engine.problem import Problem
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense
from jaxprox.penalties.base import shrink
from jaxprox.penalties.separable import L1
from jaxprox.selection.pivots import Design
from jaxprox.solvers.base import State, Stats

_MAX_SUPPORT = 2048  # past this the caller's solver takes over
_FIRST_STAGE = 192  # the tables then grow by this much at a time


class _Segment(NamedTuple):
    """The path between two kinks, by slot."""

    slots: Array
    signs: Array
    fit: Array
    drift: Array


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
    reached: Array  # how many of the grid's values lie behind
    # For each value of the grid:
    segments: _Segment
    firsts: Array  # whether it is the first in its segment, and so has a row of `segments`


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

    now = _Segment(trail.slots, trail.signs, trail.fit, trail.drift)
    segments, firsts = jax.tree.map(
        lambda table, row: jax.lax.dynamic_update_index_in_dim(table, row, trail.reached, 0),
        (trail.segments, trail.firsts),
        (now, jnp.array(True)),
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
        jnp.sum(lams >= lam, dtype=jnp.int32),
        segments,
        firsts,
    )


def _start(design: Design, count: int) -> _Trail:
    """The trail above the first kink, with no slots yet."""
    pull, zero = design.correlate(design.b), jnp.int32(0)
    none, real = pull[:0], pull.dtype
    empty = _Segment(none.astype(jnp.int32), none, none, none)
    return _Trail(
        *empty,
        columns=none.reshape(0, len(design.b)),
        H=none.reshape(0, 0),
        pending=none,
        pull=pull,
        slope=jnp.zeros_like(pull),
        barred=design.diagonal == 0,
        owed=jnp.zeros((), real),
        lam=jnp.full((), jnp.inf, real),
        kinks=zero,
        reached=zero,
        segments=jax.tree.map(lambda a: a.reshape(count, 0), empty),
        firsts=jnp.zeros(count, bool),
    )


def _widened(trail: _Trail, extra: int) -> _Trail:
    def padded(owner: Any, name: str) -> Array:
        table, empty = getattr(owner, name), len(trail.pull) if name == "slots" else 0
        return jnp.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, extra)], constant_values=empty)

    return trail._replace(
        **{name: padded(trail, name) for name in (*_Segment._fields, "pending")},
        columns=jnp.pad(trail.columns, ((0, extra), (0, 0))),
        H=jnp.pad(trail.H, (0, extra)),
        segments=_Segment(*(padded(trail.segments, name) for name in _Segment._fields)),
    )


def lasso_points(problem: Problem, lams: Array) -> Array:
    """A solution for each of `lams`, which may be in any order."""
    v, penalty = jnp.zeros_like(problem.x0), problem.penalty._on(problem.x0)
    design = Design.of(problem.loss, penalty, v)
    weights = v + (1 if penalty.weights is None else penalty.weights)
    p, count = len(v), len(lams)
    most = min(p + 1, len(design.b) + 1, _MAX_SUPPORT)

    def goes_on(trail: _Trail) -> Array:
        return (trail.reached < count) & jnp.any(trail.slots == p) & (trail.kinks < 20 * most + p)

    trail = _start(design, count)
    while (capacity := len(trail.slots)) < most:
        trail = _widened(trail, min(most - capacity, max(_FIRST_STAGE, capacity // 2)))
        trail = jax.lax.while_loop(goes_on, lambda t: _next_kink(design, weights, lams, t), trail)

    # Each value reads the nearest row above it. One that was not reached stays at the last kink.
    rank = jnp.searchsorted(jnp.sort(-lams), -lams)
    rows = jax.lax.cummax(jnp.where(trail.firsts, jnp.arange(count), 0))[rank]
    own = take(trail.segments, rows)
    values = own.fit - jnp.maximum(lams, trail.lam)[:, None] * own.drift
    values = jnp.where(jnp.isfinite(values) & (values * own.signs >= 0), values, 0)
    return jax.vmap(scatter, (None, 0, 0))(v, own.slots, values)


def evaluated(problem: Problem) -> State:
    """The state at `x0`, with the least subgradient as its stationarity."""
    x, penalty = problem.x0, problem.penalty
    smooth, gradient = problem.loss.value_and_grad(x)
    lam, unknown = penalty._on(x)._lam, jnp.full_like(smooth, jnp.inf)
    least = jnp.where(x == 0, shrink(jnp.abs(gradient), lam), gradient + lam * jnp.sign(x))
    return State(
        x, smooth + penalty(x), gradient, unknown, max_abs(least), stats=Stats().plus(1, 1)
    )
