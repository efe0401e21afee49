"""Which solver makes a problem's trials, and whether another method takes their place.

It reads the loss, the penalty and the options. It never reads the device, the mesh, or whether the
call is traced, so those cannot change the answer.
"""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxprox.core.component import behaves_as
from jaxprox.core.trees import is_complex, is_real_vector, size
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.checkpoint import Resumable
from jaxprox.engine.convex import ByNewton
from jaxprox.engine.method import FromMultipliers, Method
from jaxprox.engine.problem import Problem
from jaxprox.engine.quadratic import ByQP
from jaxprox.engine.solution import Solution
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.operators import Operator
from jaxprox.losses.residuals import MOST_PARAMETERS, Residuals
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.sums import is_constraining
from jaxprox.penalties.constraints.affine import Affine
from jaxprox.penalties.constraints.polyhedron import Polyhedron
from jaxprox.runtime.programs import program
from jaxprox.solvers.auto import Auto
from jaxprox.solvers.base import Solver
from jaxprox.solvers.second_order.levenberg_marquardt import LevenbergMarquardt
from jaxprox.solvers.second_order.projected_lbfgs import ProjectedLBFGS, takes_lbfgs
from jaxprox.solvers.splitting.primal_dual import PrimalDual

_AUTO, _FITTER = Auto(), LevenbergMarquardt()  # building a solver takes a millisecond
# The dense methods store their rows, and at each step factor a matrix with a row for each entry.
DENSE_COORDINATES, DENSE_ROWS = 512, 2**14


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
    if len(x) > DENSE_COORDINATES or not all(h.is_polyhedral for h in terms):
        return False
    has_rows = not penalty.has_prox or any(isinstance(h, Polyhedron | Affine) for h in terms)
    few = sum(getattr(getattr(h, "K", x), "shape", (0,))[0] for h in terms) <= DENSE_ROWS
    return few and (has_rows or is_constraining(penalty) and not isinstance(loss, LinearModel))


@program
def _linked_rows(penalty: Penalty, x: PyTree) -> int:
    """It is a `program` so that it is traced once for each shape."""
    return sum(size(link.image(x)) for link in penalty.split().links)


def _is_dense_sum(problem: Problem) -> bool:
    """Whether it is a convex sum with no prox, of moderate size, whose matrices are stored."""
    penalty, x = problem.penalty, problem.x0
    if penalty.has_prox or not penalty.convex or size(x) > DENSE_COORDINATES:
        return False
    parts = jax.tree.leaves(penalty, is_leaf=lambda part: isinstance(part, Operator))
    is_stored = not any(isinstance(part, Operator) for part in parts)
    return is_stored and _linked_rows(penalty, x) <= DENSE_ROWS


def route(problem: Problem, start: Any = None, resumed: Resumable | None = None) -> Method:
    """The method of `minimize`: a dense one if it applies, and otherwise the solver's trials.

    `start` is the user's `x0`, whose multipliers a method can use. Some options need trials.
    If that is all that stands in the QP solver's way, this warns.
    """
    options, duals = problem.options, start._duals if isinstance(start, Solution) else None
    trials: Method = resumed or Method()
    if isinstance(problem.solver, PrimalDual) and isinstance(duals, list) and not resumed:
        trials = FromMultipliers(duals, start.converged)
    duals = duals if eqx.is_array(duals) else None
    needs_trials = {
        "trace=True": options.trace_length,
        "keep_best=True": options.keep_best,
        "A checkpoint": resumed is not None,
        "This stop": not options.test.is_checked,
    }
    option = next((name for name, is_set in needs_trials.items() if is_set), None)
    if not options.is_default:
        return trials
    if not _is_quadratic_program(problem):
        by_newton = not (options.trace_length or resumed) and _is_dense_sum(problem)
        return ByNewton(duals) if by_newton else trials
    if option:
        name = type(problem.solver).__name__
        warn_caller(
            f"{option} takes this quadratic program from the QP solver to {name}, which may be "
            f"much slower and give no certificate. To accept that, pass solver=Auto({name}())."
        )
    return trials if option else ByQP(duals)
