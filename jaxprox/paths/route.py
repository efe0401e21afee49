"""Which method follows a path, for `path`, `cross_validate` and `select`.

A convex problem has one answer, so there the device and the mesh may pick the quickest way to it.
For a nonconvex one they have no say.
"""

from jax.sharding import Mesh

from jaxprox.core.trees import is_complex
from jaxprox.engine.problem import Problem
from jaxprox.engine.report import report_unused
from jaxprox.paths import lasso_homotopy
from jaxprox.paths.entries import has_entries
from jaxprox.paths.methods import Batch, Grid, Homotopy, Moves, NewtonPath, PathMethod, Relay
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.profile import profile
from jaxprox.solvers.newton.solver import ActiveSetNewton, is_for_newton
from jaxprox.subsets.flat_problem import Counting

MODES = ("auto", "decreasing", "increasing", "batch", "relay")
# The last two are the defaults of `num` and `ratio`, which are glmnet's on a wide table.
LONGEST_GRID, NUM, RATIO = 10**5, 100, 0.01


def route_path(problem: Problem, mode: str, mesh: Mesh | None) -> PathMethod:
    """The method for the user's `mode`. It raises if that is unknown, or cannot use the mesh."""
    if mode not in MODES:
        raise ValueError(f"mode must be one of {MODES}, but is {mode!r}.")
    if mesh is not None and mode not in ("auto", "batch"):
        raise ValueError(f"mode={mode!r} is one solve after another, so it cannot use a mesh.")
    penalty, options = problem.penalty, problem.options
    if mode not in ("auto", "decreasing"):
        return {"increasing": PathMethod, "batch": Batch, "relay": Relay}[mode](mode)
    counted = not getattr(getattr(penalty, "groups", None), "padded", False)
    if options.is_default and has_entries(problem) and counted and not is_complex(problem.x0):
        return Moves()
    ours, at_once = options.is_default and mode == "auto", penalty.convex and mode == "auto"
    if at_once and mesh is not None:
        return Batch("batch")
    at_once &= not profile().cheap_loops  # on a CPU, warm starts save more than wide products do
    if options.test.certifies:
        if ours and lasso_homotopy.applies(problem):
            return Homotopy()
        fits = is_for_newton(problem.loss, penalty, problem.x0) and not isinstance(penalty, L0)
        if fits and (isinstance(problem.solver, ActiveSetNewton) or ours and not at_once):
            return NewtonPath()
    return Batch("batch") if at_once else PathMethod()


def follows_supports(problem: Problem, method: PathMethod) -> bool:
    """Whether a grid of our own is that of `l0_paths`, and not a share of `lam_max`."""
    return isinstance(problem.penalty, Counting) and method.is_stepwise


def check_grid_options(is_l0: bool, given: Grid | None, num: int, ratio: float) -> None:
    if not 0 < ratio < 1:
        raise ValueError(f"ratio must be between 0 and 1, but is {ratio}.")
    if given is not None:
        report_unused("beside a grid that you give", num=(num, NUM), ratio=(ratio, RATIO))
    elif is_l0:
        report_unused("in an ℓ0 grid, which ends by the size of the support", ratio=(ratio, RATIO))
