"""The strongest ℓ0 search: batched NPG, recombination and full-refit moves together."""

import numbers
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxprox._trees import is_traced, replace, stop_gradient
from jaxprox.engine.minimize import LossLike, reported, solve_one
from jaxprox.engine.problem import Problem, finalise, make_problem
from jaxprox.engine.solution import Solution
from jaxprox.losses.linear import has_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.l0 import L0
from jaxprox.selection.polish import Capacity, held_units, is_plain
from jaxprox.selection.rounds import search_supports
from jaxprox.selection.standard import conclude, require_counting, standardise
from jaxprox.solvers.npg import NPG
from jaxprox.solvers.references import MaxOf


def _warn_above_rank(problem: Problem, held: int) -> None:
    loss: Any = problem.loss
    penalty = problem.penalty
    if not (isinstance(penalty, L0) and has_columns(loss)) or np.any(penalty.l2):
        return
    asked = penalty.min_nonzero if np.any(penalty.lam) else penalty.max_nonzero
    if asked is None:
        return
    rank = min(loss.A.shape)
    if held < asked <= rank and isinstance(loss.A, jax.Array):
        rank = np.linalg.matrix_rank(loss.A)
    if asked > rank:
        warnings.warn(
            f"A size of {asked} is above the rank of A, which is at most {rank}. Many supports "
            "then fit equally well: ask for fewer nonzeros, or add an l2 term.",
            stacklevel=3,
        )


def best_subset(
    loss: LossLike,
    penalty: Penalty,
    x0: PyTree | None = None,
    *,
    key: PRNGKeyArray | None = None,
    effort: int = 1,
    capacity: int | None = None,
    warn: bool = True,
) -> Solution:
    """Search for the best support under `L0` or `GroupL0`. It does not prove global optimality.

    Args:
        loss: Any twice differentiable loss of a real `x`. Least squares with `L0` is the fastest,
            if it has no ℓ1 term and no box, since its moves are exact.
        penalty: `L0` or `GroupL0`, with any of their arguments.
        x0: A start, which the result is no worse than. The default is zero.
        key: A `jax.random` key. The same key gives the same answer; the default is key 0.
        effort: 0 makes full-refit moves only. 1 adds NPG and recombination, and more searches
            about that many times as long.
        capacity: The most coordinates, or groups, that the moves hold. By default an eager call
            grows it as needed, and a traced one has room for 128 coordinates or for the upper
            bound. A result that fills it has `Status.capacity_full`.
        warn: Whether an eager call warns about its status, or a size above the rank of `A`.
    """
    if not isinstance(effort, numbers.Integral) or effort < 0:
        raise ValueError(f"effort must be 0 or a positive integer, but is {effort!r}.")
    key = jax.random.key(0) if key is None else key
    finisher = NPG(reference=MaxOf(1))
    given = make_problem(loss, penalty, x0, finisher, None, "stationarity", 5000, False)
    require_counting(given, "best_subset")
    standard = standardise(finalise(given))
    frozen = stop_gradient(standard.problem) if is_traced(standard) else standard.problem
    room = Capacity.of(given, capacity, is_traced((frozen, key)))
    v, stats, room = search_supports(frozen, key, int(effort), room, is_plain(given))

    solution = solve_one(replace(standard.problem, x0=v))
    held = held_units(frozen, stop_gradient(solution.x))
    solution = conclude(solution, standard.unit, given.x0, stats, room.is_full(held))
    if warn and not is_traced(standard) and not is_traced(held):
        _warn_above_rank(standard.problem, np.count_nonzero(v))
    return reported(solution, warn, stacklevel=3)
