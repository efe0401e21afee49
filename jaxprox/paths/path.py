"""Solutions over a grid of λ, or of support sizes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox.core.component import require_count
from jaxprox.core.inputs import as_numeric, canonical
from jaxprox.core.trees import (
    is_complex,
    is_staging,
    is_traced,
    max_abs,
    real_dtype,
    replace,
    select,
    take,
)
from jaxprox.engine.batching.devices import as_lane_mesh
from jaxprox.engine.derivatives.implicit import differentiable_batch
from jaxprox.engine.minimize import solve_one
from jaxprox.engine.problem import LossLike, Problem, finalise, make_problem
from jaxprox.engine.report import reported
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import prepare
from jaxprox.losses.padding import padded
from jaxprox.paths.entries import entered, gets_entries
from jaxprox.paths.l0_grid import Stop, Walker, first_entry
from jaxprox.paths.lam_max import top_of_path
from jaxprox.paths.over_grid import Grid, at, choose_mode, sweep
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.lanes import joined, on_host, repeated, stacked
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import cold_program
from jaxprox.runtime.progress import shown
from jaxprox.solvers.base import Solver
from jaxprox.subsets.flat_problem import Counting, as_subset_problem
from jaxprox.subsets.walks import LINKS, Walks, finished

LONGEST_GRID = 10**5


class Path(Solution):
    """A `Solution` with a lane for each value of a grid: `lams`, or else `sizes`."""

    lams: Array | None = None
    sizes: Array | None = None

    @classmethod
    def of(cls, solutions: Solution, grid: Grid) -> "Path":
        fields = {
            field.name: getattr(solutions, field.name) for field in dataclasses.fields(Solution)
        }
        fields["lams" if grid.name == "lam" else "sizes"] = grid.values
        return cls(**jax.device_put(fields))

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


def make_grid_problem(
    loss: Any, penalty: Any, x0: Any, grid: Grid | None, **options: Any
) -> Problem:
    """The checked problem, with a stand-in for the parameter that varies."""
    problem = make_problem(loss, penalty, x0, **options)
    if grid is None:
        return finalise(at(problem, "lam", 1.0))
    least = grid.values[0] if is_traced(grid) else np.min(np.asarray(grid.values))
    return finalise(at(problem, grid.name, least))


def uses_moves(problem: Problem, solver: Solver | None, mode: str) -> bool:
    """Whether an ℓ0 path is made by moves: on stored columns, unless the user says otherwise."""
    counted = not getattr(getattr(problem.penalty, "groups", None), "padded", False)
    fits = gets_entries(problem) and counted and not is_complex(problem.x0)
    return fits and solver is None and mode in ("auto", "decreasing")


def by_solver(problem: Problem) -> Solution:
    return solve_one(replace(problem, x0=entered(problem)) if gets_entries(problem) else problem)


@cold_program
def _from_the_top(top: Array, shares: Any, null: PyTree, x0: PyTree, convex: bool) -> Any:
    top = jnp.where(top > 0, top, 1)
    x0 = jax.lax.stop_gradient(select(convex | (max_abs(x0) == 0), null, x0))
    return Grid("lam", top * shares.astype(top.dtype), top), x0


def on_own_grid(problem: Problem, num: int, ratio: float) -> tuple[Problem, Grid]:
    """A geometric grid down from `lam_max`, and the problem started at the solution there."""
    if not 0 < ratio < 1:
        raise ValueError(f"ratio must be between 0 and 1, but is {ratio}.")
    (top, null), shares = top_of_path(problem), np.geomspace(1, ratio, num)
    grid, x0 = _from_the_top(top, shares, null, problem.x0, problem.penalty.convex)
    return replace(problem, x0=x0), grid


def _by_moves(problem: Problem, grid: Grid, progress: bool = False) -> Solution:
    """Moves at each value, from the sparsest, each from the last one's support."""
    values, traced = on_host(grid.values), is_traced((problem, grid)) or is_staging()
    walks = Walks.of(as_subset_problem(at(problem, grid.name, values.max()), "path"), grid.name)
    order = (-grid.falls * values).argsort()
    values, x, parts = values[order], problem.x0, []
    length = len(values) if traced else LINKS
    for first in shown(range(0, len(values), length), progress and not traced):
        parts.append(
            take(walks.run({}, values[None, first : first + length], repeated(x, 1))[0], 0)
        )
        x = take(parts[-1].x, -1)

    def finish(value: Any, found: Solution) -> Solution:
        return finished(at(problem, grid.name, value), found)

    found = joined(parts)
    if traced:
        return take(jax.vmap(finish)(jnp.asarray(values, real_dtype(x)), found), order.argsort())
    return stacked([finish(values[i], take(found, i)) for i in order.argsort()])


def _on_l0_grid(problem: Problem, moves: bool, mode: str, num: int, progress: bool) -> Path:
    if is_traced(problem) or is_staging():
        raise ValueError("An ℓ0 grid depends on the solutions. Under jit or vmap, give lams.")

    def visit(lam: float, last: Stop | None) -> Stop:
        own = at(problem, "lam", lam, last and take(last.solutions.x, 0))
        found = _by_moves(own, Grid("lam", np.array([lam]))) if moves else stacked([by_solver(own)])
        return Stop(lam, found, np.zeros(0))

    if moves:
        top = first_entry(problem, take(visit(1e30, None).solutions.x, 0))
    else:
        top = float(top_of_path(problem)[0])
    strategy = "increasing" if mode == "increasing" else "decreasing"
    stops = list(shown(Walker(problem, visit, top, moves, num).stops(strategy), progress))
    grid = Grid("lam", np.array([stop.lam for stop in stops], real_dtype(problem.x0)))
    return Path.of(joined([stop.solutions for stop in stops]), grid)


@on_any_mesh
def path(
    loss: LossLike,
    penalty: Penalty,
    lams: Any = None,
    x0: PyTree | None = None,
    solver: Solver | None = None,
    *,
    sizes: Any = None,
    num: int = 100,
    ratio: float = 0.01,
    mode: str = "auto",
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    mesh: Mesh | None = None,
    progress: bool = False,
    warn: bool = True,
) -> Path:
    """Solve at each of `lams`, which replace the penalty's `lam`. Results are in their order.

    Args:
        lams: The default is `num` values from `lam_max` down to `ratio` times it. For `L0` and
            `GroupL0` it is up to `num` values, each chosen to change the last solution, until the
            support has half as many units as there are rows, or 160. That needs an eager call.
        sizes: In place of `lams`, values for `max_nonzero` or `max_groups`.
        mode: `"decreasing"` starts each solve from the last, from the sparsest end, and
            `"increasing"` from the other. `"batch"` solves all at once from `x0`. `"auto"` picks
            the quickest for the problem and the device, as the manual lists.
        mesh: Splits the batch over devices.
        progress: Whether an eager call shows a bar. It then works in pieces, which Ctrl-C stops.

    The other arguments are those of `minimize`.
    """
    grid, num = read_grid(penalty, lams, sizes), require_count(num, "num", LONGEST_GRID)
    given = make_grid_problem(
        loss, penalty, x0, grid, solver=solver, tol=tol, stop=stop, max_steps=max_steps
    )
    problem, mesh = prepare(replace(given, loss=padded(given.loss))), as_lane_mesh(mesh, loss)
    chosen = choose_mode(problem, solver, mode, mesh)
    moves = mesh is None and uses_moves(problem, solver, mode)
    if grid is None and isinstance(penalty, Counting) and chosen != "batch":
        return reported(_on_l0_grid(problem, moves, mode, num, progress), given.loss, warn)
    problem, grid = (problem, grid) if grid else on_own_grid(problem, num, ratio)
    if moves:
        solutions = _by_moves(problem, grid, progress)
    else:
        solutions = sweep(problem, grid, chosen, mesh, progress)
        if is_traced((problem, grid)):
            values = jnp.asarray(grid.values, real_dtype(problem.x0))
            solutions = differentiable_batch(
                problem, {f"penalty.{grid.name}": values}, jax.device_put(solutions)
            )
    return reported(Path.of(solutions, grid), given.loss, warn)
