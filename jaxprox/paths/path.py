"""Solutions over a grid of λ, or of support sizes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox.core.component import fields_of, require_count
from jaxprox.core.inputs import as_numeric, canonical
from jaxprox.core.trees import is_complex, is_staging, is_traced, replace, select
from jaxprox.engine.batching.devices import as_lane_mesh
from jaxprox.engine.pose import MAX_STEPS, pose
from jaxprox.engine.problem import LossLike, Problem
from jaxprox.engine.report import report, report_unused
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import prepare
from jaxprox.paths.l0_fits import Fits
from jaxprox.paths.l0_paths import l0_paths
from jaxprox.paths.lam_max import top_of_path
from jaxprox.paths.methods import Grid, Moves, sweep
from jaxprox.paths.route import (
    LONGEST_GRID,
    NUM,
    RATIO,
    check_grid_options,
    follows_supports,
    route_path,
)
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.lanes import as_jax, on_host
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import cold_program
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Solver


class Path(Solution):
    """A `Solution` with a lane for each value of a grid: `lams`, or else `sizes`."""

    lams: Array | None = None
    sizes: Array | None = None

    @classmethod
    def of(cls, solutions: Solution, grid: Grid) -> "Path":
        fields = fields_of(solutions) | {"lams" if grid.name == "lam" else "sizes": grid.values}
        return as_jax(cls(**fields))

    @property
    def nonzeros(self) -> Array:
        """The number of nonzero coordinates at each point."""
        leaves = [a.reshape(*self.value.shape, -1) for a in jax.tree.leaves(on_host(self.x))]
        return jax.device_put(sum((a != 0).sum(axis=-1) for a in leaves))

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.value) != 1:
            return super().__repr__()
        name, grid = ("lam", self.lams) if self.sizes is None else ("size", self.sizes)
        ends, counts = np.asarray(grid)[[0, -1]], np.asarray(self.nonzeros)[[0, -1]]
        return (
            f"Path({len(self.value)} points, {self.converged.sum()} converged; {name} from "
            f"{ends[0]:.4g} to {ends[1]:.4g}, nonzeros from {counts[0]} to {counts[1]})"
        )


def read_grid(penalty: Any, lams: Any, sizes: Any) -> Grid | None:
    """The grid that the user gave, checked."""
    if lams is not None and sizes is not None:
        raise ValueError("Give lams or sizes, not both.")
    label, values = ("lams", lams) if sizes is None else ("sizes", sizes)
    names = ["lam"] if sizes is None else ["max_nonzero", "max_groups"]
    name = next((name for name in names if hasattr(penalty, name)), None)
    if name is None:
        raise TypeError(f"{type(penalty).__name__} has no parameter {names[0]} for a path to vary.")
    if values is None:
        return None
    values = as_numeric(values, label)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{label} must be a non-empty 1-D grid, but has shape {values.shape}.")
    if not is_traced(values):
        host = np.asarray(values)
        if is_complex(host) or not np.all((host >= 0) & (host < np.inf)):
            raise ValueError(f"{label} must be finite and non-negative, but holds {host.min()}.")
        if sizes is not None and np.any(host % 1):
            raise ValueError("sizes must be whole numbers.")
    return Grid(name, canonical(on_host(values)))


def pose_for_grid(loss: Any, penalty: Any, x0: Any, grid: Grid | None, **options: Any) -> Problem:
    """The problem with the grid's least value, which is the likeliest to break a condition."""
    name, least = "lam", np.ones(())
    if grid is not None:
        name = grid.name
        least = grid.values[0] if is_traced(grid) else np.asarray(np.min(grid.values), float)
    return pose(loss, replace(penalty, **{name: least}), x0, **options).problem


@cold_program
def _from_the_top(top: Array, shares: Any, null: PyTree, x0: PyTree, convex: bool) -> Any:
    top = jnp.where(top > 0, top, 1)
    x0 = jax.lax.stop_gradient(select(convex | (max_abs(x0) == 0), null, x0))
    return Grid("lam", top * shares.astype(top.dtype), top), x0


def on_own_grid(problem: Problem, num: int, ratio: float) -> tuple[Problem, Grid]:
    """A geometric grid down from `lam_max`, and the problem started at the solution there."""
    (top, null), shares = top_of_path(problem), np.geomspace(1, ratio, num)
    grid, x0 = _from_the_top(top, shares, null, problem.x0, problem.penalty.convex)
    return replace(problem, x0=x0), grid


@on_any_mesh
def path(
    loss: LossLike,
    penalty: Penalty,
    lams: Any = None,
    x0: PyTree | None = None,
    solver: Solver | None = None,
    *,
    sizes: Any = None,
    num: int = NUM,
    ratio: float = RATIO,
    mode: str = "auto",
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = MAX_STEPS,
    mesh: Mesh | None = None,
    progress: bool = False,
    warn: bool = True,
) -> Path:
    """Solve at each of `lams`, which replace the penalty's `lam`. Results are in their order.

    Args:
        lams: The default is `num` values from `lam_max` down to `ratio` times it. For `L0` and
            `GroupL0` it is up to `num` values, as in `cross_validate`, until the support has half
            as many items as there are rows, or 160. That needs an eager call.
        sizes: In place of `lams`, values for `max_nonzero` or `max_groups`.
        mode: `"decreasing"` starts each solve from the last, from the sparsest end, and
            `"increasing"` from the other. `"batch"` solves all at once from `x0`. `"relay"` does
            so in short runs, between which each λ takes the best point of any: few passes, for a
            nonconvex path on an accelerator. `"auto"` follows the problem, as the manual lists.
        mesh: Splits a batch over devices. A nonconvex path stays one solve after another.
        progress: Whether an eager call shows a bar. It then works in pieces, which Ctrl-C stops.

    The other arguments are those of `minimize`.
    """
    grid, num = read_grid(penalty, lams, sizes), require_count(num, "num", LONGEST_GRID)
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps}
    problem = prepare(pose_for_grid(loss, penalty, x0, grid, **options))
    method = route_path(problem, mode, mesh := as_lane_mesh(mesh, loss))
    by_moves, is_l0 = isinstance(method, Moves), follows_supports(problem, method)
    check_grid_options(is_l0, grid, num, ratio)
    if by_moves and not is_traced(max_steps):
        report_unused("in the moves of an ℓ0 path", max_steps=(max_steps, MAX_STEPS))
    if is_l0 and grid is None and (is_traced(problem) or is_staging()):
        raise ValueError("An ℓ0 grid depends on the solutions. Under jit or vmap, give lams.")
    if by_moves or is_l0 and grid is None:
        fits = Fits(problem, grid.name if grid else "lam", method, {})
        ((found, solutions, _),) = l0_paths([fits], grid, num, progress)
        grid, solutions = grid or found, solutions[0]
    else:
        problem, grid = (problem, grid) if grid else on_own_grid(problem, num, ratio)
        solutions = sweep(method, problem, grid, mesh, progress)
    solutions = method.attach(problem, grid.lanes, solutions)
    return report(Path.of(solutions, grid), problem, {}, method.name(problem), warn)
