"""The strongest ℓ0 search: batched NPG, recombination and full-refit moves together."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxprox._inputs import canonical
from jaxprox._trees import is_traced, replace, stop_gradient
from jaxprox.engine.devices import as_lane_mesh
from jaxprox.engine.minimize import solve_one
from jaxprox.engine.problem import LossLike, Problem, finalise, make_problem
from jaxprox.engine.report import reported
from jaxprox.engine.solution import Solution
from jaxprox.engine.working import prepare
from jaxprox.losses.linear import has_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.l0 import L0
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.references import MaxOf
from jaxprox.subsets.flat_problem import as_subset_problem, conclude, flattened
from jaxprox.subsets.recombination import search_supports
from jaxprox.subsets.refit_search import Capacity, held_units, is_plain

_FINISHER = NPG(reference=MaxOf(1))


def require_effort(effort: Any) -> int:
    if not isinstance(effort, numbers.Integral) or effort < 0:
        raise ValueError(f"effort must be 0 or a positive integer, but is {effort!r}.")
    return int(effort)


def search(
    given: Problem, key: Array, effort: int, capacity: int | None, mesh: Mesh | None
) -> Solution:
    """The search on a prepared problem. Monotone NPG finishes it, and so decides the status."""
    given = as_subset_problem(given, "best_subset")
    flat, frame = flattened(stop_gradient(replace(given, solver=canonical(_FINISHER))))
    room = Capacity.of(given, capacity, is_traced((flat, key)))
    v, stats, room = search_supports(flat, key, effort, room, is_plain(given), mesh)
    solution = solve_one(replace(flat, x0=v))
    return conclude(given, frame, solution, stats, room.is_full(held_units(flat, v)))


def _warn_above_rank(problem: Problem, x: Array) -> None:
    loss, penalty = problem.loss, problem.penalty
    if not (isinstance(penalty, L0) and has_columns(loss)) or np.any(penalty.l2):
        return
    asked = penalty.min_nonzero if np.any(penalty.lam) else penalty.max_nonzero
    if asked is None:
        return
    A = loss.operator.matrix
    rank = min(A.shape)
    if asked <= rank and isinstance(A, jax.Array):
        A = np.asarray(A) * np.asarray(loss.row_weights() > 0)[:, None]
        A = A / np.maximum(np.linalg.norm(A, axis=0), np.finfo(A.dtype).tiny)
        # The columns in use usually settle it, and are far fewer.
        used = A[:, np.asarray(x) != 0]
        rank = (
            rank if used.size and np.linalg.matrix_rank(used) >= asked else np.linalg.matrix_rank(A)
        )
    if asked > rank:
        warnings.warn(
            f"A size of {asked:.0f} is above the rank of A, which is at most {rank}. Many supports "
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
    mesh: Mesh | None = None,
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
        mesh: Splits each batch of NPG over devices.
        warn: Whether an eager call warns about its status, or a size above the rank of `A`.
    """
    effort, key = require_effort(effort), jax.random.key(0) if key is None else key
    given = finalise(make_problem(loss, penalty, x0))
    solution = search(prepare(given), key, effort, capacity, as_lane_mesh(mesh))
    if warn and not is_traced((given, solution)) and jnp.ndim(jax.tree.leaves(solution.x)[0]) == 1:
        _warn_above_rank(given, solution.x)
    return reported(solution, given.loss, warn)
