"""Solves a problem at every value of a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox.core.inputs import canonical
from jaxprox.core.trees import is_traced, only_if, real_dtype, replace, select, stop_gradient, take
from jaxprox.engine.batching.axes import start_leaves
from jaxprox.engine.batching.devices import solve_lanes
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve
from jaxprox.paths.entries import entered, gets_entries
from jaxprox.paths.followed import by_homotopy, by_newton
from jaxprox.runtime.lanes import joined, on_host
from jaxprox.runtime.programs import cold_program, program
from jaxprox.runtime.progress import shown
from jaxprox.solvers.first_order.npg import NPG

_CHUNKS = 10  # of a progress bar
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


def at(problem: Problem[Any, Any], name: str, value: Any, x0: PyTree = None) -> Problem[Any, Any]:
    """The problem with one parameter of its penalty changed, and perhaps its start."""
    value = value if is_traced(value) else np.asarray(value, float)
    penalty = replace(problem.penalty, **{name: value})
    return replace(problem, penalty=penalty, x0=problem.x0 if x0 is None else x0)


@program
def _warm(problem: Problem, grid: Grid, start: PyTree) -> Solution:
    def link(x: PyTree, value: Array) -> tuple[PyTree, Solution]:
        x = x if grid.top is None else select(value >= grid.top, problem.x0, x)
        own = at(problem, grid.name, value, x)
        solution = solve(replace(own, x0=entered(own)) if gets_entries(own) else own)
        return solution.x, solution

    return jax.lax.scan(link, start, grid.values)[1]


@program
def _relayed(problem: Problem, grid: Grid) -> Solution:
    """A batch in place of warm starts. Between short runs, each lane takes the best point."""
    lanes = {f"penalty.{grid.name}": grid.values}

    def relay(number: Array, solutions: Solution) -> Solution:
        limit = problem.options.max_steps
        limit = jnp.where(number < _RELAYS, jnp.minimum(limit, _RELAY_STEPS), limit)
        smooth = jax.vmap(problem.loss.__call__)(solutions.x)

        def best(value: Array) -> PyTree:
            values = smooth + jax.vmap(at(problem, grid.name, value).penalty.__call__)(solutions.x)
            x = take(solutions.x, jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values)))
            return x if grid.top is None else select(value >= grid.top, problem.x0, x)

        own = replace(problem, options=replace(problem.options, max_steps=limit))
        return solve(own, lanes | start_leaves(jax.lax.map(best, grid.values, batch_size=16)))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: solve(problem, lanes)))
    first = replace(blank, x=jax.tree.map(lambda a, x: a + x[None], blank.x, problem.x0))
    return jax.lax.fori_loop(0, _RELAYS + 1, relay, first)


@cold_program
def _where_failed(first: Solution, second: Solution) -> Solution:
    return jax.vmap(lambda old, new: select(old.converged, old, new))(first, second)


def _followed(problem: Problem[Any, Any], grid: Grid, exact: bool) -> Solution:
    """The exact path or Newton's. The points that fail their test go to the next method."""

    def mended(found: Solution, again: Callable[[], Solution]) -> Solution:
        if is_traced(found):
            return only_if(~jnp.all(found.converged), lambda: _where_failed(found, again()), found)
        return _where_failed(found, again()) if np.any(np.asarray(found.status)) else found

    found = (by_homotopy if exact else by_newton)(problem, grid.values)
    if exact and not is_traced(found):
        found = mended(found, lambda: by_newton(problem, grid.values))
    lanes = {f"penalty.{grid.name}": grid.values} | start_leaves(found.x)
    return mended(found, lambda: solve(replace(problem, solver=canonical(NPG())), lanes))


def sweep(
    problem: Problem[Any, Any], grid: Grid, mode: str, mesh: Mesh | None, progress: bool
) -> Solution:
    """The solutions in the grid's order, with no derivatives. `mode` is from `route_path`."""
    problem, grid = stop_gradient((problem, grid))
    grid = grid._replace(values=on_host(grid.values).astype(real_dtype(problem.x0)))
    progress = progress and not is_traced((problem, grid))
    if mode in ("homotopy", "newton", "relay"):
        for _ in shown(range(1), progress):
            found = (
                _relayed(problem, grid)
                if mode == "relay"
                else _followed(problem, grid, mode == "homotopy")
            )
        return found
    xp: Any = jnp if is_traced(grid) else np
    count, start = len(grid.values), problem.x0
    order = xp.argsort(grid.values * (grid.falls if mode == "increasing" else -grid.falls))
    length, parts = -(-count // _CHUNKS) if progress else count, []
    for first in shown(range(0, count, length), progress):
        part = grid._replace(
            values=grid.values[order[np.minimum(first + np.arange(length), count - 1)]]
        )
        if mode == "batch":
            found = solve_lanes(problem, {f"penalty.{grid.name}": part.values}, None, mesh)
        else:
            found = _warm(problem, part, start)
        parts.append(on_host(found))
        start = take(parts[-1].x, -1)
    return take(joined(parts), xp.argsort(order))
