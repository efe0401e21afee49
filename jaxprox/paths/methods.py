"""The ways to solve a problem at every value of a grid. `route.py` chooses among them."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.inputs import canonical
from jaxprox.core.trees import is_traced, real_dtype, replace, select, stop_gradient, take
from jaxprox.engine.batching.devices import Layout, solve_lanes
from jaxprox.engine.batching.varying import Varying, vary
from jaxprox.engine.method import Method
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import settle, solve
from jaxprox.paths.entries import has_entries, with_best_entry
from jaxprox.paths.followed import by_homotopy, by_newton
from jaxprox.runtime.lanes import join_trees, on_host
from jaxprox.runtime.programs import program
from jaxprox.runtime.progress import with_bar
from jaxprox.solvers.first_order.npg import NPG

_PIECES = 10  # of a progress bar
# Short runs before the last, and their steps. By then a lane's support has mostly settled.
_RELAYS, _RELAY_STEPS = 4, 50


class Grid(NamedTuple):
    """The penalty's parameter that varies, and its values. From `top` up, the start solves it."""

    name: str
    values: Any
    top: Any = None

    @property
    def falls(self) -> int:
        """1 if larger values give sparser solutions, and otherwise −1."""
        return 1 if self.name == "lam" else -1

    @property
    def lanes(self) -> Varying:
        return vary(penalty={self.name: self.values})


def at_value(problem: Problem[Any, Any], name: str, value: Any) -> Problem[Any, Any]:
    """The problem with one parameter of its penalty changed."""
    return problem.with_penalty(**{name: value if is_traced(value) else np.asarray(value, float)})


def solve_from_entry(problem: Problem) -> Solution:
    """`solve`. An ℓ0 problem first lets its best item in: NPG's first step is too short to."""
    return solve(replace(problem, x0=with_best_entry(problem)) if has_entries(problem) else problem)


@program
def _solve_in_turn(problem: Problem, grid: Grid, start: PyTree) -> Solution:
    def solve_next(x: PyTree, value: Array) -> tuple[PyTree, Solution]:
        x = x if grid.top is None else select(value >= grid.top, problem.x0, x)
        solution = solve_from_entry(replace(at_value(problem, grid.name, value), x0=x))
        return solution.x, solution

    return jax.lax.scan(solve_next, start, grid.values)[1]


@program
def _solve_in_relays(problem: Problem, grid: Grid) -> Solution:
    """Short runs of the whole batch. After each, a lane takes the point that is best at its λ."""

    def relay(number: Array, solutions: Solution) -> Solution:
        limit = problem.options.max_steps
        limit = jnp.where(number < _RELAYS, jnp.minimum(limit, _RELAY_STEPS), limit)
        smooth = jax.vmap(problem.loss.__call__)(solutions.x)

        def best(value: Array) -> PyTree:
            penalty = at_value(problem, grid.name, value).penalty
            values = smooth + jax.vmap(penalty.__call__)(solutions.x)
            x = take(solutions.x, jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values)))
            return x if grid.top is None else select(value >= grid.top, problem.x0, x)

        starts = jax.lax.map(best, grid.values, batch_size=16)
        return solve(problem.with_options(max_steps=limit), grid.lanes | vary(x0=starts))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: solve(problem, grid.lanes)))
    first = replace(blank, x=jax.tree.map(lambda a, x: a + x[None], blank.x, problem.x0))
    return jax.lax.fori_loop(0, _RELAYS + 1, relay, first)


class PathMethod(Method):
    """One solve after another, each from the last. `way` is the user's `mode` or `strategy`."""

    way: str = static(default="decreasing")
    # Whether an ℓ0 grid of our own can take each value from the last solution.
    is_stepwise: ClassVar[bool] = True

    def name(self, problem: Problem) -> str:
        return f"{super().name(problem)}, {self.way}"

    def solve_piece(self, problem: Problem, grid: Grid, start: PyTree, mesh: Any) -> Solution:
        """The solutions at some values that follow one another. `start` is the one before."""
        return _solve_in_turn(problem, grid, start)

    def follow(self, problem: Problem, grid: Grid, mesh: Mesh | None, progress: bool) -> Solution:
        """The solutions in the grid's order, with no derivatives. A bar cuts the grid in pieces."""
        count, start = len(grid.values), problem.x0
        order = (grid.values * (grid.falls if self.way == "increasing" else -grid.falls)).argsort()
        length, parts = -(-count // _PIECES) if progress else count, []
        for first in with_bar(range(0, count, length), progress):
            values = grid.values[order[np.minimum(first + np.arange(length), count - 1)]]
            piece = self.solve_piece(problem, grid._replace(values=values), start, mesh)
            parts.append(on_host(piece))
            start = take(parts[-1].x, -1)
        return take(join_trees(parts), order.argsort())


class Batch(PathMethod):
    """All the values at once, from the problem's start."""

    is_stepwise: ClassVar[bool] = False

    def solve_piece(self, problem: Problem, grid: Grid, start: PyTree, mesh: Any) -> Solution:
        return solve_lanes(problem, grid.lanes, Layout(None, mesh))


class InOnePiece(PathMethod):
    """A method that takes the whole grid in one piece."""

    is_stepwise: ClassVar[bool] = False

    def follow(self, problem: Problem, grid: Grid, mesh: Mesh | None, progress: bool) -> Solution:
        (found,) = (self.solve_piece(problem, grid, None, mesh) for _ in with_bar([0], progress))
        return found


class Relay(InOnePiece):
    """A batch whose lanes pass their points to each other, in place of warm starts."""

    def solve_piece(self, problem: Problem, grid: Grid, start: PyTree, mesh: Any) -> Solution:
        return _solve_in_relays(problem, grid)


class NewtonPath(InOnePiece):
    """Newton steps on a working set, which carry their inverse Hessian from value to value."""

    def name(self, problem: Problem) -> str:
        return "ActiveSetNewton"

    def points(self, problem: Problem, lams: Array) -> Solution:
        return by_newton(problem, lams)

    def solve_piece(self, problem: Problem, grid: Grid, start: PyTree, mesh: Any) -> Solution:
        proposed = self.points(problem, grid.values)
        return settle(replace(problem, solver=canonical(NPG())), grid.lanes, proposed)


class Homotopy(NewtonPath):
    """The exact Lasso path. If rounding has spoilt it, an eager call takes Newton's."""

    def name(self, problem: Problem) -> str:
        return "homotopy"

    def points(self, problem: Problem, lams: Array) -> Solution:
        found = by_homotopy(problem, lams)
        is_spoilt = not is_traced(found) and np.any(np.asarray(found.status))
        return by_newton(problem, lams) if is_spoilt else found


class Moves(PathMethod):
    """Full-refit moves for `L0` and `GroupL0`, which `l0_paths.py` makes."""

    def name(self, problem: Problem) -> str:
        return "moves"


def sweep(
    method: PathMethod, problem: Problem, grid: Grid, mesh: Mesh | None, progress: bool = False
) -> Solution:
    """`method.follow`, with the grid in the problem's precision."""
    problem, grid = stop_gradient((problem, grid))
    grid = grid._replace(values=on_host(grid.values).astype(real_dtype(problem.x0)))
    return method.follow(problem, grid, mesh, progress and not is_traced((problem, grid)))
