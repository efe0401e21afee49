"""The three ways to call a solver."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxprox._component import require_count
from jaxprox._inputs import require_finite
from jaxprox._trees import is_traced, stop_gradient
from jaxprox.engine.axes import Varying, split
from jaxprox.engine.implicit import differentiable, differentiable_batch
from jaxprox.engine.loop import solve
from jaxprox.engine.problem import Problem, finalise, make_problem
from jaxprox.engine.solution import ConvergenceWarning, Solution
from jaxprox.engine.tiles import solve_batch
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import Solver

LossLike = Loss | Callable[[Any], Any]


@eqx.filter_jit
def solve_one(problem: Problem) -> Solution:
    return differentiable(problem, solve(stop_gradient(problem)))


@eqx.filter_jit
def _solve_batch(problem: Problem, varying: Varying, tile: int | None) -> Solution:
    solutions = solve_batch(*stop_gradient((problem, varying)), tile)
    return differentiable_batch(problem, varying, solutions)


def minimize(
    loss: LossLike,
    penalty: Penalty | None = None,
    x0: PyTree | None = None,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    trace: bool = False,
    warn: bool = True,
) -> Solution:
    """Minimise `loss(x) + penalty(x)`. For a nonconvex problem the result is a local solution.

    Args:
        loss: A `Loss`, or any differentiable function from a pytree to a real scalar.
        penalty: A `Penalty`, a set, or a tree of them for the parts of `x`. `None` is `Zero()`.
        x0: The start: any pytree, real or complex. The default is zero, if the loss knows the
            shape. It is cast to the precision of the loss's data.
        solver: The default is `NPG()`.
        tol: The bound on `Solution.residual`. The default is one that the dtype can reach.
        stop: `"stationarity"` measures a subgradient against the size of the gradient, and
            `"objective"` the relative change of the objective in one iteration.
        max_steps: The most iterations to take.
        trace: Whether to record each iteration in `Solution.trace`.
        warn: Whether an eager call that does not converge issues a `ConvergenceWarning`.

    Raises:
        ValueError: For bad concrete input. Under `jit` or `vmap` the status reports it.
    """
    problem = make_problem(loss, penalty, x0, solver, tol, stop, max_steps, trace)
    for leaf in jax.tree.leaves(problem.x0):
        require_finite(leaf, "x0")
    return reported(solve_one(finalise(problem)), warn, stacklevel=3)


def multistart(
    loss: LossLike,
    penalty: Penalty | None,
    x0s: PyTree,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    trace: bool = False,
    warn: bool = True,
    tile: int | None = None,
) -> Solution:
    """Solve one problem from many starts. `best()` of the result picks the winner.

    Every leaf of `x0s` has a leading axis of starts, and every field of the result gains it. A
    start that holds NaN fails alone, with `Status.non_finite`. `tile` is how many lanes run at
    once, which bounds the memory. The other arguments are those of `minimize`.
    """
    if x0s is None:
        raise ValueError("x0s is required: one start for each row.")
    problem = make_problem(loss, penalty, x0s, solver, tol, stop, max_steps, trace)
    return _batch(problem, (None, None, 0), tile, warn)


def minimize_batch(
    loss: LossLike,
    penalty: Penalty | None,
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
) -> Solution:
    """Solve a batch of problems that differ in their data, parameters or starts.

    `in_axes` has one entry each for `loss`, `penalty` and `x0`, and optionally for `solver`:

    - `None` shares the argument between all lanes.
    - An integer maps that axis of each parameter that has an axis to spare. In `L0(lams, l2=0.1)`
      that is `lam`, and in `LeastSquares(A, bs)` it is `b`.
    - A dictionary names the parameters, as in `{"lam": 0}`.
    - A tree prefix works as it does in `jax.vmap`.

    The other arguments are those of `multistart`.
    """
    if x0 is None and isinstance(in_axes, Sequence) and any(a is not None for a in in_axes[:3:2]):
        raise ValueError("x0 is required when in_axes maps the loss or the start.")
    problem = make_problem(loss, penalty, x0, solver, tol, stop, max_steps, trace)
    return _batch(problem, in_axes, tile, warn)


def _batch(problem: Problem, in_axes: Sequence[Any], tile: int | None, warn: bool) -> Solution:
    tile = None if tile is None else require_count(tile, "tile")
    first, varying = split(problem, in_axes)
    solutions = _solve_batch(finalise(first), varying, tile)
    return reported(solutions, warn, stacklevel=4)


def reported(solution: Solution, warn: bool, stacklevel: int) -> Solution:
    """Warn once if a concrete solution has not converged."""
    if warn and not is_traced(solution.status) and np.any(np.asarray(solution.status)):
        message = f"The solve did not converge. {solution.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
    return solution
