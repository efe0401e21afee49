"""A run of kinks of the Lasso path, among some of the columns.

Between kinks the solution is `x = fit − λ·drift` on the support, and the correlations with the
residual are `pull + λ·slope`. At a kink one column enters or leaves, which changes all four, and
the inverse Gram matrix `H`, by rank one. The support sits in slots; `p` marks an empty one.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import matmul

T = TypeVar("T")

LONGEST_LEG = 32  # kinks. A longer leg more often misses a column, and must be made again.


class Segment(NamedTuple):
    """The path between two kinks, by slot."""

    slots: Array
    signs: Array  # times the column's weight
    fit: Array
    drift: Array

    @property
    def exits(self) -> Array:
        """The λ at which each slot reaches zero."""
        return jnp.where(self.signs * self.drift < 0, self.fit / self.drift, 0)


class Watch(NamedTuple):
    """What is known of each column, or of each one that is watched."""

    numbers: Array
    weights: Array
    floor: Array
    pull: Array
    slope: Array
    inside: Array
    spanned: Array  # by the support

    @property
    def entries(self) -> Array:
        """The λ at which each column reaches its bound."""
        room = self.weights - jnp.sign(self.pull) * self.slope
        entries = jnp.where(room > 1e-9 * self.weights, jnp.abs(self.pull) / room, 0)
        entries = jnp.where(self.weights > 0, entries, jnp.inf)
        return jnp.where(self.inside | self.spanned, 0, entries)


class Place(NamedTuple):
    """How far the path has come."""

    segment: Segment
    residual: Array  # at λ it is `residual + λ·rate`
    rate: Array
    lam: Array
    kinks: Array
    reached: Array  # how many of the grid's values lie behind
    firsts: Array  # for each value, whether it is the first in its segment


class Kink(NamedTuple):
    """What a kink did. It adds `scale·eeᵀ` to `H`."""

    lam: Array
    e: Array
    scale: Array
    residual: Array


class Leg(NamedTuple):
    place: Place
    watched: Watch
    support: Array  # the column in each slot, as a row
    record: Segment  # a row for each value of the grid that is among `firsts`
    kinks: Kink  # a row for each so far, and then zeros
    length: Array

    @classmethod
    def start(cls, place: Place, watched: Watch, support: Array, record: Segment) -> "Leg":
        like = Kink(place.lam, place.segment.fit, place.lam, place.residual)
        kinks = jax.tree.map(lambda a: jnp.zeros((LONGEST_LEG, *a.shape), a.dtype), like)
        return cls(place, watched, support, record, kinks, jnp.int32(0))


def _with_row(tables: T, index: Array, rows: T) -> T:
    return jax.tree.map(
        lambda a, row: jax.lax.dynamic_update_index_in_dim(a, row, index, 0), tables, rows
    )


def next_kink(leg: Leg, H: Array, table: Array, lams: Array, p: int) -> Leg:
    """`H` is from the start of the leg, and `table` has a row for each watched column."""
    place, watched, now, past = leg.place, leg.watched, leg.place.segment, leg.kinks
    entries, exits = watched.entries, now.exits
    into, out = jnp.argmax(entries), jnp.argmax(exits)
    adds = entries[into] >= exits[out]
    lam = jnp.minimum(place.lam, jnp.maximum(entries[into], exits[out]))
    record, firsts = _with_row((leg.record, place.firsts), place.reached, (now, jnp.array(True)))

    # `e` combines the columns into the one direction that the support gains or loses.
    used, column = now.slots < p, table[into]
    slot = jnp.arange(len(used)) == jnp.where(adds, jnp.argmin(used), out)
    support = leg.support.at[jnp.argmin(used)].set(column)  # first, so that XLA works in place
    v = jnp.where(adds, -matmul(support, column) * used, slot)
    e = used * (matmul(H, v) + matmul(past.scale * matmul(past.e, v), past.e)) + (slot & adds)
    left = matmul(e, support)
    pivot, r = jnp.sum(left**2), matmul(table, left)

    enters = adds & (pivot > watched.floor[into])
    scale = jnp.where(enters, 1 / pivot, jnp.where(adds, 0, -1 / e[out]))
    sign = jnp.sign(watched.pull[into]) * watched.weights[into]
    by_fit = scale * jnp.where(adds, watched.pull[into], now.fit[out])
    by_drift = scale * jnp.where(adds, sign - watched.slope[into], now.drift[out])
    slots = jnp.where(slot, jnp.where(enters, watched.numbers[into], p), now.slots)
    moved = watched.numbers == jnp.where(adds, watched.numbers[into], now.slots[out])
    segment = Segment(
        slots,
        jnp.where(slot, sign * enters, now.signs),
        (slots < p) * (now.fit + by_fit * e),
        (slots < p) * (now.drift + by_drift * e),
    )
    watched = watched._replace(
        pull=watched.pull - by_fit * r,
        slope=watched.slope + by_drift * r,
        inside=jnp.where(moved, enters, watched.inside),
        spanned=adds & (watched.spanned | moved & ~enters),
    )
    kinks = _with_row(past, leg.length, Kink(lam, e, scale, place.residual + lam * place.rate))
    place = Place(
        segment,
        place.residual - by_fit * left,
        place.rate + by_drift * left,
        lam,
        place.kinks + 1,
        jnp.sum(lams >= lam, dtype=jnp.int32),
        firsts,
    )
    return Leg(place, watched, support, record, kinks, leg.length + 1)
