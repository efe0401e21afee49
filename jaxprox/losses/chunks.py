"""A sparse matrix's rows, or its columns, cut into chunks of one length.

A product is then a gather, a sum along each chunk, and a short sorted sum over the chunks. XLA runs
that several times faster than `BCOO`'s scatter of every entry, and has one shape for any pattern.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Chunks(NamedTuple):
    """A *line* is a row or a column. Padding has the value zero."""

    values: Array  # a row for each chunk
    places: Array  # of each value, across its line
    lines: Array  # of each chunk, in order, and past the end for those that are not used
    firsts: Array  # each line's first chunk, and then the number in use

    @classmethod
    def of(cls, values: Array, lines: Array, places: Array, count: int, ordered: bool) -> "Chunks":
        """From the entries. `ordered` says that their `lines` do not fall."""
        total = len(values)
        if not ordered:
            order = jnp.argsort(lines)
            values, lines, places = values[order], lines[order], places[order]
        width = (
            1 if total < 2 * count else 4 if total < 12 * count else 8 if total < 64 * count else 16
        )
        starts = _offsets(jnp.bincount(lines, length=count + 1)[:count])
        sizes = -(-jnp.diff(starts) // width)
        owners, rank, firsts = _dealt(sizes, min(total, total // width + count) + 1)
        index = (starts[owners] + width * rank)[:, None] + jnp.arange(width, dtype=jnp.int32)[None]
        ends = starts[jnp.minimum(owners + 1, count)]
        index = jnp.where(index < ends[:, None], index, total)
        return cls(jnp.append(values, 0)[index], jnp.append(places, 0)[index], owners, firsts)

    @property
    def sizes(self) -> Array:
        """The chunks of each line."""
        return jnp.diff(self.firsts)

    def _across(self, v: Array) -> Array:
        return self.values.reshape(self.values.shape + (1,) * (v.ndim - 1))

    def sums(self, v: Array) -> Array:
        """The product of each line with `v`."""
        parts = jnp.sum(self._across(v) * v.at[self.places].get(mode="promise_in_bounds"), axis=1)
        return jax.ops.segment_sum(parts, self.lines, len(self.firsts) - 1, indices_are_sorted=True)

    def combined(self, shares: Array, length: int) -> Array:
        """The sum of the lines, each times its share. This one scatters."""
        terms = self._across(shares) * shares.at[self.lines].get(mode="clip")[:, None]
        none = jnp.zeros((length, *shares.shape[1:]), terms.dtype)
        return none.at[self.places].add(terms, mode="promise_in_bounds")

    def taken(self, index: Array, room: int) -> "Chunks":
        """The lines `index`, which must fit in `room` chunks. One past the end is empty."""
        owners, rank, firsts = _dealt(self.sizes.at[index].get(mode="fill", fill_value=0), room)
        own = self.firsts[index.at[owners].get(mode="clip")] + rank
        values = jnp.where((owners < len(index))[:, None], self.values[own], 0)
        return Chunks(values, self.places[own], owners, firsts)


def _offsets(sizes: Array) -> Array:
    return jnp.pad(jnp.cumsum(sizes, dtype=jnp.int32), (1, 0))


def _dealt(sizes: Array, room: int) -> tuple[Array, Array, Array]:
    """For lines of these `sizes`: each chunk's line, its rank there, and each line's first."""
    firsts = _offsets(sizes)
    owners = jnp.cumsum(
        jnp.zeros(room, jnp.int32).at[firsts[1:]].add(1, mode="drop"), dtype=jnp.int32
    )
    return owners, jnp.arange(room, dtype=jnp.int32) - firsts[owners], firsts
