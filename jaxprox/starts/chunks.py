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
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, replace, size, take
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.batching.axes import start_leaves
from jaxprox.engine.batching.devices import solve_lanes
from jaxprox.engine.iteration.rounds import blank
from jaxprox.engine.minima import Minima
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.runtime.hosts import agreed, spans_hosts
from jaxprox.runtime.lanes import as_jax, joined, on_host, repeated
from jaxprox.runtime.programs import cold_program, program
from jaxprox.runtime.progress import shown
from jaxprox.starts import saved
from jaxprox.starts.stages import Staging, solve_starts

_CHUNK_LANES, _CHUNK_NUMBERS = 2048, 2**22  # on each device
_WATCHED_LANES = 512  # in a run that may end early
_SHORT_RUN = 20  # steps, before `prune` drops any start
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
        return take(solutions, jnp.argsort(solutions._rank)[:count])
    own = on_host(solutions)
    usable = np.isfinite(own.value) & (own.status < Status.non_finite)
    rank = np.lexsort([own.status == Status.not_run, np.where(usable, own.value, np.inf)])
    return take(own, rank[:count])


def census_room(problem: Problem) -> int:
    return max(16, min(_CENSUS, _CENSUS_NUMBERS // size(problem.x0)))


def _chunk_size(run: Run, watched: bool) -> int:
    mesh, numbers = run.staging.mesh, size(run.staging.problem.x0)
    most = _WATCHED_LANES if watched else _CHUNK_LANES
    most = max(64, min(most, _CHUNK_NUMBERS // numbers)) * (mesh.size if mesh else 1)
    return -(-run.total // -(-run.total // most))


@program
def _drawn(problem: Problem, draw: Function, key: Array, numbers: Array, total: Any) -> PyTree:
    def start(number: Array) -> PyTree:
        x0 = problem.loss.as_point(draw(jax.random.fold_in(key, number)), "x0s(key)")
        return jax.tree.map(lambda a: jnp.where(number < total, a, jnp.nan), x0)  # fails at once

    return jax.vmap(start)(numbers)


@cold_program
def _marked(solutions: Solution, ran: Array) -> Solution:
    status = jnp.where(ran, solutions.status, Status.not_run.value)
    return replace(solutions, status=status, value=jnp.where(ran, solutions.value, jnp.nan))


def _solved(run: Run, numbers: Any) -> Solution:
    """The starts of these numbers. With `prune`, only those that lead after a short run."""
    problem, inside = run.staging.problem, numbers < run.total
    if run.draw is None:
        xs = take(on_host((run.given, numbers))[0], numbers.clip(max=run.total - 1))
    else:
        xs = _drawn(problem, run.draw, run.key, numbers, np.int32(run.total))
    if run.prune is None:
        return _marked(solve_starts(run.staging, xs), inside)
    options = replace(
        problem.options, max_steps=on_host(problem.options.max_steps).clip(max=_SHORT_RUN)
    )
    short = solve_lanes(replace(problem, options=options), start_leaves(xs), *run.staging[2:])
    short = lowest(_marked(short, inside), math.ceil((1 - run.prune) * len(numbers)))
    found = solve_starts(run.staging, short.x)
    work = jax.tree.map(jnp.add, (found.steps, found.stats), (short.steps, short.stats))
    return _marked(
        replace(found, steps=work[0], stats=work[1]), short.status != Status.not_run.value
    )


def _unrun(run: Run, count: int) -> Solution:
    none = repeated(on_host(blank(run.staging.problem)), count)
    return replace(none, status=none.status + Status.not_run.value, value=none.value * np.nan)


def _reaches(solutions: Solution, target: Any) -> Any:
    return ((solutions.value <= target) & (solutions.status < Status.non_finite.value)).any()


def run_traced(run: Run, target: Any) -> Solution:
    lanes = _chunk_size(run, target is not None)
    chunks = -(-run.total // lanes)

    def absorb(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        numbers = carry[0] * lanes + jnp.arange(lanes, dtype=jnp.int32)
        new = _solved(run, numbers)
        if run.keep is not None:
            return carry[0] + 1, lowest(joined([carry[1], new]), run.keep)
        return carry[0] + 1, jax.tree.map(
            lambda a, b: a.at[numbers].set(b, mode="drop"), carry[1], new
        )

    def goes_on(carry: tuple[Array, Solution]) -> Array:
        return (carry[0] < chunks) & (target is None or ~_reaches(carry[1], target))

    start = jnp.int32(0), _unrun(run, run.keep or run.total)
    return jax.lax.while_loop(goes_on, absorb, start)[1]


class _Progress(NamedTuple):
    """It is replaced in one assignment, so that it is whole whenever Ctrl-C comes."""

    chunks: int
    parts: list[Solution]
    census: Minima

    def with_chunk(self, run: Run, new: Solution) -> "_Progress":
        if run.keep is None:
            return _Progress(self.chunks + 1, [*self.parts, new], self.census)
        census = self.census.joined(new._counted()).best(census_room(run.staging.problem))
        return _Progress(self.chunks + 1, [lowest(joined([*self.parts, new]), run.keep)], census)

    def stored(self) -> tuple[dict[str, int], Any]:
        counts = {
            "chunks": self.chunks,
            "starts": self.census.starts,
            "untracked": self.census.untracked,
        }
        return counts, (joined(self.parts), self.census.x, self.census.value, self.census.count)


def run_eagerly(
    run: Run,
    target: Any,
    deadline: float | None,
    path: str | os.PathLike[str] | None,
    progress: bool,
) -> tuple[Solution, Minima | None]:
    """The solutions, and with `keep` the minima of all the starts."""
    lanes = _chunk_size(run, any(one is not None for one in (target, deadline, path)))
    none, shared = _unrun(run, 0), spans_hosts(run.staging.mesh, run.staging.problem)
    now, problem = _Progress(0, [none], none._counted()), ""
    if path is not None:
        if shared:
            raise ValueError("checkpoint is for one process, but this call spans several.")
        problem = saved.fingerprint(run.staging[:2], run[1:], lanes)
        if Path(path).exists():
            header, (done, x, value, count) = saved.load(path, problem, now.stored()[1])
            now = _Progress(
                header["chunks"],
                [done],
                Minima(x, value, count, header["starts"], header["untracked"]),
            )

    def save() -> float:
        """Returns the time until which another save can wait."""
        began, (counts, tree) = time.perf_counter(), now.stored()
        if path is not None:
            saved.save(path, counts | {"problem": problem}, tree)
        return began + (time.perf_counter() - began) / _SAVING_SHARE

    resumed = now.chunks
    next_save = np.inf if path is None else save()  # a path that cannot be written fails now
    try:
        for index in shown(range(now.chunks, -(-run.total // lanes)), progress):
            late = deadline is not None and agreed(
                index > resumed and time.perf_counter() > deadline, shared
            )
            if late or target is not None and _reaches(now.parts[-1], target):
                break
            numbers = index * lanes + np.arange(lanes, dtype=np.int32)
            now = now.with_chunk(run, on_host(_solved(run, numbers)))
            next_save = save() if time.perf_counter() > next_save else next_save
    except KeyboardInterrupt:
        if not now.chunks or shared:
            raise
        warn_caller(
            f"multistart was interrupted after {now.chunks * lanes:,} starts, which it returns."
        )
    if path is not None:
        save()
    done, length = joined(now.parts), run.keep or run.total
    done = take(joined([done, _unrun(run, max(length - len(done), 0))]), np.s_[:length])
    return as_jax(done), None if run.keep is None else now.census
