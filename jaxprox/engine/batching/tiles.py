"""Runs a batch through a tile of fixed width, so that finished lanes cost nothing.

Under plain `vmap` every lane waits for the slowest. Here, whenever enough lanes of the tile have
finished, their results are written out and new problems take their places. When none are left
the stragglers move to narrower tiles. All shapes are static, so the whole run is one program.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxprox.core.status import RUNNING
from jaxprox.core.trees import real_dtype, replace, rows_at, select, size
from jaxprox.engine.batching.axes import Varying, lane_count, with_lane
from jaxprox.engine.batching.packing import Packed, pack
from jaxprox.engine.iteration.loop import advance, begin, finish, in_working_precision, several
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.runtime.profile import profile

T = TypeVar("T")

_REFILL_SHARE = 8  # a refill replaces 1/8 of the tile, so about 1/16 of it idles
_NARROWING = 8
_CACHED = 2**19  # numbers of the lanes' own data
_LANE_COPIES = 16  # roughly how many arrays the size of `x` a lane and its trial hold


class _Tile(NamedTuple):
    lanes: Packed  # of each lane's index in the batch, and its `Lane`
    varying: Varying


def _running(lanes: Packed) -> Array:
    return lanes.unpack()[1].status == RUNNING


def _first_of(wanted: Array, count: int) -> Array:
    """`count` distinct places, the `wanted` ones first."""
    return jax.lax.top_k(wanted.astype(jnp.float32), count)[1]


def _put(tree: T, places: Array, rows: T) -> T:
    return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), tree, rows)


def _blank(like: T, length: int, fill: int) -> T:
    return jax.tree.map(lambda a: jnp.full((length, *a.shape[1:]), fill, a.dtype), like)


def default_width(problem: Problem, varying: Varying) -> int:
    """Wide enough for matrix products to reach their speed, within a memory budget."""
    numbers = _LANE_COPIES * size(problem.x0) + problem.loss.workspace_size(problem.x0)
    own = sum(size(a) // len(a) for a in varying.values())
    numbers += 6 * problem.options.trace_length + own
    width = min(profile().tile, profile().memory // (numbers * real_dtype(problem.x0).itemsize))
    if profile().cheap_loops:  # a tile should stay in cache, and its lanes should not wait
        width = min(
            width, profile().tile // (2 if size(problem.x0) > 1024 else 1), _CACHED // (own + 1)
        )
        width = 1 if problem.solver.nests else width
    return max(1, width)


def _loss_fields(varying: Varying) -> set[str]:
    return {label.split(".")[1] for label in varying if label.startswith("loss.")}


def for_tiles(problem: Problem, varying: Varying, width: int) -> Problem:
    """The problem with its loss in the form that is fastest on many lanes."""
    if width == 1:
        return problem
    return replace(problem, loss=problem.loss.for_batch(lane_count(varying), _loss_fields(varying)))


def run_tiles(problem: Problem, varying: Varying, width: int) -> Solution:
    """Run the solver on every lane of `varying`, `width` at a time."""
    count = lane_count(varying)
    chunk, narrow = -(-width // _REFILL_SHARE), width // _NARROWING
    fields = _loss_fields(varying)
    unused = problem.loss.ignored_coordinates()
    problem = for_tiles(problem, varying, width)
    if "A" not in fields:
        problem = replace(problem, loss=problem.solver.adapted_loss(problem.loss))

    def lane_problem(leaves: Varying) -> Problem:
        return in_working_precision(with_lane(problem, leaves))

    # The inner `jit`s let tiles of every width share one trace of the solver.
    @jax.jit
    def begin_lane(leaves: Varying, index: Array) -> Packed:
        own = lane_problem(leaves)
        lane = begin(own, own.loss.ignored_coordinates() if fields - {"b", "y"} else unused)
        return pack((index, lane._replace(status=jnp.where(index < count, lane.status, 0))))

    @jax.jit
    def advance_lane(leaves: Varying, packed: Packed) -> Packed:
        index, lane = packed.unpack()
        return select(
            lane.status == RUNNING, pack((index, advance(lane_problem(leaves), lane))), packed
        )

    def load(start: Any, length: int = chunk) -> _Tile:
        """The lanes from `start` on."""
        first = jnp.minimum(start, count - length).astype(jnp.int32)
        leaves = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, length), varying)
        index = first + jnp.arange(length, dtype=jnp.int32)
        index = jnp.where(index < start, count, index)
        kept = {label: leaf for label, leaf in leaves.items() if not label.startswith("x0")}
        return _Tile(jax.vmap(begin_lane)(leaves, index), kept)

    def run(tile: _Tile, until: ArrayLike) -> _Tile:
        """Advance until at most `until` lanes are running."""
        lanes = jax.lax.while_loop(
            lambda lanes: jnp.sum(_running(lanes)) > until,
            several(lambda lanes: jax.vmap(advance_lane)(tile.varying, lanes)),
            tile.lanes,
        )
        return tile._replace(lanes=lanes)

    def store(results: Packed, tile: _Tile) -> Packed:
        index, lanes = tile.lanes.unpack()
        return _put(results, index, jax.vmap(lambda lane: pack(finish(lane)))(lanes))

    shapes = jax.eval_shape(load, jnp.int32(0))
    results = _blank(
        jax.eval_shape(jax.vmap(lambda p: pack(finish(p.unpack()[1]))), shapes.lanes), count, 0
    )
    turns = -(-count // chunk)

    def refill(turn: Array, carry: tuple[_Tile, Packed]) -> tuple[_Tile, Packed]:
        tile, results = carry
        places = _first_of(~_running(tile.lanes), chunk)
        results = store(results, rows_at(tile, places))
        tile = _put(tile, places, load(chunk * turn.astype(jnp.int32)))
        return run(tile, until=jnp.where(turn < turns - 1, width - chunk, narrow)), results

    if count == width:
        tile = run(load(0, count), until=narrow)
    else:
        # An empty place has an index past the end, and a status that is not `RUNNING`.
        tile, results = jax.lax.fori_loop(0, turns, refill, (_blank(shapes, width, count), results))
    if narrow:
        places = _first_of(_running(tile.lanes), narrow)
        tile = tile._replace(
            lanes=_put(tile.lanes, places, run(rows_at(tile, places), until=0).lanes)
        )
    return store(results, tile).unpack()
