"""`minimize`, for one problem and for a batch of them."""

import os
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxprox.core.component import require_count
from jaxprox.core.inputs import canonical, require_finite
from jaxprox.core.trees import is_traced, replace, stop_gradient
from jaxprox.engine.batching.axes import (
    Varying,
    checked_axes,
    first_loss,
    lane_count,
    split,
    with_lane,
)
from jaxprox.engine.batching.devices import as_lane_mesh, solve_lanes
from jaxprox.engine.checkpoint import Checkpoint, solve_resumably
from jaxprox.engine.derivatives.implicit import differentiable, differentiable_batch
from jaxprox.engine.derivatives.smoothed import Method, as_smoothing, smoothed
from jaxprox.engine.problem import (
    LossLike,
    PenaltyLike,
    Problem,
    finalise,
    make_problem,
    require_room_for_trace,
)
from jaxprox.engine.quadratic import WARM, ByQP, solve_qp
from jaxprox.engine.report import reported
from jaxprox.engine.route import is_quadratic_program
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve
from jaxprox.losses.base import as_loss
from jaxprox.losses.padding import padded
from jaxprox.losses.with_args import WithArgs, with_args
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.adding import as_split
from jaxprox.penalties.sparsity.separable import Zero
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import cold_program, program
from jaxprox.solvers.base import Solver, Stats

_differentiable, _differentiable_batch = program(differentiable), program(differentiable_batch)


@program
def _aux(problem: Problem[WithArgs, Any], varying: Varying, x: PyTree, batched: bool) -> Any:
    def of_lane(own: Varying, x: PyTree) -> Any:
        return with_lane(problem, own).loss.aux(x)

    return (jax.vmap(of_lane) if batched else of_lane)(varying, x)


@cold_program
def _normal(problem: Problem, varying: Varying, x: PyTree, stats: Stats) -> Any:
    def of_lane(own: Varying, x: PyTree) -> Any:
        return (jax.tree.map(jnp.negative, with_lane(problem, own).loss.value_and_grad(x)[1]),)

    return (jax.vmap(of_lane) if varying else of_lane)(varying, x), stats.plus(1, 1)


def with_aux(problem: Problem[Any, Any], varying: Varying, solution: Solution) -> Solution:
    if not isinstance(problem.loss, WithArgs) or not problem.loss.has_aux:
        return solution
    return replace(solution, aux=_aux(problem, varying, solution.x, solution.value.ndim > 0))


def _with_duals(problem: Problem, varying: Varying, solution: Solution) -> Solution:
    """The multiplier of a lone convex set, of those that have no rows, is `−∇f`."""
    h = problem.penalty
    lone = len(h.summands) == 1 and type(h).multiplier is Penalty.multiplier and h.has_prox
    if not (lone and h.is_set and h.convex) or isinstance(h, Zero) or problem.solver.own_tolerances:
        return solution
    duals, stats = _normal(problem, varying, solution.x, solution.stats)
    return replace(solution, duals=duals, stats=stats)


def attached(problem: Problem, varying: Varying, solution: Solution, smoothing: Any) -> Solution:
    """A solution, or a batch, that was found with no derivatives, with them."""
    if not is_traced((problem, varying)):
        return solution
    if smoothing is not None:
        return smoothed(problem, varying, solution, smoothing, Method())
    if solution.value.ndim:
        return _differentiable_batch(problem, varying, solution)
    return _differentiable(problem, solution)


def _by_qp(
    problem: Problem, varying: Varying, y0: Any, smoothing: Any, warn: bool, *layout: Any
) -> Solution:
    if smoothing is None:
        return reported(solve_qp(problem, y0, varying, *layout), problem, warn, "QP")
    solution = solve_qp(*stop_gradient((problem, y0, varying)), *layout)
    return reported(smoothed(problem, varying, solution, smoothing, ByQP()), problem, warn, "QP")


def _warm_start(x0: Any) -> tuple[Any, Any]:
    """The start, and a QP's multipliers if it is a `Solution` that has them."""
    if not isinstance(x0, Solution):
        return x0, None
    return x0.x, x0._duals if eqx.is_array(x0._duals) else None


def solve_one(problem: Problem) -> Solution:
    """`solve`, with derivatives."""
    return attached(problem, {}, solve(stop_gradient(problem)), None)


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
    smoothing: Any = None,
) -> Solution:
    """Minimise `loss(x) + penalty(x)`. For a nonconvex problem the result is a local solution.

    Args:
        loss: A `Loss`, or any differentiable function from a pytree to a real scalar.
        penalty: A `Penalty`, a set, or a tree of them for the parts of `x`. `None` is `Zero()`.
        x0: The start: any pytree, real or complex. The default is zero, if the loss knows the
            shape. It is cast to the precision of the loss's data. A `Solution` gives its `x`, and
            to the QP solver its multipliers too.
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
        smoothing: `τ`, or `Relative()`. The solution stays exact, but its gradient comes from two
            more solves, with `±τ` times the cotangent as a linear term. That sees a support or a
            vertex change, where the implicit gradient is zero. It is for reverse mode only.

    Raises:
        ValueError: For bad concrete input. Under `jit` or `vmap` the status reports it.
    """
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps, "trace": trace}
    (x0, y0), held = _warm_start(x0), resumable or resume is not None
    penalty = as_split(penalty) if held else penalty
    problem = make_problem(
        loss, penalty, x0, args=args, has_aux=has_aux, keep_best=keep_best, **options
    )
    for leaf in jax.tree.leaves(problem.x0):
        require_finite(leaf, "x0")
    if problem.options.assisted and not held:
        problem = replace(problem, loss=padded(problem.loss))
    problem, smoothing = finalise(problem), as_smoothing(smoothing)
    if not held and is_quadratic_program(problem):
        return _by_qp(problem, {}, y0, smoothing, warn)
    if held:
        solution = solve_resumably(problem if smoothing is None else stop_gradient(problem), resume)
        solution = solution if smoothing is None else attached(problem, {}, solution, smoothing)
    else:
        solution = _with_duals(
            problem, {}, attached(problem, {}, solve(stop_gradient(problem)), smoothing)
        )
    return reported(with_aux(problem, {}, solution), problem, warn)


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
    smoothing: Any = None,
) -> Solution:
    """Solve a batch of problems that differ in their data, parameters or starts.

    `in_axes` has one entry each for `loss`, `penalty` and `x0`, and optionally for `solver`:

    - `None` shares the argument between all lanes.
    - An integer maps that axis of each parameter that has an axis to spare. In `L0(lams, l2=0.1)`
      that is `lam`, and in `LeastSquares(A, bs)` it is `b`.
    - A dictionary names the parameters, as in `{"lam": 0}` or `{"args": (0, None)}`. In a sum a
      name finds its term, and `{"1.b": 0}` is `b` of the second term.
    - A tree prefix works as it does in `jax.vmap`.

    `tile` and `mesh` are as for `multistart`, and the other arguments as for `minimize`.
    """
    (x0, y0), in_axes = _warm_start(x0), checked_axes(in_axes)
    if x0 is None and in_axes[2] is not None:
        raise ValueError("x0 is required when in_axes maps the start.")
    if x0 is None and in_axes[0] is not None:
        x0 = first_loss(as_loss(with_args(loss, args, has_aux)), in_axes[0]).as_point(None, "x0")
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps, "trace": trace}
    problem = make_problem(
        loss, penalty, x0, args=args, has_aux=has_aux, keep_best=keep_best, **options
    )
    first, varying = first_lane(problem, in_axes)
    first, smoothing = finalise(first), as_smoothing(smoothing)
    layout = None if tile is None else require_count(tile, "tile"), as_lane_mesh(mesh, first.loss)
    if is_quadratic_program(first):
        varying, y0 = (varying | {WARM: y0}, None) if np.ndim(y0) == 2 else (varying, y0)
        return _by_qp(first, varying, y0, smoothing, warn, *layout)
    solutions = attached(
        first, varying, solve_lanes(*stop_gradient((first, varying)), *layout), smoothing
    )
    return reported(_with_duals(first, varying, with_aux(first, varying, solutions)), problem, warn)


def first_lane(problem: Problem, in_axes: Sequence[Any]) -> tuple[Problem, Varying]:
    """The first lane's problem, which is not yet finalised, and the leaves that vary."""
    first, varying = split(problem, in_axes)
    require_room_for_trace(first.options.trace_length - 1, lane_count(varying))
    if first.options.assisted and not any(name.startswith("loss") for name in varying):
        first = replace(first, loss=padded(first.loss))
    return first, canonical(varying)
