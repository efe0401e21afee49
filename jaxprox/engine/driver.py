"""Takes each lane through its rounds: start the solver, make trials, judge where they stopped.

Those three are the jobs of `runtime/tiles.py`. One solve, a batch and a checkpoint all use them,
with or without `jit`. A lane carries its solver's state, so its iterates do not depend on its
neighbours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.status import RUNNING, Status
from jaxprox.core.trees import only_if, real_dtype, replace, rows_at, select, size, take
from jaxprox.engine.batching.varying import (
    Varying,
    lane_count,
    under,
    with_lane,
)
from jaxprox.engine.iteration.loop import (
    Lane,
    advance,
    begin,
    finish,
    in_working_precision,
    repeat_trial,
)
from jaxprox.engine.iteration.rounds import Plan, blank, judge_round
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.runtime.packing import Packed, pack
from jaxprox.runtime.profile import profile
from jaxprox.runtime.tiles import DONE, over_tile, run_in_tiles, run_in_turn

_START, _STEP, _JUDGE = range(3)
_YIELD_SHARE = 4  # once this part of a tile has stopped, lanes that wait take their places
_POOL = 64  # tiles whose states are held at once. Each turn looks through them all.
_PASS_COST = 2**13  # a pass of a loop costs a CPU about as much as this many numbers of work
_FEWEST = 4  # a narrower tile saves less than its lanes lose by waiting for each other
_LANE_COPIES = 16  # roughly how many arrays the size of `x` a lane and its trial hold

Rounds = tuple[Plan, Solution]


class Row(NamedTuple):
    """All that is known of one lane."""

    rounds: Packed  # the `Plan` of its round, and the `Solution` of those before
    lane: Packed  # its `Lane`, whose status is `not_run` until the round has started
    judged: Any = None  # for a checkpoint, both of those as they were when last judged

    def stage(self) -> Array:
        status = self.lane.unpack().status
        stage = jnp.where(status == RUNNING, _STEP, _JUDGE)
        stage = jnp.where(status == Status.not_run.value, _START, stage)
        return jnp.where(self.rounds.unpack()[0].number < 0, DONE, stage)


def most_lanes(problem: Problem, varying: Varying) -> int:
    """How many lanes the device's profile lets work at once."""
    numbers = _LANE_COPIES * size(problem.x0) + problem.loss.workspace_size(problem.x0)
    numbers += 6 * problem.options.trace_length + sum(size(a) // len(a) for a in varying.values())
    return profile().lanes_within_memory(profile().tile, numbers * real_dtype(problem.x0).itemsize)


def _default_width(problem: Problem, varying: Varying, row: Row) -> int:
    """The most lanes, or on a CPU the fewest that repay a pass and its reading of shared data.

    The last lanes of a batch run in a whole tile. So a tile that does about as much work as that
    fixed cost is efficient when it is full, and costs little more than one lane when it is not.
    """
    most = most_lanes(problem, varying)
    if not profile().cheap_loops:
        return most
    own = sum(size(a) // len(a) for a in under(varying, "loss").values())
    shared = size(eqx.filter(problem.loss, eqx.is_array)) - own
    each = size(row.lane) + problem.loss.workspace_size(problem.x0) + own
    fewest = (_PASS_COST + 2 * shared) // each  # a value and a gradient each read the shared data
    if problem.solver.nests or fewest < _FEWEST:
        return 1
    return max(1, min(most, profile().tile // 2, 2 ** (fewest.bit_length() - 1)))


class Driver(NamedTuple):
    """A batch in its solver's variables, or with nothing `varying`, one problem."""

    problem: Problem
    stepped: Problem  # the same, with its loss in the form that is quickest for trials
    varying: Varying
    width: int = 1

    @classmethod
    def of(cls, problem: Problem, varying: Varying) -> "Driver":
        fields = {place[0] for place in under(varying, "loss")}
        loss = problem.loss.for_batch(lane_count(varying), fields) if varying else problem.loss
        if problem.options.assisted:  # a named solver's check reads the rows as they were given
            problem = replace(problem, loss=loss)
        loss = loss if "A" in fields else problem.solver.adapted_loss(loss)
        return cls(problem, replace(problem, loss=loss), varying)

    def _each(self, job: Callable[[Varying, Any], Any], index: Array | None, rows: Any) -> Any:
        """`job(leaves, row)` for the lanes `index`, where `leaves` are what varies."""
        if not self.varying:
            return job({}, rows)
        own = self.varying if index is None else rows_at(self.varying, index)
        return over_tile(job, (0, 0), self.width)(own, rows)

    def round_of(self, own: Varying, rounds: Packed) -> Problem:
        """The problem of a lane's round."""
        return rounds.unpack()[0].of(in_working_precision(with_lane(self.stepped, own)))

    def begin(self, own: Varying, rounds: Packed) -> Packed:
        problem = self.round_of(own, rounds)
        return pack(begin(problem, problem.loss.ignored_coordinates()))

    def start(self, rows: Row, index: Array | None, _: Any) -> Row:
        """Begin each lane's round, at the point that its plan gives."""
        return rows._replace(lane=self._each(self.begin, index, rows.rounds))

    def step(self, rows: Row, index: Array | None, others_wait: Any) -> Row:
        """Make trials until all have stopped, or if others wait, until enough have."""
        is_masked = self.width > 1 or profile().trials > 1

        def trial(own: Varying, both: tuple[Packed, Packed]) -> Packed:
            rounds, lane = both[0], both[1].unpack()
            new = pack(advance(self.round_of(own, rounds), lane))
            return select(lane.status == RUNNING, new, both[1]) if is_masked else new

        tile = self if index is None else self._replace(varying=rows_at(self.varying, index))
        until = others_wait * (self.width - -(-self.width // _YIELD_SHARE))
        lanes = jax.lax.while_loop(
            lambda lanes: jnp.sum(lanes.unpack().status == RUNNING) > until,
            repeat_trial(lambda lanes: tile._each(trial, None, (rows.rounds, lanes))),
            rows.lane,
        )
        return rows._replace(lane=lanes)

    def judge(self, rows: Row, index: Array | None, _: Any) -> Row:
        """Check where each lane has stopped, and plan its next round if it needs one."""

        def judge_lane(own: Varying, row: Row) -> Row:
            (plan, before), lane = row.rounds.unpack(), row.lane.unpack()
            onward = judge_round(with_lane(self.problem, own), plan, before, finish(lane))
            waiting = lane._replace(status=jnp.full_like(lane.status, Status.not_run.value))
            return Row(pack(onward), pack(waiting), row.judged and row[:2])

        return self._each(judge_lane, index, rows)

    def first_row(self) -> Row:
        """Of a lane that has not started."""
        rounds = pack((Plan.first(self.problem), blank(self.problem)))
        shapes = jax.eval_shape(self.begin, take(self.varying, 0), rounds)
        lane = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes).unpack()
        return Row(rounds, pack(lane._replace(status=jnp.int32(Status.not_run.value))))

    def run(self, width: int | None = None) -> Solution:
        """The result of each lane. `width` is the user's choice of tile, if any."""
        first = self.first_row()
        if not self.varying:
            return self._run_pool(first)
        count = lane_count(self.varying)
        width = width or _default_width(self.stepped, self.varying, first)
        held = profile().lanes_within_memory(_POOL * width, 8 * size(first))
        pools = count if width == 1 else -(-count // max(held, width))
        length = -(-count // pools)

        def run_pool(varying: Varying) -> Solution:
            return self._replace(varying=varying, width=min(width, length))._run_pool(first)

        if pools == 1:
            return run_pool(self.varying)
        # The pools are of one length, so the last lane fills up the last of them.
        index = jnp.arange(pools * length).reshape(pools, length).clip(max=count - 1)
        found = jax.lax.map(lambda some: run_pool(rows_at(self.varying, some)), index)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], found)

    def _run_pool(self, first: Row) -> Solution:
        """`run`, with the states of all the lanes held at once."""
        jobs = self.start, self.step, self.judge
        if not self.varying:
            return run_in_turn(jobs, Row.stage, first).rounds.unpack()[1]
        count = lane_count(self.varying)
        rows = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), first)
        return run_in_tiles(jobs, Row.stage, rows, self.width).rounds.unpack()[1]

    def first_round(self) -> Lane:
        """The lane of one problem, where its solver first stops."""
        return self.step(self.start(self.first_row(), None, False), None, False).lane.unpack()

    def resume(self, rounds: Rounds, lane: Lane) -> tuple[Solution, Rounds, Lane]:
        """`run` for one problem, from the middle of a round, with the state of its last round."""

        def start_if_due(row: Row, *_: Any) -> Row:
            return only_if(row.stage() == _START, lambda: self.start(row, None, False), row)

        state = pack(rounds), pack(lane)
        last = run_in_turn((start_if_due, self.step, self.judge), Row.stage, Row(*state, state))
        return last.rounds.unpack()[1], last.judged[0].unpack(), last.judged[1].unpack()
