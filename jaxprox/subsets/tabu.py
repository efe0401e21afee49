"""A walk of exact add, drop and swap moves for least squares with `L0`.

It takes the best move, downhill or not. A column that left may not return for a while, and one
that entered may not leave (tabu search; Glover 1986). That carries it out of a local minimum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxprox._backend import is_cpu
from jaxprox._trees import epsilon, gather, scatter, select
from jaxprox.subsets.counted_units import Units
from jaxprox.subsets.flat_problem import PlainProblem
from jaxprox.subsets.move_tables import Design, Fit, Tables, fit

_REFRESH = 64  # moves between factorisations, which clear the updates' rounding errors
_STAY_OUT, _STAY_IN = 40, 6  # the longest bans, in moves; each is drawn uniformly


class _Walk(NamedTuple):
    tables: Tables
    value: Array
    record: Array  # the lowest value so far, as the updates tell it
    record_slots: Array
    banned_until: Array
    time: Array
    record_time: Array
    stuck: Array


def _best_move(design: Design, units: Units, walk: _Walk, noise: Array) -> tuple[Array, ...]:
    """The change in the objective, the slot to drop and the column to add."""
    tables = walk.tables
    (k, p), prices = tables.W.shape, units.prices(tables.slots)
    stiffness = tables.stiffness
    lift = tables.x * stiffness
    at_record = walk.value <= walk.record + noise
    locked = (gather(walk.banned_until, tables.slots) > walk.time) & ~at_record
    cost = jnp.where(locked, jnp.inf, 0.5 * tables.x * lift)

    leaving_cost = cost + prices.swap_out

    def swaps(i: Any, W: Array, q: Array, d: Array) -> Array:
        return leaving_cost[i] - 0.5 * (q + W * lift[i]) ** 2 / (d + W * W * stiffness[i])

    def lowest(i: Array, best: Array) -> Array:
        row = swaps(i, tables.W[i], tables.q, d)
        return jnp.where(row < best, row, best)

    eligible = tables.d > design.floor
    d = jnp.where(eligible, tables.d, 1)
    adds = prices.add - 0.5 * tables.q**2 / d
    if is_cpu():  # twice as fast as a reduction, and it skips empty slots
        rows = jnp.max(jnp.where(leaving_cost < jnp.inf, jnp.arange(k) + 1, 0))
        best_swaps = jax.lax.fori_loop(0, rows, lowest, jnp.full_like(d, jnp.inf))
    else:
        best_swaps = jnp.min(swaps(np.s_[:, None], tables.W, tables.q[None], d[None]), axis=0)
    entries = jnp.minimum(adds, best_swaps + prices.swap_in)
    allowed = (walk.banned_until <= walk.time) | (walk.value + entries < walk.record - noise)
    entries = jnp.where(eligible & allowed, entries, jnp.inf)
    into = jnp.argmin(entries)
    partners = swaps(slice(None), tables.W[:, into], tables.q[into], d[into])
    out = jnp.where(adds[into] <= entries[into], k, jnp.argmin(partners))

    drops = cost + prices.drop
    entering: Any = (entries[into], out, into)
    leaving: Any = (jnp.min(drops), jnp.argmin(drops), p)
    change, out, into = select(jnp.min(drops) < entries[into], leaving, entering)
    return change, out.astype(jnp.int32), into.astype(jnp.int32)


def tabu_walk(
    problem: PlainProblem, v: Array, key: PRNGKeyArray, patience: Array, capacity: int
) -> Array:
    """The best point of a walk from the support of `v`, until `patience` moves find no better.

    With no patience it is plain descent. Every record is confirmed by a fresh factorisation.
    """
    p, penalty = len(v), problem.penalty
    design, units = Design.of(problem.loss, penalty, v), Units.of(penalty, p)
    size, eps = jnp.linalg.norm(design.b), 8 * epsilon(v)

    def value_of(fitted: Fit) -> Array:
        held = scatter(jnp.zeros(p, bool), fitted.slots, True)
        return fitted.misfit + penalty.budget.value(held, True)

    def stretch(carry: tuple[_Walk, Array, Array]) -> tuple[_Walk, Array, Array]:
        before, best, best_value = carry
        current = fit(design, before.tables.slots)
        value = value_of(current)
        noise = eps * (size * jnp.sqrt(2 * current.misfit) + value + eps * size**2)
        draws = jax.random.uniform(jax.random.fold_in(key, before.time), (_REFRESH,), jnp.float32)

        def move(walk: _Walk) -> _Walk:
            change, out, into = _best_move(design, units, walk, noise)
            is_record = walk.value + change < walk.record - noise
            goes = jnp.isfinite(change) & (is_record | (walk.time - walk.record_time < patience))
            tables = walk.tables.exchange(
                design, jnp.where(goes, out, capacity), jnp.where(goes, into, p)
            )
            # A duplicate of the dropped column would undo the move, so it is banned too.
            freed = (walk.tables.d <= design.floor) & (tables.d > design.floor)
            draw, time = draws[walk.time - before.time], walk.time + 1
            stay_out = (draw * min(_STAY_OUT, p // 2)).astype(jnp.int32) + 1
            stay_in = (draw * 997 % 1 * _STAY_IN).astype(jnp.int32)
            banned = jnp.where(freed, time + stay_out, walk.banned_until)
            value = walk.value + jnp.where(goes, change, 0)
            record, slots, record_time = select(
                is_record,
                (value, tables.slots, time),
                (walk.record, walk.record_slots, walk.record_time),
            )
            stuck = ~goes & (time - record_time > patience)
            banned = scatter(banned, into, time + stay_in)
            return _Walk(tables, value, record, slots, banned, time, record_time, stuck)

        walk = before._replace(
            tables=Tables.of(design, current),
            value=value,
            record=jnp.minimum(value, best_value),
            record_slots=current.slots,
        )
        walk = jax.lax.while_loop(
            lambda w: ~w.stuck & (w.time < before.time + _REFRESH), move, walk
        )

        claimed = fit(design, walk.record_slots)
        confirmed = value_of(claimed) < best_value - noise
        record_time = jnp.where(confirmed, walk.record_time, before.record_time)
        stuck = walk.stuck | (walk.time - record_time > patience + _REFRESH)
        found = scatter(jnp.zeros_like(v), claimed.slots, claimed.x), value_of(claimed)
        walk = walk._replace(record_time=record_time, stuck=stuck)
        return walk, *select(confirmed, found, (best, best_value))

    slots, zero = units.slots(v, capacity), jnp.zeros((), jnp.int32)
    shapes = jax.eval_shape(lambda: Tables.of(design, fit(design, slots)))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)._replace(slots=slots)
    never = jnp.full((), jnp.inf, v.dtype)
    start = _Walk(blank, never, never, slots, jnp.zeros(p, jnp.int32), zero, zero, jnp.array(False))
    limit = 50 * (patience + capacity)
    return jax.lax.while_loop(
        lambda carry: ~carry[0].stuck & (carry[0].time < limit), stretch, (start, v, never)
    )[1]
