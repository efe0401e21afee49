"""Which solver makes a problem's trials, and whether another method takes their place.

It reads the loss, the penalty and the options. It never reads the device, the mesh, or whether the
call is traced, so those cannot change the answer.
"""

from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from jaxprox.core.component import behaves_as
from jaxprox.core.trees import is_complex, is_real_vector, size
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.checkpoint import Resumable
from jaxprox.engine.method import Method
from jaxprox.engine.problem import Problem
from jaxprox.engine.quadratic import ByQP
from jaxprox.engine.solution import Solution
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.residuals import MOST_PARAMETERS, Residuals
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.sums import is_constraining
from jaxprox.penalties.constraints.affine import Affine
from jaxprox.penalties.constraints.polyhedron import Polyhedron
from jaxprox.solvers.auto import Auto
from jaxprox.solvers.base import Solver
from jaxprox.solvers.second_order.levenberg_marquardt import LevenbergMarquardt
from jaxprox.solvers.second_order.projected_lbfgs import ProjectedLBFGS, takes_lbfgs

_AUTO, _FITTER = Auto(), LevenbergMarquardt()  # building a solver takes a millisecond
# The QP solver holds dense rows, and factors a matrix with a row for each coordinate at each step.
QP_COORDINATES, QP_ROWS = 512, 2**14


def choose_solver(
    loss: Loss, penalty: Penalty, x0: PyTree, asked: Any, stop: str, keep_best: bool, many: bool
) -> tuple[Solver, bool, bool]:
    """The solver, whether the engine assists it, and whether the user left the choice to us.

    A user's function has no columns to scale, so a gradient method would spend most of each of
    `many` starts in its valleys. Where the penalty allows, the default then learns them by L-BFGS.
    `Residuals` of few parameters get `LevenbergMarquardt`.

    It raises if the solver cannot take the penalty, or has no use for an option.
    """
    asked = _AUTO if asked is None else asked
    if not isinstance(asked, Solver):
        raise TypeError(f"solver must be a Solver such as NPG(), but is {asked!r}.")
    is_default = isinstance(asked, Auto) and asked.solver is None
    solver = asked.iterative(penalty) if isinstance(asked, Auto) else asked
    is_function = not isinstance(loss, LinearModel) and not is_complex(x0)
    if many and is_default and is_function and takes_lbfgs(penalty):
        solver = ProjectedLBFGS()
    if is_default and behaves_as(loss, Residuals) and penalty.has_prox:
        solver = _FITTER if size(x0) <= MOST_PARAMETERS else solver
    name = type(solver).__name__
    if not solver.splits and not penalty.has_prox:
        raise TypeError(
            f"{name} needs a prox, and none is known for {penalty!r}. Leave out solver, or name "
            "PrimalDual, ThreeOperator or AugmentedLagrangian."
        )
    if solver.splits and stop != "stationarity":
        raise ValueError(f"stop={stop!r} cannot tell when {name} is done.")
    if solver.splits and keep_best:
        raise ValueError(f"keep_best needs feasible iterates, which {name} lacks.")
    return solver, isinstance(asked, Auto) or solver.is_scale_free, is_default


def _is_quadratic_program(problem: Problem) -> bool:
    """Whether it is a dense quadratic of moderate size under linear constraints and ℓ1 terms.

    Least squares keeps to `NPG` where the prox is cheap, since that runs on centred columns.
    """
    loss, penalty, x = problem.loss, problem.penalty, problem.x0
    if not (loss.has_matrix_form and is_real_vector(x)):
        return False
    terms = penalty.summands
    if len(x) > QP_COORDINATES or not all(h.is_polyhedral for h in terms):
        return False
    has_rows = not penalty.has_prox or any(isinstance(h, Polyhedron | Affine) for h in terms)
    few = sum(getattr(getattr(h, "K", x), "shape", (0,))[0] for h in terms) <= QP_ROWS
    return few and (has_rows or is_constraining(penalty) and not isinstance(loss, LinearModel))


def route(problem: Problem, start: Any = None, resumed: Resumable | None = None) -> Method:
    """The method of `minimize`: the QP solver if it applies, and otherwise the solver's trials.

    `start` is the user's `x0`, whose multipliers the QP solver can use. Some options need trials.
    If that is all that stands in the QP solver's way, this warns.
    """
    options, trials = problem.options, resumed or Method()
    if not (options.is_default and _is_quadratic_program(problem)):
        return trials
    needs_trials = {
        "trace=True": options.trace_length,
        "keep_best=True": options.keep_best,
        "A checkpoint": resumed is not None,
        "This stop": not options.test.is_checked,
    }
    if option := next((name for name, is_set in needs_trials.items() if is_set), None):
        name = type(problem.solver).__name__
        warn_caller(
            f"{option} takes this quadratic program from the QP solver to {name}, which has no "
            f"certificates and may give no duals. To accept that, pass solver=Auto({name}())."
        )
        return trials
    duals = start._duals if isinstance(start, Solution) else None
    return ByQP(duals if eqx.is_array(duals) else None)
