"""Solves a problem at every value of a grid, and optionally for several row weightings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox._backend import is_cpu
from jaxprox._inputs import canonical
from jaxprox._programs import cold_program, program
from jaxprox._progress import shown
from jaxprox._threads import map_on_cores
from jaxprox._trees import is_traced, only_if, real_dtype, replace, select, stop_gradient, take
from jaxprox.engine.axes import Varying, start_leaves, with_lane
from jaxprox.engine.devices import solve_lanes
from jaxprox.engine.implicit import differentiable_batch
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve
from jaxprox.paths.entries import entered, gets_entries
from jaxprox.paths.followed import by_homotopy, by_newton
from jaxprox.solvers.first_order.npg import NPG

MODES = ("auto", "decreasing", "increasing", "batch")
_CHUNKS = 10  # of a progress bar


class Grid(NamedTuple):
    """The penalty's parameter that varies, and its values. From `top` up, the start solves it."""

    name: str
    values: Array
    top: Any = None


def at(problem: Problem[Any, Any], name: str, value: Any, x0: PyTree = None) -> Problem[Any, Any]:
    """The problem with one parameter of its penalty changed, and perhaps its start."""
    value = value if is_traced(value) else np.asarray(value, float)
    penalty = replace(problem.penalty, **{name: value})
    return replace(problem, penalty=penalty, x0=problem.x0 if x0 is None else x0)


def with_weights(problem: Problem, weights: Array) -> Problem:
    return replace(problem, loss=replace(problem.loss, weights=weights))


def _lanes(grid: Grid, weights: Array | None) -> Varying:
    """A lane for each value, for one weighting after another."""
    if weights is None:
        return {f"penalty.{grid.name}": grid.values}
    return {
        f"penalty.{grid.name}": jnp.tile(grid.values, len(weights)),
        "loss.weights": jnp.repeat(weights, len(grid.values), axis=0),
    }


def _for_each(
    run: Callable[[Problem], Solution],
    problem: Problem,
    weights: Array | None,
    starts: PyTree = None,
) -> Solution:
    """`run` on each weighting, side by side, with the results one after another."""

    def weighted(own: tuple[Any, PyTree]) -> Solution:
        lane = problem if weights is None else with_lane(problem, {"loss.weights": own[0]})
        return run(lane if starts is None else replace(lane, x0=own[1]))

    if weights is None:
        return weighted((None, take(starts, 0)))
    results = jax.vmap(weighted)((weights, starts))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results)


@program
def _warm(problem: Problem, grid: Grid, weights: Array | None, starts: PyTree) -> Solution:
    null = problem.x0

    def chain(problem: Problem) -> Solution:
        def link(x: PyTree, value: Array) -> tuple[PyTree, Solution]:
            x = x if grid.top is None else select(value >= grid.top, null, x)
            own = at(problem, grid.name, value, x)
            solution = solve(replace(own, x0=entered(own)) if gets_entries(own) else own)
            return solution.x, solution

        return jax.lax.scan(link, problem.x0, grid.values)[1]

    return _for_each(chain, problem, weights, starts)


_FOLLOWERS = {"homotopy": by_homotopy, "newton": by_newton}


@cold_program
def _joined(parts: list[Solution]) -> Solution:
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)


def choose_mode(problem: Problem, mode: str, mesh: Mesh | None) -> str:
    """What `"auto"` stands for. A nonconvex path depends on its starts, so it is never a batch."""
    if mode not in MODES:
        raise ValueError(f"mode must be one of {MODES}, but is {mode!r}.")
    if mesh is not None and mode not in ("auto", "batch"):
        raise ValueError(f"mode={mode!r} is one solve after another, so it cannot use a mesh.")
    if mode != "auto" or mesh is not None:
        return "batch" if mode == "auto" else mode
    # On a CPU, warm starts save more iterations than wider products save time.
    return "batch" if problem.penalty.convex and not is_cpu() else "decreasing"


def sweep(
    problem: Problem[Any, Any],
    grid: Grid,
    weights: Array | None,
    mode: str,
    mesh: Mesh | None,
    progress: bool,
) -> Solution:
    """The solutions in the grid's order, for one weighting after another.

    `mode` is one of `MODES`, or `"homotopy"` or `"newton"`. A call with `weights` must be eager.
    """
    grid = grid._replace(values=grid.values.astype(real_dtype(problem.x0)))
    frozen = stop_gradient((problem, grid, weights))
    progress = progress and not is_traced(frozen)
    if mode in _FOLLOWERS:
        solutions = _followed(*frozen, _FOLLOWERS[mode], progress)
    else:
        solutions = _in_pieces(*frozen, mode, mesh, progress)
    if is_traced((problem, grid, weights)):
        return differentiable_batch(problem, _lanes(grid, weights), solutions)
    return solutions


@cold_program
def _where_failed(first: Solution, second: Solution) -> Solution:
    return jax.vmap(lambda old, new: select(old.converged, old, new))(first, second)


def _followed(
    problem: Problem[Any, Any],
    grid: Grid,
    weights: Array | None,
    follow: Callable[..., Solution],
    progress: bool,
) -> Solution:
    """The points of a followed path if all pass the test, and otherwise NPG's from them."""

    def alone(own: Problem) -> Solution:
        found = follow(own, grid.values)
        if follow is by_newton or is_traced(found) or not np.any(np.asarray(found.status)):
            return found
        return _where_failed(found, by_newton(own, grid.values))

    if weights is None:
        checked = alone(problem)
    elif is_cpu():  # each has its own tables, so a batch would overflow the cache
        checked = _joined(
            map_on_cores(alone, [with_weights(problem, w) for w in weights], progress)
        )
    else:
        checked = _for_each(lambda own: follow(own, grid.values), problem, weights)

    def finish() -> Solution:
        own = replace(problem, solver=canonical(NPG()))
        lanes = _lanes(grid, weights) | start_leaves(checked.x)
        return _where_failed(checked, solve_lanes(own, lanes, None, None))

    if is_traced(checked):
        return only_if(~jnp.all(checked.converged), finish, checked)
    return finish() if np.any(np.asarray(checked.status)) else checked


def _in_pieces(
    problem: Problem,
    grid: Grid,
    weights: Array | None,
    mode: str,
    mesh: Mesh | None,
    progress: bool,
) -> Solution:
    """From one end of the grid to the other: in one piece, or in several for a progress bar."""
    count, rows = len(grid.values), 1 if weights is None else len(weights)
    order = jnp.argsort(grid.values, descending=(mode != "increasing") == (grid.name == "lam"))
    starts = jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *a.shape)), problem.x0)
    length, parts = -(-count // _CHUNKS) if progress else count, []
    for first in shown(range(0, count, length), progress):
        places = order[np.minimum(first + np.arange(length), count - 1)]
        part = grid._replace(values=grid.values[places])
        if mode == "batch":
            parts.append(solve_lanes(problem, _lanes(part, weights), None, mesh))
        else:
            parts.append(_warm(problem, part, weights, starts))
        if progress:
            starts = jax.block_until_ready(take(parts[-1].x, slice(length - 1, None, length)))
    return _in_order(parts, order, rows)


@cold_program
def _in_order(parts: list[Solution], order: Array, rows: int) -> Solution:
    def join(*pieces: Array) -> Array:
        joined = jnp.concatenate([a.reshape(rows, -1, *a.shape[1:]) for a in pieces], axis=1)
        return joined[:, jnp.argsort(order)].reshape(-1, *joined.shape[2:])

    return jax.tree.map(join, *parts)
