"""The exact Lasso path, by following it from kink to kink (Osborne, Presnell and Turlach 2000).

Unlike an iterative method it does not slow down on correlated columns. Reading all of `A` at every
kink would take most of the time on a large matrix. So it goes in legs, which watch only the columns
nearest their bounds. One matrix product then checks all the kinks of a leg against all the columns,
and the leg is made again up to the first that fails. Rounding errors gather, so the results are
only starts, which the caller checks.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import behaves_as
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import matmul, scatter, select, take
from jaxprox.engine.problem import Problem
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense
from jaxprox.paths.lasso_segments import LONGEST_LEG, Leg, Place, Segment, Watch, next_kink
from jaxprox.penalties.sparsity.separable import L1
from jaxprox.subsets.move_tables import Design

_MAX_SUPPORT = 2048  # past this the caller's solver takes over
_FIRST_STAGE = 192  # the tables then grow by this much at a time
_WATCHED, _WATCHED_ENTRIES = 256, 2**17  # a leg watches at least so many, or all of a small matrix


class _Trail(NamedTuple):
    place: Place
    columns: Watch
    H: Array
    record: Segment
    budget: Array  # of kinks, for the next leg


def applies(problem: Problem) -> bool:
    loss, x = problem.loss, problem.x0
    plain = behaves_as(loss, LeastSquares) and behaves_as(problem.penalty, L1) and has_columns(loss)
    return (
        plain
        and isinstance(cast(LeastSquares, loss).operator, Dense)
        and x.ndim == 1
        and not jnp.iscomplexobj(x)
    )


def _nearest(columns: Watch, place: Place, count: int) -> Array:
    """The columns that are likeliest to enter or leave soon."""
    weights, lam = columns.weights, jnp.where(place.lam < jnp.inf, place.lam, 0)
    score = jnp.where(weights > 0, jnp.abs(columns.pull + lam * columns.slope) / weights, jnp.inf)
    # A twin of a column in the support stays on its bound, and does not enter.
    twins = jnp.abs(jnp.abs(columns.slope) - weights) < half_digits(weights) * weights
    score = jnp.where(columns.spanned | twins, 0, score)
    score = scatter(score, place.segment.slots, place.segment.exits)
    score = score.at[jnp.argmax(columns.entries)].set(jnp.inf)
    return jax.lax.top_k(score.astype(jnp.float32), count)[1]


def _check_all_columns(design: Design, columns: Watch, leg: Leg) -> tuple[Watch, Array]:
    """All the columns after a leg, and how many of its kinks come before it missed one."""
    place, index, kinks = leg.place, leg.watched.numbers, leg.kinks
    residuals = jnp.vstack([place.residual, place.rate, kinks.residual])
    products = jax.vmap(design.correlate, out_axes=1)(residuals)
    inside = scatter(jnp.zeros_like(columns.inside), place.segment.slots, True)
    spanned = (columns.spanned & jnp.all(kinks.scale >= 0)).at[index].set(leg.watched.spanned)
    columns = Watch(*columns[:3], products[:, 0], products[:, 1], inside, spanned)

    unseen = (~inside & ~spanned & (columns.weights > 0)).at[index].set(False)
    bounds = jnp.outer(columns.weights, (1 + half_digits(products)) * kinks.lam)
    missed = jnp.any(unseen[:, None] & (jnp.abs(products[:, 2:]) > bounds), axis=0)
    missed = missed.at[0].set(False)  # the first column to enter is always watched
    return columns, jnp.where(jnp.any(missed), jnp.argmax(missed), leg.length).astype(jnp.int32)


def _goes_on(place: Place, p: int, most: int) -> Array:
    has_room = jnp.any(place.segment.slots == p)
    return (place.reached < len(place.firsts)) & has_room & (place.kinks < 20 * most + p)


def _watch_count(design: Design) -> int:
    return max(_WATCHED, _WATCHED_ENTRIES // len(design.b))


def _next_leg(design: Design, whole: Array | None, lams: Array, most: int, trail: _Trail) -> _Trail:
    """`whole` has all the columns as rows, if they are few enough to watch."""
    p, place, columns = len(design.diagonal), trail.place, trail.columns
    watched, table = columns, whole
    if table is None:
        watched = take(columns, _nearest(columns, place, _watch_count(design)))
        table = design.columns(watched.numbers)
    leg = jax.lax.while_loop(
        lambda leg: _goes_on(leg.place, p, most) & (leg.length < trail.budget),
        lambda leg: next_kink(leg, trail.H, table, lams, p),
        Leg.start(place, watched, design.columns(place.segment.slots), trail.record),
    )
    after, sound = (
        _check_all_columns(design, columns, leg) if whole is None else (leg.watched, leg.length)
    )
    again = sound < leg.length
    place, columns = select(again, (place, columns), (leg.place, after))
    H = trail.H + matmul(leg.kinks.e.T, jnp.where(again, 0, leg.kinks.scale)[:, None] * leg.kinks.e)
    return _Trail(place, columns, H, leg.record, jnp.where(again, sound, LONGEST_LEG))


def _start(design: Design, weights: Array, count: int) -> _Trail:
    """The trail above the first kink, with no slots yet."""
    pull, zero = design.correlate(design.b), jnp.int32(0)
    index, no, none = jnp.arange(len(pull), dtype=jnp.int32), jnp.zeros(len(pull), bool), pull[:0]
    empty, top = Segment(index[:0], none, none, none), jnp.full((), jnp.inf, pull.dtype)
    return _Trail(
        Place(empty, design.b, 0 * design.b, top, zero, zero, jnp.zeros(count, bool)),
        Watch(index, weights, design.floor, pull, jnp.zeros_like(pull), no, no),
        none.reshape(0, 0),
        jax.tree.map(lambda a: a.reshape(count, 0), empty),
        jnp.int32(LONGEST_LEG),
    )


def _add_slots(trail: _Trail, extra: int) -> _Trail:
    """The trail with room for `extra` more columns in the support."""

    def pad_segment(segment: Segment) -> Segment:
        widths = [(0, 0)] * (segment.slots.ndim - 1) + [(0, extra)]
        slots = jnp.pad(segment.slots, widths, constant_values=len(trail.columns.numbers))
        return Segment(slots, *(jnp.pad(table, widths) for table in segment[1:]))

    place = trail.place._replace(segment=pad_segment(trail.place.segment))
    return trail._replace(
        place=place, H=jnp.pad(trail.H, (0, extra)), record=pad_segment(trail.record)
    )


def lasso_points(problem: Problem[LeastSquares, L1], lams: Array) -> Array:
    """A solution for each of `lams`, which may be in any order."""
    v, penalty = jnp.zeros_like(problem.x0), problem.penalty.on(problem.x0)
    design = Design.of(problem.loss, penalty, v)
    p, count = len(v), len(lams)
    most = min(p + 1, len(design.b) + 1, _MAX_SUPPORT)
    trail = _start(design, v + (1 if penalty.weights is None else penalty.weights), count)
    whole = design.columns(trail.columns.numbers) if p <= 4 * _watch_count(design) else None
    while (capacity := len(trail.H)) < most:
        trail = jax.lax.while_loop(
            lambda trail: _goes_on(trail.place, p, most),
            lambda trail: _next_leg(design, whole, lams, most, trail),
            _add_slots(trail, min(most - capacity, max(_FIRST_STAGE, capacity // 2))),
        )

    # Each value reads the nearest row above it. One that was not reached stays at the last kink.
    rank = jnp.searchsorted(jnp.sort(-lams), -lams)
    rows = jax.lax.cummax(jnp.where(trail.place.firsts, jnp.arange(count), 0))[rank]
    own = take(trail.record, rows)
    values = own.fit - jnp.maximum(lams, trail.place.lam)[:, None] * own.drift
    values = jnp.where(jnp.isfinite(values) & (values * own.signs >= 0), values, 0)
    return jax.vmap(scatter, (None, 0, 0))(v, own.slots, values)
