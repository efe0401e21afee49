"""`minimize`, for one problem and for a batch of them."""

import os
from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxprox.core.inputs import require_finite
from jaxprox.engine.batching.axes import require_axes
from jaxprox.engine.batching.devices import Layout
from jaxprox.engine.checkpoint import Checkpoint, Resumable
from jaxprox.engine.derivatives.smoothed import as_smoothing
from jaxprox.engine.pose import pose
from jaxprox.engine.problem import LossLike, PenaltyLike
from jaxprox.engine.report import report
from jaxprox.engine.route import route
from jaxprox.engine.solution import Solution
from jaxprox.penalties.combining.adding import as_split
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.solvers.base import Solver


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
            to a convex sum with no exact prox its multipliers too.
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
    options |= {"args": args, "has_aux": has_aux, "keep_best": keep_best}
    resumed = Resumable(resume) if resumable or resume is not None else None
    penalty = as_split(penalty) if resumed else penalty
    problem, _ = pose(loss, penalty, x0, may_pad=resumed is None, **options)
    for leaf in jax.tree.leaves(problem.x0):
        require_finite(leaf, "x0")
    method = route(problem, x0, resumed)
    solution = method.solve(problem, {}, Layout(), as_smoothing(smoothing))
    return report(solution, problem, {}, method.name(problem), warn)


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
    require_axes(in_axes)
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps, "trace": trace}
    options |= {"args": args, "has_aux": has_aux, "keep_best": keep_best}
    problem, varying = pose(loss, penalty, x0, in_axes=in_axes, **options)
    method, layout = route(problem, x0), Layout.of(tile, mesh, problem.loss)
    solutions = method.solve(problem, varying, layout, as_smoothing(smoothing))
    return report(solutions, problem, varying, method.name(problem), warn)
