"""Runs the starts a chunk at a time: to bound the memory, to end early, and to save as it goes.

The chunks follow from the arguments alone, so a run that was stopped ends as an unbroken one does.
"""

import math
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.hosts import on_any_host, spans_hosts
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, real_dtype, replace, size, take
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.batching.devices import solve_lanes
from jaxprox.engine.batching.varying import (
    vary,
)
from jaxprox.engine.iteration.rounds import blank
from jaxprox.engine.minima import Minima
from jaxprox.engine.pose import require_room_for_trace
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution, count_minima, value_if_usable, with_work_of
from jaxprox.runtime.lanes import as_jax, join_trees, on_host, repeat_tree
from jaxprox.runtime.programs import cold_program, program
from jaxprox.runtime.progress import with_bar
from jaxprox.starts import saved
from jaxprox.starts.identity import POINTS, Identity, has_these_values
from jaxprox.starts.stages import Staging, solve_starts

_CHUNK_LANES, _CHUNK_NUMBERS = 2048, 2**22  # on each device
_WATCHED_LANES = 512  # in a run that may end early
_SHORT_RUN = 20  # steps, before `prune` drops any start
# The most minima that are listed, and the most numbers that they may hold.
_CENSUS, _CENSUS_NUMBERS = 1024, 2**22
_SAVING_SHARE = 0.1  # of the time, at most


class Run(NamedTuple):
    """`total` starts: rows of `given`, or else `draw(fold_in(key, i))`."""

    staging: Staging
    given: PyTree
    draw: Function | None
    key: Any
    total: int
    keep: int | None
    prune: float | None


def lowest(solutions: Solution, count: int) -> Solution:
    """The `count` best lanes, in order. Failed ones come last."""
    if is_traced(solutions):
        return take(solutions, jnp.argsort(value_if_usable(solutions))[:count])
    own = on_host(solutions)
    usable = np.isfinite(own.value) & (own.status < Status.non_finite)
    rank = np.lexsort([own.status == Status.not_run, np.where(usable, own.value, np.inf)])
    return take(own, rank[:count])


def census_room(problem: Problem) -> int:
    return max(16, min(_CENSUS, _CENSUS_NUMBERS // size(problem.x0)))


def _chunk_size(run: Run, watched: bool) -> int:
    """The lanes of each of some equal chunks. It raises if their traces would not fit."""
    mesh, numbers = run.staging.layout.mesh, size(run.staging.problem.x0)
    most = _WATCHED_LANES if watched else _CHUNK_LANES
    most = max(64, min(most, _CHUNK_NUMBERS // numbers)) * (mesh.size if mesh else 1)
    lanes = -(-run.total // -(-run.total // most))
    held = min(run.total, lanes + (run.keep or run.total))
    require_room_for_trace(run.staging.problem.options.trace_length - 1, held)
    return lanes


@program
def _draw_starts(
    problem: Problem, draw: Function, key: Array, numbers: Array, total: Any
) -> PyTree:
    """The starts of these numbers. One past `total` is NaN, and so fails at once."""

    def start(number: Array) -> PyTree:
        x0 = problem.loss.as_point(draw(jax.random.fold_in(key, number)), "x0s(key)")
        return jax.tree.map(lambda a: jnp.where(number < total, a, jnp.nan), x0)  # fails at once

    return jax.vmap(start)(numbers)


@cold_program
def _mark_not_run(solutions: Solution, ran: Array) -> Solution:
    status = jnp.where(ran, solutions.status, Status.not_run.value)
    return replace(solutions, status=status, value=jnp.where(ran, solutions.value, jnp.nan))


def _starts(run: Run, numbers: Any) -> PyTree:
    if run.draw is None:
        return take(on_host((run.given, numbers))[0], numbers.clip(max=run.total - 1))
    return _draw_starts(run.staging.problem, run.draw, run.key, numbers, np.int32(run.total))


def _solve_chunk(run: Run, numbers: Any) -> Solution:
    """The starts of these numbers. With `prune`, only those that lead after a short run."""
    problem, inside, xs = run.staging.problem, numbers < run.total, _starts(run, numbers)
    if run.prune is None:
        return _mark_not_run(solve_starts(run.staging, xs), inside)
    brief = problem.with_options(max_steps=on_host(problem.options.max_steps).clip(max=_SHORT_RUN))
    short = solve_lanes(brief, vary(x0=xs), run.staging.layout)
    short = lowest(_mark_not_run(short, inside), math.ceil((1 - run.prune) * len(numbers)))
    found = with_work_of(solve_starts(run.staging, short.x), short)
    return _mark_not_run(found, short.status != Status.not_run.value)


def _not_run(run: Run, count: int) -> Solution:
    """`count` lanes for starts that never ran."""
    none = repeat_tree(on_host(blank(run.staging.problem)), count)
    return replace(none, status=none.status + Status.not_run.value, value=none.value * np.nan)


def _reaches(solutions: Solution, target: Any) -> Any:
    return ((solutions.value <= target) & (solutions.status < Status.non_finite.value)).any()


def run_traced(run: Run, target: Any) -> Solution:
    """The chunks as one JAX loop, which ends early once a start has reached `target`."""
    lanes = _chunk_size(run, target is not None)
    chunks = -(-run.total // lanes)

    def absorb(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        numbers = carry[0] * lanes + jnp.arange(lanes, dtype=jnp.int32)
        new = _solve_chunk(run, numbers)
        if run.keep is not None:
            return carry[0] + 1, lowest(join_trees([carry[1], new]), run.keep)
        return carry[0] + 1, jax.tree.map(
            lambda a, b: a.at[numbers].set(b, mode="drop"), carry[1], new
        )

    def goes_on(carry: tuple[Array, Solution]) -> Array:
        return (carry[0] < chunks) & (target is None or ~_reaches(carry[1], target))

    start = jnp.int32(0), _not_run(run, run.keep or run.total)
    return jax.lax.while_loop(goes_on, absorb, start)[1]


class _Progress(NamedTuple):
    """It is replaced in one assignment, so that it is whole whenever Ctrl-C comes."""

    chunks: int
    parts: list[Solution]
    census: Minima

    def with_chunk(self, run: Run, new: Solution) -> "_Progress":
        if run.keep is None:
            return _Progress(self.chunks + 1, [*self.parts, new], self.census)
        census = self.census.joined(count_minima(new)).best(census_room(run.staging.problem))
        return _Progress(
            self.chunks + 1, [lowest(join_trees([*self.parts, new]), run.keep)], census
        )

    def stored(self) -> tuple[dict[str, int], Any]:
        counts = {
            "chunks": self.chunks,
            "starts": self.census.starts,
            "untracked": self.census.untracked,
        }
        return counts, (join_trees(self.parts), self.census.x, self.census.value, self.census.count)


def _identity(run: Run, lanes: int) -> Identity:
    (problem, search, *_), first = run.staging, np.arange(POINTS, dtype=np.int32)
    rough = search and (repr(search.solver), real_dtype(search.x0).name)
    settings = type(problem.options.test).__name__, rough, run.total, run.keep, run.prune, lanes
    return Identity.of(problem, _starts(run, first), run.given, *settings)


def _load_progress(
    run: Run, lanes: int, path: str | os.PathLike[str], identity: Identity, empty: _Progress
) -> _Progress:
    """The progress that is saved at `path`, which must be of this run."""
    counts, (done, *minima) = saved.load(path, identity, empty.stored()[1])
    ran, chunks = counts["chunks"] * lanes, -(-run.total // lanes)
    fits = (
        len(done) == ran if run.keep is None else len(done) <= run.keep and counts["starts"] <= ran
    )
    if not (fits and counts["chunks"] <= chunks and has_these_values(run.staging.problem, done)):
        raise saved.another_problem(path)
    x, value, count = minima
    census = Minima(x, value, count, counts["starts"], counts["untracked"])
    return _Progress(counts["chunks"], [done], census)


def run_eagerly(
    run: Run,
    target: Any,
    deadline: float | None,
    path: str | os.PathLike[str] | None,
    progress: bool,
) -> tuple[Solution, Minima | None]:
    """The solutions, and with `keep` the minima of all the starts."""
    lanes = _chunk_size(run, any(one is not None for one in (target, deadline, path)))
    none, shared = _not_run(run, 0), spans_hosts(run.staging.layout.mesh, run.staging.problem)
    now = _Progress(0, [none], count_minima(none))
    if path is not None:
        if shared:
            raise ValueError("checkpoint is for one process, but this call spans several.")
        identity = _identity(run, lanes)
        now = _load_progress(run, lanes, path, identity, now) if Path(path).exists() else now

    def save() -> float:
        """Returns the time until which another save can wait."""
        began = time.perf_counter()
        if path is not None:
            saved.save(path, identity, *now.stored())
        return began + (time.perf_counter() - began) / _SAVING_SHARE

    resumed = now.chunks
    next_save = np.inf if path is None else save()  # a path that cannot be written fails now
    try:
        for index in with_bar(range(now.chunks, -(-run.total // lanes)), progress):
            late = deadline is not None and on_any_host(
                index > resumed and time.perf_counter() > deadline, shared
            )
            if late or target is not None and _reaches(now.parts[-1], target):
                break
            numbers = index * lanes + np.arange(lanes, dtype=np.int32)
            now = now.with_chunk(run, on_host(_solve_chunk(run, numbers)))
            next_save = save() if time.perf_counter() > next_save else next_save
    except KeyboardInterrupt:
        if not now.chunks or shared:
            raise
        warn_caller(
            f"multistart was interrupted after {now.chunks * lanes:,} starts, which it returns."
        )
    if path is not None:
        save()
    done, length = join_trees(now.parts), run.keep or run.total
    done = take(join_trees([done, _not_run(run, max(length - len(done), 0))]), np.s_[:length])
    return as_jax(done), None if run.keep is None else now.census
