"""Solutions over a grid of λ, or of support sizes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox._backend import is_cpu
from jaxprox._component import require_count
from jaxprox._inputs import as_numeric
from jaxprox._programs import cold_program
from jaxprox._progress import shown
from jaxprox._trees import (
    is_complex,
    is_staging,
    is_traced,
    max_abs,
    real_dtype,
    replace,
    select,
    take,
)
from jaxprox.engine.devices import as_lane_mesh
from jaxprox.engine.minimize import solve_one
from jaxprox.engine.problem import LossLike, Problem, finalise, make_problem
from jaxprox.engine.report import reported
from jaxprox.engine.solution import Solution
from jaxprox.engine.working import prepare
from jaxprox.paths import lasso_homotopy
from jaxprox.paths.entries import entered, gets_entries
from jaxprox.paths.l0_grid import Stop, Walker
from jaxprox.paths.lam_max import top_of_path
from jaxprox.paths.over_grid import Grid, at, choose_mode, sweep
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.l0 import L0
from jaxprox.solvers.base import Solver
from jaxprox.solvers.newton.solver import ActiveSetNewton, is_for_newton
from jaxprox.subsets.best_subset import search
from jaxprox.subsets.flat_problem import Counting
from jaxprox.subsets.refit_search import is_plain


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
        return cls(**fields)

    @property
    def nonzeros(self) -> Array:
        """The number of nonzero coordinates at each point."""
        leaves = [leaf.reshape(*self.value.shape, -1) for leaf in jax.tree.leaves(self.x)]
        return jnp.count_nonzero(jnp.concatenate(leaves, axis=-1), axis=-1)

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
    return Grid(name, jnp.asarray(values))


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
    """Whether an ℓ0 path is made by moves: where they are exact, or where bounds hold NPG back."""
    penalty = problem.penalty
    limits = [getattr(penalty, name, None) for name in ("lower", "upper", "within")]
    bounded = gets_entries(problem) and any(limit is not None for limit in limits)
    fits = (
        is_plain(problem) is not False
        or bounded
        and not getattr(getattr(penalty, "groups", None), "padded", False)
    )
    return fits and not is_complex(problem.x0) and solver is None and mode in ("auto", "decreasing")


def by_moves(problem: Problem) -> Solution:
    return search(problem, jax.random.key(0), 0, None, None)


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


def stacked(solutions: list[PyTree]) -> PyTree:
    join = jnp.stack if is_traced(solutions) else lambda parts: jnp.asarray(np.stack(parts))
    return jax.tree.map(lambda *parts: join(parts), *solutions)


def _chained(problem: Problem, grid: Grid, progress: bool) -> Solution:
    """Exact moves at each value, from the sparsest, each from the last one's support."""
    order = jnp.argsort(grid.values, descending=grid.name == "lam")

    def link(x: Array, value: Array) -> tuple[Array, Solution]:
        solution = by_moves(at(problem, grid.name, value, x))
        return solution.x, solution

    if is_traced((problem, order)):
        values = grid.values[order].astype(real_dtype(problem.x0))
        return take(jax.lax.scan(link, problem.x0, values)[1], jnp.argsort(order))
    x, found = problem.x0, {}
    for index in shown(order.tolist(), progress):
        x, found[index] = link(x, grid.values[index])
    return stacked([found[index] for index in range(len(order))])


def sweep_mode(problem: Problem, solver: Solver | None, mode: str, mesh: Mesh | None) -> str:
    if mesh is None and problem.options.test.certifies:
        chosen = mode == "auto" and solver is None
        if chosen and lasso_homotopy.applies(problem):
            return "homotopy"
        named = isinstance(solver, ActiveSetNewton) and mode in ("auto", "decreasing")
        fits = is_for_newton(problem.loss, problem.penalty, problem.x0) and not isinstance(
            problem.penalty, L0
        )
        if fits and (named or chosen and is_cpu()):
            return "newton"
    return choose_mode(problem, mode, mesh)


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
            `"increasing"` from the other. `"batch"` solves all at once from `x0`. `"auto"` takes
            the batch for a convex problem on an accelerator, and otherwise `"decreasing"`. With no
            `solver`, it follows a dense Lasso path exactly, and makes an ℓ0 path by
            `best_subset`'s moves, for least squares or with bounds.
        mesh: Splits the batch over devices.
        progress: Whether an eager call shows a bar. It then works in pieces, which Ctrl-C stops.

    The other arguments are those of `minimize`.
    """
    grid, mesh, num = read_grid(penalty, lams, sizes), as_lane_mesh(mesh), require_count(num, "num")
    problem = make_grid_problem(
        loss, penalty, x0, grid, solver=solver, tol=tol, stop=stop, max_steps=max_steps
    )
    problem, chosen = prepare(problem), sweep_mode(problem, solver, mode, mesh)
    moves = mesh is None and uses_moves(problem, solver, mode)
    if grid is None and isinstance(penalty, Counting) and chosen != "batch":
        if is_traced(problem) or is_staging():
            raise ValueError("An ℓ0 grid depends on the solutions. Under jit or vmap, give lams.")

        def visit(lam: float, last: Stop | None) -> Stop:
            solution = (by_moves if moves else by_solver)(
                at(problem, "lam", lam, last and last.solutions[0].x)
            )
            return Stop(lam, [solution], np.zeros(0))

        walker = Walker(problem, visit, float(top_of_path(problem)[0]), moves, num)
        stops = list(shown(walker.stops(chosen), progress))
        grid = Grid("lam", jnp.array([one.lam for one in stops], real_dtype(problem.x0)))
        solutions = stacked([one.solutions[0] for one in stops])
    else:
        problem, grid = (problem, grid) if grid else on_own_grid(problem, num, ratio)
        if moves:
            solutions = _chained(problem, grid, progress)
        else:
            solutions = sweep(problem, grid, None, chosen, mesh, progress)
    return reported(Path.of(solutions, grid), problem.loss, warn)
