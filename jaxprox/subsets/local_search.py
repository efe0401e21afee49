"""A solver and improving swaps in turn (CPSI; Hazimeh and Mazumder 2020)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, only_if, replace, size, stop_gradient, unflatten
from jaxprox.engine.method import Method
from jaxprox.engine.pose import pose
from jaxprox.engine.problem import LossLike
from jaxprox.engine.report import report
from jaxprox.engine.solution import Solution, with_work_of
from jaxprox.engine.solve import solve
from jaxprox.engine.variables.frame import Frame
from jaxprox.engine.variables.working import prepare, restore_solution
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import cold_program, program
from jaxprox.runtime.progress import repeat
from jaxprox.solvers.base import Solver
from jaxprox.subsets.flat_problem import SubsetProblem, as_subset_problem, flatten_problem
from jaxprox.subsets.items import Capacity, Items, held_items
from jaxprox.subsets.moves import improves, make_moves
from jaxprox.subsets.pair_moves import MAX_COORDINATES, exchange_pairs
from jaxprox.subsets.refit import objective

_TRIES = 32  # moves in the order of their scores, of which an exact score needs only the first


@program
def _move(
    problem: SubsetProblem, v: Array, capacity: int, full: bool, order: int
) -> tuple[Array, Array]:
    items = Items.of(problem.penalty, len(v))
    slots = items.slots(items.sizes(v), capacity)
    single = make_moves(problem, v, slots, _TRIES, full, most=1)[:2]
    if order == 1:
        return single
    stuck = ~improves(single[1], objective(problem, v))
    return only_if(stuck, lambda: exchange_pairs(problem, v, slots, _TRIES, full), single)


class _Progress(NamedTuple):
    solution: Solution
    start: Array  # of the next solve
    moves: Array
    improved: Array


@on_any_mesh
def local_search(
    loss: LossLike,
    penalty: Penalty,
    x0: PyTree | None = None,
    solver: Solver | Sequence[Solver] | None = None,
    *,
    refit: bool = False,
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    max_moves: int = 1000,
    capacity: int | None = None,
    warn: bool = True,
    order: int = 1,
) -> Solution:
    """Solve, make the best add, drop or swap, and repeat until none lowers the objective.

    For least squares with `L0` the result is PSI(order), or with `refit` FSI(order). Otherwise,
    or at order 2 with an ℓ1 term or a box, moves are ranked on a quadratic model, and the best 32
    are tried in turn on the true objective.

    Args:
        penalty: `L0` or `GroupL0`.
        solver: The inner solver, or several to run in turn, as in `[NPG(), CoordinateDescent()]`.
        refit: Whether a move refits the whole support, or only the coordinate that enters.
        max_moves: With more moves still to make, the status is `Status.step_limit`.
        capacity: As for `best_subset`.
        order: With 2, once no single move helps, up to two leave and two enter. For `k` of `p`
            coordinates, each such move takes about `k²p²` operations, and `k` times that to refit.

    The other arguments are those of `minimize`. `steps` and `stats` add up the inner solves.
    """
    solvers: list[Any] = list(solver) if isinstance(solver, Sequence) and solver else [solver]
    options = {"tol": tol, "stop": stop, "max_steps": max_steps}
    stages = [pose(loss, penalty, x0, solver=one, **options).problem for one in solvers]
    given = as_subset_problem(stages[-1], "local_search")
    if order not in (1, 2):
        raise ValueError(f"order must be 1 or 2, but is {order!r}.")
    if order == 2 and size(given.x0) > MAX_COORDINATES:
        raise ValueError(f"order=2 holds the Hessian, so x may have {MAX_COORDINATES} coordinates.")
    given = prepare(given)
    frozen, frame = flatten_problem(stop_gradient(given))
    inner = stop_gradient([(stage.solver, stage.options) for stage in stages])
    traced = is_traced((stages, frozen))
    room = Capacity.of(given, capacity, traced)

    def one_round(progress: _Progress) -> _Progress:
        nonlocal room
        solution, v = progress.solution, progress.start
        for one, options in inner:
            solution = with_work_of(
                solve(replace(frozen, x0=v, solver=one, options=options)), solution
            )
            v = solution.x
        room = room.fitting(held_items(frozen, v))
        v, value = _move(frozen, v, room.now, refit, order)
        return _Progress(solution, v, progress.moves + 1, improves(value, solution.value))

    blank = jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(solve, frozen))
    start = _Progress(blank, frozen.x0, jnp.int32(0), jnp.array(True))
    last = repeat(lambda p: p.improved & (p.moves <= max_moves), one_round, start, traced)
    status = jnp.where(last.improved, Status.step_limit.value, last.solution.status)
    full = room.is_full(held_items(frozen, last.solution.x))
    found = _in_given_variables(given.x0, frame, replace(last.solution, status=status), full)
    name = f"swaps around {Method().name(given)}"
    return report(Method().attach(given, {}, found), given, {}, name, warn)


@cold_program
def _in_given_variables(like: PyTree, frame: Frame, solution: Solution, full: Array) -> Solution:
    status = jnp.where(solution.converged & full, Status.capacity_full.value, solution.status)
    return restore_solution(frame, replace(solution, x=unflatten(solution.x, like), status=status))
