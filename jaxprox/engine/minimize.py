"""The three ways to call a solver."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.component import require_count
from jaxprox.core.inputs import canonical, require_finite
from jaxprox.core.trees import is_traced, replace, stop_gradient
from jaxprox.engine.batching.axes import Varying, lane_count, split, with_lane
from jaxprox.engine.batching.devices import as_lane_mesh, solve_lanes
from jaxprox.engine.batching.drawn import lowest, solve_drawn
from jaxprox.engine.batching.stages import for_search, solve_starts
from jaxprox.engine.checkpoint import Checkpoint, solve_resumably
from jaxprox.engine.derivatives.implicit import differentiable, differentiable_batch
from jaxprox.engine.problem import (
    LossLike,
    PenaltyLike,
    Problem,
    finalise,
    make_problem,
    require_room_for_trace,
)
from jaxprox.engine.report import reported
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve
from jaxprox.losses.padding import padded
from jaxprox.losses.with_args import WithArgs
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import program
from jaxprox.solvers.base import Solver

_differentiable, _differentiable_batch = program(differentiable), program(differentiable_batch)


@program
def _aux(problem: Problem[WithArgs, Any], varying: Varying, x: PyTree, batched: bool) -> Any:
    def of_lane(own: Varying, x: PyTree) -> Any:
        return with_lane(problem, own).loss.aux(x)

    return (jax.vmap(of_lane) if batched else of_lane)(varying, x)


def _with_aux(problem: Problem[Any, Any], varying: Varying, solution: Solution) -> Solution:
    if not isinstance(problem.loss, WithArgs) or not problem.loss.has_aux:
        return solution
    return replace(solution, aux=_aux(problem, varying, solution.x, solution.value.ndim > 0))


def solve_one(problem: Problem) -> Solution:
    """`solve`, with derivatives."""
    if not is_traced(problem):
        return solve(problem)
    return _differentiable(problem, solve(stop_gradient(problem)))


@on_any_mesh
def minimize(
    loss: LossLike,
    penalty: PenaltyLike = None,
    x0: PyTree | None = None,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    trace: bool = False,
    warn: bool = True,
    resumable: bool = False,
    resume: Checkpoint | str | os.PathLike[str] | None = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    keep_best: bool = False,
) -> Solution:
    """Minimise `loss(x) + penalty(x)`. For a nonconvex problem the result is a local solution.

    Args:
        loss: A `Loss`, or any differentiable function from a pytree to a real scalar.
        penalty: A `Penalty`, a set, or a tree of them for the parts of `x`. `None` is `Zero()`.
        x0: The start: any pytree, real or complex. The default is zero, if the loss knows the
            shape. It is cast to the precision of the loss's data.
        solver: The default is `Auto()`, which picks a method, and runs it on centred and scaled
            columns. One that is named runs as published, on the columns as they are.
        tol: The bound on `Solution.residual`. The default is one that the dtype can reach.
        stop: `"stationarity"` measures a subgradient against the size of the gradient, and
            confirms it by a Newton step;
            `"objective"` the relative change of the objective in one iteration, and `"gap"` the
            duality gap over the objective at zero, for the Lasso and its relatives.
        max_steps: The most iterations to take.
        trace: Whether to record each iteration in `Solution.trace`.
        warn: Whether an eager call that does not converge issues a `ConvergenceWarning`.
        resumable: Whether to keep the solver's state in `Solution.checkpoint`.
        resume: A checkpoint, or the file that its `save` wrote, to go on from. For another problem
            it is only a start. `max_steps` counts the steps already taken.
        args: Further arguments of a function, as in `loss(x, *args)`. They have derivatives.
        has_aux: Whether the function returns `(value, aux)`. `Solution.aux` is that at `x`.
        keep_best: Whether a nonmonotone run that converges above an earlier iterate goes back to
            that one, and on from there. Then no iterate was lower than the result.

    Raises:
        ValueError: For bad concrete input. Under `jit` or `vmap` the status reports it.
    """
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps, "trace": trace}
    problem = make_problem(
        loss, penalty, x0, args=args, has_aux=has_aux, keep_best=keep_best, **options
    )
    for leaf in jax.tree.leaves(problem.x0):
        require_finite(leaf, "x0")
    held = resumable or resume is not None
    if problem.options.assisted and not held:
        problem = replace(problem, loss=padded(problem.loss))
    problem = finalise(problem)
    solution = solve_resumably(problem, resume) if held else solve_one(problem)
    return reported(_with_aux(problem, {}, solution), problem, warn)


@on_any_mesh
def multistart(
    loss: LossLike,
    penalty: PenaltyLike,
    x0s: PyTree,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    trace: bool = False,
    warn: bool = True,
    tile: int | None = None,
    mesh: Mesh | None = None,
    starts: int | None = None,
    key: PRNGKeyArray | None = None,
    keep: int | None = None,
    progress: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    keep_best: bool = False,
    search_dtype: Any = None,
) -> Solution:
    """Solve one problem from many starts. `best()` of the result picks the winner.

    Args:
        x0s: Every leaf has a leading axis of starts, and every field of the result gains it. A
            start that holds NaN fails alone, with `Status.non_finite`. Or a function that draws
            one start from a key: then the memory does not grow with their number.
        tile: How many lanes run at once on a device. The default follows the backend and memory.
        mesh: A `jax.sharding.Mesh`, over whose devices the lanes are split.
        starts: How many starts the function draws,
        key: and from what. Start `i` uses `jax.random.fold_in(key, i)`.
        keep: Return only this many, the best first. For drawn starts the default is 8.
        progress: Whether drawn starts show a bar. Ctrl-C stops them in any case.
        search_dtype: With `jnp.float32`, each start of a float64 problem is first solved in
            float32, and then finished in float64 to `tol`.

    The other arguments are those of `minimize`.
    """
    if x0s is None:
        raise ValueError("x0s is required: one start for each row.")
    keep = None if keep is None else require_count(keep, "keep", 2**24)
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps}
    options |= {"args": args, "has_aux": has_aux, "keep_best": keep_best}
    drawn = callable(x0s) and not all(map(eqx.is_array, jax.tree.leaves(x0s)))
    if not drawn:
        if starts is not None or key is not None:
            raise ValueError("starts and key go with a function that draws each start.")
        problem = make_problem(loss, penalty, x0s, trace=trace, **options)
        solutions = _batch(problem, (None, None, 0), tile, mesh, staged=True, dtype=search_dtype)
        return reported(solutions if keep is None else lowest(solutions, keep), problem, warn)
    if key is None:
        raise ValueError("A function that draws the starts needs key, and starts for their number.")
    starts, draw = require_count(starts, "starts"), Function.of(x0s).hoisted(key)
    given = make_problem(loss, penalty, draw(key), trace=trace, **options)
    problem, narrow = finalise(given), for_search(given, search_dtype)
    layout = None if tile is None else require_count(tile, "tile"), as_lane_mesh(mesh, problem.loss)
    frozen = stop_gradient((problem, draw))
    solutions = solve_drawn(*frozen, key, starts, min(keep or 8, starts), *layout, narrow, progress)
    solutions = _with_aux(problem, {}, _differentiable_batch(problem, {}, solutions))
    return reported(solutions, problem, warn)


@on_any_mesh
def minimize_batch(
    loss: LossLike,
    penalty: PenaltyLike,
    x0: PyTree | None = None,
    solver: Solver | None = None,
    *,
    in_axes: Sequence[Any] = (None, None, 0),
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    trace: bool = False,
    warn: bool = True,
    tile: int | None = None,
    mesh: Mesh | None = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    keep_best: bool = False,
) -> Solution:
    """Solve a batch of problems that differ in their data, parameters or starts.

    `in_axes` has one entry each for `loss`, `penalty` and `x0`, and optionally for `solver`:

    - `None` shares the argument between all lanes.
    - An integer maps that axis of each parameter that has an axis to spare. In `L0(lams, l2=0.1)`
      that is `lam`, and in `LeastSquares(A, bs)` it is `b`.
    - A dictionary names the parameters, as in `{"lam": 0}` or `{"args": (0, None)}`.
    - A tree prefix works as it does in `jax.vmap`.

    The other arguments are those of `multistart`.
    """
    if x0 is None and isinstance(in_axes, Sequence) and any(a is not None for a in in_axes[:3:2]):
        raise ValueError("x0 is required when in_axes maps the loss or the start.")
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps, "trace": trace}
    problem = make_problem(
        loss, penalty, x0, args=args, has_aux=has_aux, keep_best=keep_best, **options
    )
    return reported(_batch(problem, in_axes, tile, mesh), problem, warn)


def _batch(
    problem: Problem,
    in_axes: Sequence[Any],
    tile: int | None,
    mesh: Mesh | None,
    staged: bool = False,
    dtype: Any = None,
) -> Solution:
    tile = None if tile is None else require_count(tile, "tile")
    first, varying = split(problem, in_axes)
    require_room_for_trace(first.options.trace_length - 1, lane_count(varying))
    if first.options.assisted and not any(name.startswith("loss") for name in varying):
        first = replace(first, loss=padded(first.loss))
    batch = finalise(first), canonical(varying)
    run = partial(solve_starts, narrow=for_search(first, dtype)) if staged else solve_lanes
    solutions = run(*stop_gradient(batch), tile, as_lane_mesh(mesh, problem.loss))
    if is_traced(batch):
        solutions = _differentiable_batch(*batch, solutions)
    return _with_aux(*batch, solutions)
