"""A sparse matrix's rows, or its columns, cut into chunks of one length.

A product is then a gather, a sum along each chunk, and a short sorted sum over the chunks. XLA runs
that several times faster than `BCOO`'s scatter of every entry, and has one shape for any pattern.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.runtime.profile import profile

_FEW_LINES = 2048  # up to here, skipping the unwanted lines at the end saves as much as a new list
_BLOCKS, _LEAST_BLOCK = 64, 2048  # a shorter block would be mostly the start of its kernels


class Chunks(NamedTuple):
    """A *line* is a row or a column. Padding has the value zero."""

    values: Array  # a row for each chunk
    places: Array  # of each value, across its line
    lines: Array  # of each chunk, in order, and past the end for those that are not used
    firsts: Array  # each line's first chunk, and then the number in use

    @classmethod
    def of(cls, values: Array, lines: Array, places: Array, count: int, order: Any) -> "Chunks":
        """From the entries. `order` sorts them by line, or is `None` if they are sorted."""
        total = len(values)
        if order is not None:
            values, places = _at(values, order), _at(places, order)
        width = (
            1 if total < 2 * count else 4 if total < 12 * count else 8 if total < 64 * count else 16
        )
        starts = _offsets(jnp.bincount(lines, length=count + 1)[:count])
        sizes = -(-jnp.diff(starts) // width)
        owners, rank, firsts = _deal_chunks(sizes, min(total, total // width + count) + 1)
        index = (starts[owners] + width * rank)[:, None] + jnp.arange(width, dtype=jnp.int32)[None]
        ends = starts[jnp.minimum(owners + 1, count)]
        index = jnp.where(index < ends[:, None], index, total)
        return cls(jnp.append(values, 0)[index], jnp.append(places, 0)[index], owners, firsts)

    @property
    def sizes(self) -> Array:
        """The chunks of each line."""
        return jnp.diff(self.firsts)

    @property
    def block(self) -> int:
        return min(len(self.lines), max(_LEAST_BLOCK, len(self.lines) // _BLOCKS))

    def sums(self, v: Array, power: int = 1) -> Array:
        """The product of each line with `v`. With `power=2`, that of its squared moduli."""
        parts = _along(self.values, self.places, v, power)
        return jax.ops.segment_sum(parts, self.lines, len(self.firsts) - 1, indices_are_sorted=True)

    def chosen(self, index: Array) -> "Chosen":
        """The lines `index`, of which one past the end is empty."""
        sizes = self.sizes.at[index].get(mode="fill", fill_value=0)
        room = -(-len(self.lines) // self.block) * self.block
        owners, rank, firsts = _deal_chunks(sizes, room)
        chunks = _at(self.firsts, _at(index, jnp.minimum(owners, len(index) - 1))) + rank
        return Chosen(
            self, index, jnp.where(owners < len(index), chunks, 0), owners, firsts, firsts[-1]
        )


class Chosen(NamedTuple):
    """Some lines of `Chunks`, which are not copied. A product costs only as much as their entries.

    It is a loop over blocks of chunks, as long as there are any, so it has no reverse derivative.
    `combined` scatters: on blocks that stay in the cache, that is as quick as the gather of `sums`,
    and it needs no second copy of the entries in the order of the rows.
    """

    source: Chunks
    numbers: Array
    chunks: Array  # their numbers in `source`, line after line
    lines: Array  # these two are as in `Chunks`
    firsts: Array
    end: Array  # the chunks that `sums` reads

    def _fold(self, absorb: Callable[..., Array], first: Array, end: Array) -> Array:
        """Pass the lines, values and places of the chunks before `end` through `absorb`."""
        length = self.source.block if profile().cheap_loops else len(self.chunks)

        def block(i: Array, total: Array) -> Array:
            chunks, lines = (_at(a.reshape(-1, length), i) for a in (self.chunks, self.lines))
            return absorb(total, lines, *(_at(a, chunks) for a in self.source[:2]))

        return jax.lax.fori_loop(0, -(-end // length), block, first)

    def only(self, wanted: Array) -> "Chosen":
        """With products that are right on the `wanted` lines, and skip most of the others.

        Among a few lines those come first. Many repay a new list of chunks.
        """
        if len(wanted) > _FEW_LINES:
            return self.source.chosen(jnp.where(wanted, self.numbers, len(self.source.firsts)))
        return self._replace(end=self._end_of(wanted))

    def _end_of(self, wanted: Array) -> Array:
        return jnp.max(jnp.where(wanted, self.firsts[1:], 0))

    def sums(self, v: Array, power: int = 1) -> Array:
        def absorb(total: Array, lines: Array, values: Array, places: Array) -> Array:
            return _add_at(total, lines, _along(values, places, v, power))

        return self._fold(absorb, jnp.zeros(len(self.firsts), v.dtype), self.end)[:-1]

    def combined(self, shares: Array, length: int) -> Array:
        """The sum of the lines, each times its share."""
        padded = jnp.append(shares, 0)

        def absorb(total: Array, lines: Array, values: Array, places: Array) -> Array:
            return _add_at(total, places, values * _at(padded, lines)[:, None])

        return self._fold(absorb, jnp.zeros(length, shares.dtype), self._end_of(shares != 0))


_SURE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _at(array: Array, index: Array) -> Array:
    return array.at[index].get(**_SURE)


def _add_at(array: Array, index: Array, amounts: Array) -> Array:
    return array.at[index].add(amounts, **_SURE)


def _along(values: Array, places: Array, v: Array, power: int) -> Array:
    """Each chunk's product with `v`. XLA fuses this sum with its gathers, and not a reduction."""
    values = values if power == 1 else jnp.abs(values) ** power
    values = values.reshape(values.shape + (1,) * (v.ndim - 1))
    return sum(values[:, i] * _at(v, places[:, i]) for i in range(places.shape[1]))  # type: ignore[return-value]


def _offsets(sizes: Array) -> Array:
    return jnp.pad(jnp.cumsum(sizes, dtype=jnp.int32), (1, 0))


def _deal_chunks(sizes: Array, room: int) -> tuple[Array, Array, Array]:
    """For lines of these `sizes`: each chunk's line, its rank there, and each line's first."""
    firsts = _offsets(sizes)
    owners = jnp.cumsum(
        jnp.zeros(room, jnp.int32).at[firsts[1:]].add(1, mode="drop"), dtype=jnp.int32
    )
    return owners, jnp.arange(room, dtype=jnp.int32) - firsts[owners], firsts
