"""Rounds of batched NPG from recombined starts, each followed by full-refit moves.

NPG finds supports that single moves miss, and the moves handle the correlated columns on which
NPG stalls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxprox._programs import program
from jaxprox._progress import repeat
from jaxprox._trees import is_traced, replace, with_precision
from jaxprox.engine.devices import solve_lanes
from jaxprox.engine.problem import Options
from jaxprox.engine.stopping import ObjectiveChange
from jaxprox.solvers.base import Stats
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.subsets import message_passing
from jaxprox.subsets.flat_problem import SubsetProblem
from jaxprox.subsets.moves import improves
from jaxprox.subsets.pool import Pool, best_distinct, merge, recombined, scattered
from jaxprox.subsets.refit import objective
from jaxprox.subsets.refit_search import Capacity, polish

_POOL, _STARTS = 16, 16
_NPG_STEPS, _NPG_TOL = 40, 1e-5
_QUICK_WALK = 20  # the patience of the only walk at effort 0
# Each of these is multiplied by the effort.
_FIRST_WALK, _LATER_WALK, _IDLE_ROUNDS, _MAX_ROUNDS = 200, 60, 2, 12


class _Search(NamedTuple):
    pool: Pool
    starts: Array  # of the next round
    rounds: Array
    idle: Array  # rounds since the best improved
    stats: Stats


@program
def _open(problem: SubsetProblem, v: Array, value: Array, key: Array) -> _Search:
    starts = scattered(v, value, key, _STARTS)
    if message_passing.applies(problem):
        count, rough = 3 * _STARTS // 4, with_precision((problem, v), np.dtype(np.float32))
        drawn = message_passing.posterior_starts(*rough, jax.random.fold_in(key, 1), count)
        starts = starts.at[:count].set(drawn.astype(v.dtype))
    pool = Pool(jnp.tile(v, (_POOL, 1)), jnp.full(_POOL, jnp.inf, v.dtype).at[0].set(value))
    return _Search(pool, starts, jnp.int32(0), jnp.int32(0), Stats())


@program
def _explore(
    problem: SubsetProblem, search: _Search, rough: bool, mesh: Mesh | None
) -> tuple[Pool, Array, Stats]:
    """One batch of NPG: its results, the best new one, and the work so far.

    A `rough` batch runs in float32, at twice the speed. Only its supports matter.
    """
    options = Options(ObjectiveChange(), 0, _NPG_TOL, _NPG_STEPS)
    batch = replace(problem, solver=NPG(), options=options, frame=None), {"x0": search.starts}
    solved = solve_lanes(
        *(with_precision(batch, np.dtype(np.float32)) if rough else batch), None, mesh
    )
    points = solved.x.astype(search.starts.dtype)
    found = Pool(points, jax.vmap(lambda v: objective(problem, v))(points))
    work = jax.tree.map(lambda counts: jnp.sum(counts, dtype=counts.dtype), solved.stats)
    promising = best_distinct(found, 1, known=search.pool).points[0]
    return found, promising, jax.tree.map(jnp.add, search.stats, work)


@jax.jit
def _close(
    search: _Search, found: Pool, v: Array, value: Array, stats: Stats, key: Array
) -> _Search:
    pool = merge(search.pool, found, Pool(v[None], value[None]))
    idle = jnp.where(improves(pool.values[0], search.pool.values[0]), 0, search.idle + 1)
    return _Search(pool, recombined(pool, key, _STARTS), search.rounds + 1, idle, stats)


def search_supports(
    problem: SubsetProblem,
    key: Array,
    effort: int,
    capacity: Capacity,
    plain: bool | None,
    mesh: Mesh | None,
) -> tuple[Array, Stats, Capacity]:
    """The best point found for a flattened problem, NPG's work, and the final capacity."""
    patience = _FIRST_WALK * effort or _QUICK_WALK
    v, value, capacity = polish(problem, problem.x0, key, patience, capacity, plain)
    if effort == 0:
        return v, Stats(), capacity

    def one_round(search: _Search) -> _Search:
        nonlocal capacity
        walk_key, parents_key = jax.random.split(jax.random.fold_in(key, search.rounds))
        found, promising, stats = _explore(problem, search, plain is not False, mesh)
        v, value, capacity = polish(
            problem, promising, walk_key, _LATER_WALK * effort, capacity, plain
        )
        return _close(search, found, v, value, stats, parents_key)

    def goes_on(search: _Search) -> Array:
        return (search.idle < _IDLE_ROUNDS * effort) & (search.rounds < _MAX_ROUNDS * effort)

    search = _open(problem, v, value, key)
    search = repeat(goes_on, one_round, search, is_traced((problem, search)))
    return search.pool.points[0], search.stats, capacity
