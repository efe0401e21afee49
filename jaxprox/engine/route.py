"""Which method solves a problem. This is the only dispatch for solves.

It reads the loss, the penalty and the options. It never reads the device, the mesh, or whether the
call is traced, so those cannot change the answer.
"""

from typing import Any, NamedTuple

from jaxprox.core.trees import is_complex, is_real_vector, replace
from jaxprox.core.warnings import warn_caller
from jaxprox.losses.linear import LinearModel
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.sums import is_constraining
from jaxprox.penalties.constraints.affine import Affine
from jaxprox.penalties.constraints.polyhedron import Polyhedron
from jaxprox.solvers.auto import Auto
from jaxprox.solvers.base import Solver
from jaxprox.solvers.second_order.projected_lbfgs import ProjectedLBFGS, takes_lbfgs

_AUTO = Auto()
QP_COORDINATES, QP_ROWS = 512, 2**14


class Route(NamedTuple):
    solver: Solver
    assisted: bool  # whether the engine helps it, as `Auto` describes
    is_default: bool  # whether the user left the choice to us, so that a path may make its own


def route(penalty: Penalty, solver: Any, stop: str, keep_best: bool) -> Route:
    """The solver for this problem. It raises if that has no use for an option."""
    asked = _AUTO if solver is None else solver
    if not isinstance(asked, Solver):
        raise TypeError(f"solver must be a Solver such as NPG(), but is {solver!r}.")
    found = Route(asked, asked.is_scale_free, False)
    if isinstance(asked, Auto):
        found = Route(asked.iterative(penalty), True, asked.solver is None)
    name = type(found.solver).__name__
    if not found.solver.splits and not penalty.has_prox:
        raise TypeError(
            f"{name} needs a prox, and none is known for {penalty!r}. Leave out solver, or name "
            "PrimalDual, ThreeOperator or AugmentedLagrangian."
        )
    if found.solver.splits and stop != "stationarity":
        raise ValueError(f"stop={stop!r} cannot tell when {name} is done.")
    if found.solver.splits and keep_best:
        raise ValueError(f"keep_best needs feasible iterates, which {name} lacks.")
    return found


def for_many_starts(problem: Any) -> Any:
    """The problem with the solver that `multistart` gives it.

    A user's function has no columns to scale, so a gradient method would spend most of each start
    in its valleys. Where the penalty allows, the default learns them by L-BFGS.
    """
    plain = problem.options.is_default and not isinstance(problem.loss, LinearModel)
    fits = plain and takes_lbfgs(problem.penalty) and not is_complex(problem.x0)
    return replace(problem, solver=ProjectedLBFGS()) if fits else problem


def is_quadratic_program(problem: Any) -> bool:
    """Whether `minimize` takes the QP solver, in place of the trials of `problem.solver`.

    It does for a dense quadratic of moderate size under linear constraints and ℓ1 terms. Least
    squares keeps to `NPG` where the prox is cheap, since that runs on centred columns.
    """
    loss, penalty, x, options = problem.loss, problem.penalty, problem.x0, problem.options
    plain = options.test.is_checked and not (options.trace_length or options.keep_best)
    if not (options.is_default and plain and loss.has_matrix_form and is_real_vector(x)):
        return False
    terms = penalty.summands
    if len(x) > QP_COORDINATES or not all(h.is_polyhedral for h in terms):
        return False
    has_rows = not penalty.has_prox or any(isinstance(h, Polyhedron | Affine) for h in terms)
    few = sum(getattr(getattr(h, "K", x), "shape", (0,))[0] for h in terms) <= QP_ROWS
    return few and (has_rows or is_constraining(penalty) and not isinstance(loss, LinearModel))


def report_unused(why: str, **options: tuple[Any, Any]) -> None:
    """Each option is its value and its default. Released calls took any, so this only warns."""
    for name, (value, default) in options.items():
        if value != default:
            warn_caller(f"{name}={value!r} has no use {why}, and is ignored. Leave it out.")
