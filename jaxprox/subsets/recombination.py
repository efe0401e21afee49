"""Rounds of batched NPG from recombined starts, each followed by full-refit moves.

NPG finds supports that single moves miss, and the moves handle the correlated columns on which
NPG stalls. A round has several lanes, each with its own starts and its own walk.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.random import mix_seed
from jaxprox.core.trees import flatten, is_traced, replace, select, take, unflatten, with_precision
from jaxprox.engine.iteration.loop import run_solver
from jaxprox.engine.iteration.stopping import ObjectiveChange
from jaxprox.engine.problem import Options
from jaxprox.engine.solution import Solution, value_if_usable
from jaxprox.engine.variables.frame import Frame
from jaxprox.runtime.lanes import is_on_host, over_lanes, repeat_tree
from jaxprox.runtime.programs import cold_program, long_program, program
from jaxprox.runtime.progress import repeat
from jaxprox.runtime.threads import map_on_cores
from jaxprox.solvers.base import Stats
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.subsets import message_passing
from jaxprox.subsets.chain import Effort
from jaxprox.subsets.flat_problem import SubsetProblem, flatten_problem
from jaxprox.subsets.moves import improves
from jaxprox.subsets.pool import Pool, best_distinct, merge, recombine_starts, scatter_starts
from jaxprox.subsets.refit import objective
from jaxprox.subsets.walks import QUICK, Walks

_POOL, _STARTS = 16, 16  # the solutions that are kept, and the starts of each round
_NPG_STEPS, _NPG_TOL = 40, 1e-5  # Only the supports of NPG's points matter, and those settle early
_LONG_WALKS, _SHORT_WALKS = (120, 40), (0, 12)  # the patience of the first walk, and of later ones
_IDLE_ROUNDS, _MAX_ROUNDS = 2, 10  # these, and the walks' patience, are multiplied by the effort


def walk_count(walks: Walks) -> int:
    """It does not follow the cores or the devices, so that the answer does not."""
    return 16 if walks.wide else 2


class _Search(NamedTuple):
    best: Solution
    pool: Pool
    starts: Array  # of the next round
    rounds: Array
    idle: Array  # rounds since the best improved


class _Flat(NamedTuple):
    """The problem in the variables of the pool."""

    problem: SubsetProblem
    rough: SubsetProblem  # in float32 for exact moves, as only the supports of its points matter
    frame: Frame
    like: PyTree

    def inward(self, xs: PyTree) -> Array:
        return jax.vmap(lambda x: flatten(self.frame.inward(x)))(xs)


@cold_program
def _for_rough_npg(problem: SubsetProblem, rough: bool) -> SubsetProblem:
    """The problem for a few unchecked steps of NPG, and in float32 if it is `rough`."""
    options = Options(ObjectiveChange(), 0, _NPG_TOL, _NPG_STEPS)
    problem = replace(problem, solver=NPG(), options=options, frame=None)
    problem = with_precision(problem, np.dtype(np.float32)) if rough else problem
    return replace(problem, loss=problem.loss.for_batch(1, ()))


@long_program
def _first_starts(flat: _Flat, pilot: Solution, seed: Array, count: int) -> Array:
    v = flatten(flat.frame.inward(pilot.x))
    starts = scatter_starts(v, pilot.value, mix_seed(seed, -1), count)
    if not message_passing.applies(flat.problem):
        return starts
    rough: tuple[Any, Array] = with_precision((flat.rough, v), np.dtype(np.float32))
    drawn = message_passing.posterior_starts(*rough, mix_seed(seed, -2), 3 * count // 4)
    return starts.at[: len(drawn)].set(drawn.astype(v.dtype))


@program
def _explore(shared: tuple[_Flat, Pool], starts: Array) -> tuple[Pool, PyTree, Stats]:
    """One batch of NPG: its results, the best new one, and the work."""
    flat, known = shared
    solved = jax.vmap(lambda v: run_solver(replace(flat.rough, x0=v), checked=False))(
        starts.astype(flat.rough.x0.dtype)
    )
    points = solved.x.astype(starts.dtype)
    found = Pool(points, jax.vmap(lambda v: objective(flat.problem, v))(points))
    promising = unflatten(best_distinct(found, 1, known).points[0], flat.like)
    return found, flat.frame.outward(promising), solved.stats


@cold_program
def _absorb_round(
    flat: _Flat, search: _Search, walked: Solution, explored: Any, seed: Array
) -> _Search:
    """The search with a round's walks and NPG points in its pool, and the next round's starts."""
    pool = merge(search.pool, Pool(flat.inward(walked.x), walked.value))
    new = take(walked, jnp.argmin(value_if_usable(walked)))
    gains = improves(new.value, value_if_usable(search.best))
    best = replace(select(gains, new, search.best), stats=search.best.stats)
    if explored is None:
        return search._replace(best=best, pool=pool)
    pool = merge(pool, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), explored[0]))
    stats = jax.tree.map(lambda a, b: a + jnp.sum(b, dtype=a.dtype), best.stats, explored[2])
    starts = recombine_starts(pool, mix_seed(seed, search.rounds), len(search.starts))
    idle = jnp.where(gains, 0, search.idle + 1)
    return _Search(replace(best, stats=stats), pool, starts, search.rounds + 1, idle)


def recombine(walks: Walks, effort: int) -> Solution:
    """The best of the walks."""
    given, lanes, seed = walks.problem, walk_count(walks), walks.seed
    problem, frame = flatten_problem(given)
    flat = _Flat(problem, _for_rough_npg(problem, walks.form.plain is not False), frame, given.x0)
    count = lanes * max(2, _STARTS // lanes)
    first, later = _SHORT_WALKS if walks.wide else _LONG_WALKS
    pilots = walks.each(repeat_tree(given.x0, lanes if walks.wide else 1), QUICK)
    pilot = take(pilots, pilots.value.argmin())
    jobs: list[Callable[[], Any]] = [
        lambda: _first_starts(flat, pilot, seed, count),
        lambda: walks.each(pilots.x, Effort(first * effort, 1), 1) if first else pilots,
    ]
    parallel = is_on_host(flat, pilot) and walks.mesh is None
    starts, walked = map_on_cores(lambda job: job(), jobs) if parallel else (job() for job in jobs)
    real = problem.x0.dtype
    empty = Pool._make([np.zeros((_POOL, len(problem.x0)), real), np.full(_POOL, np.inf, real)])
    search = _Search._make([pilot, empty, starts, np.int32(0), np.int32(0)])

    def one_round(search: _Search) -> _Search:
        dealt = search.starts if is_traced(search) else np.asarray(search.starts)
        dealt = dealt.reshape(-1, lanes, len(problem.x0)).swapaxes(0, 1)
        explored = over_lanes(_explore, (flat, search.pool), dealt, walks.mesh)
        number = search.rounds if is_traced(search) else int(search.rounds)
        walked = walks.each(explored[1], Effort(later * effort, QUICK.tries), number + 2)
        return _absorb_round(flat, search, walked, explored, seed)

    def goes_on(search: _Search) -> Any:
        idle, rounds = search[:2:-1] if is_traced(search) else map(int, search[:2:-1])
        return (idle < _IDLE_ROUNDS * effort) & (rounds < _MAX_ROUNDS * effort)

    search = _absorb_round(flat, search, walked, None, seed)
    return repeat(goes_on, one_round, search, is_traced(search)).best
