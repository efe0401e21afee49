"""A walk of exact add, drop and swap moves for least squares with `L0`.

It takes the best move, downhill or not. A column that left may not return for a while, and one
that entered may not leave (tabu search; Glover 1986). That carries it out of a local minimum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.random import mix_seed, uniform
from jaxprox.core.trees import epsilon, gather, only_if, scatter, select
from jaxprox.runtime.profile import profile
from jaxprox.subsets.flat_problem import PlainProblem
from jaxprox.subsets.items import Items
from jaxprox.subsets.move_tables import Design, Tables, fit
from jaxprox.subsets.moves import Walked

_REFRESH = 64  # moves between factorisations, which clear the updates' rounding errors
_ROWS = 4  # of the table of swaps, in each pass of a CPU's loop
_STAY_OUT, _STAY_IN = 40, 6  # the longest bans, in moves; each is drawn uniformly


class _Marks(NamedTuple):
    """What outlasts a factorisation."""

    slots: Array  # of the record
    banned_until: Array
    time: Array
    record_time: Array
    stuck: Array
    moves: Array  # `time` also passes while every move is banned


class _Walk(NamedTuple):
    tables: Tables
    value: Array
    record: Array  # the lowest value so far, as the updates tell it
    marks: _Marks


def _best_move(design: Design, items: Items, walk: _Walk, noise: Array) -> tuple[Array, ...]:
    """The change in the objective, the slot to drop and the column to add."""
    tables, marks = walk.tables, walk.marks
    (k, p), prices = tables.W.shape, items.prices(tables.slots)
    stiffness = tables.stiffness
    lift = tables.x * stiffness
    at_record = walk.value <= walk.record + noise
    locked = (gather(marks.banned_until, tables.slots) > marks.time) & ~at_record
    cost = jnp.where(locked, jnp.inf, 0.5 * tables.x * lift)

    leaving_cost = cost + prices.swap_out

    def swaps(i: Any, W: Array, q: Array, d: Array) -> Array:
        return leaving_cost[i] - 0.5 * (q + W * lift[i]) ** 2 / (d + W * W * stiffness[i])

    def lowest(i: Array, best: Array) -> Array:
        for j in range(_ROWS):
            slot = jnp.minimum(_ROWS * i + j, k - 1)
            row = swaps(slot, tables.W[slot], tables.q, d)
            best = jnp.where(row < best, row, best)
        return best

    eligible = tables.d > design.floor
    d = jnp.where(eligible, tables.d, 1)
    adds = prices.add - 0.5 * tables.q**2 / d
    if (
        profile().cheap_loops and k * p > 2**12
    ):  # twice as fast as a reduction, and it skips empty slots
        rows = jnp.max(jnp.where(leaving_cost < jnp.inf, jnp.arange(k) + 1, 0))
        best_swaps = jax.lax.fori_loop(0, -(-rows // _ROWS), lowest, jnp.full_like(d, jnp.inf))
    else:
        best_swaps = jnp.min(swaps(np.s_[:, None], tables.W, tables.q[None], d[None]), axis=0)
    entries = jnp.minimum(adds, best_swaps + prices.swap_in)
    allowed = (marks.banned_until <= marks.time) | (walk.value + entries < walk.record - noise)
    entries = jnp.where(eligible & allowed, entries, jnp.inf)
    into = jnp.argmin(entries)
    partners = swaps(slice(None), tables.W[:, into], tables.q[into], d[into])
    out = jnp.where(adds[into] <= entries[into], k, jnp.argmin(partners))

    drops = cost + prices.drop
    entering: Any = (entries[into], out, into)
    leaving: Any = (jnp.min(drops), jnp.argmin(drops), p)
    change, out, into = select(jnp.min(drops) < entries[into], leaving, entering)
    return change, out.astype(jnp.int32), into.astype(jnp.int32)


def _move(
    design: Design, items: Items, walk: _Walk, noise: Array, seed: Array, patience: Array
) -> _Walk:
    (k, p), old = walk.tables.W.shape, walk.marks
    change, out, into = _best_move(design, items, walk, noise)
    is_record = walk.value + change < walk.record - noise
    goes = jnp.isfinite(change) & (is_record | (old.time - old.record_time < patience))
    tables = walk.tables.exchange(design, jnp.where(goes, out, k), jnp.where(goes, into, p))
    # A duplicate of the dropped column would undo the move, so it is banned too.
    freed = (walk.tables.d <= design.floor) & (tables.d > design.floor)
    draw, time = uniform(mix_seed(seed, old.time)), old.time + 1
    stay_out = (draw * min(_STAY_OUT, p // 2)).astype(jnp.int32) + 1
    stay_in = (draw * 997 % 1 * _STAY_IN).astype(jnp.int32)
    banned = jnp.where(freed, time + stay_out, old.banned_until)
    banned = jnp.where(jnp.arange(p) == into, time + stay_in, banned)
    value = walk.value + jnp.where(goes, change, 0)
    record, slots, record_time = select(
        is_record, (value, tables.slots, time), (walk.record, old.slots, old.record_time)
    )
    stuck = ~goes & (time - record_time > patience)
    return _Walk(
        tables, value, record, _Marks(slots, banned, time, record_time, stuck, old.moves + goes)
    )


def tabu_walk(
    problem: PlainProblem, v: Array, slots: Array, seed: Array, patience: Array, tilt: Any
) -> Walked:
    """A walk from `slots`, until `patience` moves find no better point.

    It goes in stretches. Each starts from a fresh factorisation, of the last one's record if there
    was one. So every record is confirmed.
    """
    p, penalty = len(v), problem.penalty
    design, items = Design.of(problem.loss, penalty, v)._replace(tilt=tilt), Items.of(penalty, p)
    size, eps = jnp.linalg.norm(design.b), 8 * epsilon(v)
    limit = 50 * (patience + len(slots))

    def stretch(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Refit the support, keep it if it is a true record, and make up to `_REFRESH` moves."""
        marks, confirmed_time, best, _ = carry
        current = fit(design, marks.slots)
        held = scatter(jnp.zeros(p, bool), current.slots, True)
        value = current.misfit + penalty.budget.value(held, True)
        noise = eps * (size * jnp.sqrt(2 * current.misfit) + value + eps * size**2)
        value += 0 if tilt is None else jnp.sum(gather(tilt, current.slots) * current.x)
        confirmed = value < best[1] - noise
        best = select(
            confirmed, (scatter(jnp.zeros_like(v), current.slots, current.x), value), best
        )
        since = jnp.where(confirmed, marks.record_time, confirmed_time)
        over = marks.stuck | (marks.time - since > patience + _REFRESH) | (marks.time >= limit)
        marks = marks._replace(record_time=since)

        def onward() -> _Marks:
            walk = jax.lax.while_loop(
                lambda walk: ~walk.marks.stuck & (walk.marks.time < marks.time + _REFRESH),
                lambda walk: _move(design, items, walk, noise, seed, patience),
                _Walk(Tables.of(design, current), value, best[1], marks),
            )
            claims = walk.marks.record_time > since
            return walk.marks._replace(slots=jnp.where(claims, walk.marks.slots, walk.tables.slots))

        after = only_if(~over, onward, marks)
        return after, since, best, over | after.stuck & (after.record_time == since)

    zero, no = jnp.int32(0), jnp.array(False)
    marks = _Marks(slots, jnp.zeros(p, jnp.int32), zero, zero, no, zero)
    start = (marks, zero, (v, jnp.full((), jnp.inf, v.dtype)), no)
    marks, _, best, _ = jax.lax.while_loop(lambda carry: ~carry[-1], stretch, start)
    return Walked(*best, marks.moves)
