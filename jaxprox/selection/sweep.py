"""Solves a problem at every value of a grid, and optionally for several row weightings."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox._progress import shown
from jaxprox._trees import is_traced, only_if, real_dtype, replace, size, stop_gradient, take
from jaxprox.engine.axes import Varying, start_leaves, with_lane
from jaxprox.engine.devices import solve_lanes
from jaxprox.engine.implicit import differentiable_batch
from jaxprox.engine.loop import judge, solve
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.losses.operators import Dense
from jaxprox.selection import homotopy

MODES = ("auto", "decreasing", "increasing", "batch")
_BATCH_PAYS = 100_000  # entries of a dense matrix, from which products of many vectors are faster
_CHUNKS = 10  # of a progress bar


class Grid(NamedTuple):
    """The penalty's parameter that varies, and its values."""

    name: str
    values: Array


def _lanes(grid: Grid, weights: Array | None) -> Varying:
    """A lane for each value, for one weighting after another."""
    if weights is None:
        return {f"penalty.{grid.name}": grid.values}
    return {
        f"penalty.{grid.name}": jnp.tile(grid.values, len(weights)),
        "loss.weights": jnp.repeat(weights, len(grid.values), axis=0),
    }


def _for_each(
    run: Any, problem: Problem, weights: Array | None, starts: PyTree, in_turn: bool = False
) -> PyTree:
    """`run` on each weighting, side by side or `in_turn`, with the results one after another."""
    if weights is None:
        return run(replace(problem, x0=take(starts, 0)))

    def weighted(own: tuple[Array, PyTree]) -> PyTree:
        return run(replace(with_lane(problem, {"loss.weights": own[0]}), x0=own[1]))

    lanes = weights, starts
    results = jax.lax.map(weighted, lanes) if in_turn else jax.vmap(weighted)(lanes)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results)


@eqx.filter_jit
def _warm(problem: Problem, grid: Grid, weights: Array | None, starts: PyTree) -> Solution:
    def chain(problem: Problem) -> Solution:
        def link(x: PyTree, value: Array) -> tuple[PyTree, Solution]:
            solution = solve(replace(with_lane(problem, {f"penalty.{grid.name}": value}), x0=x))
            return solution.x, solution

        return jax.lax.scan(link, problem.x0, grid.values)[1]

    return _for_each(chain, problem, weights, starts)


@eqx.filter_jit
def _followed(problem: Problem, grid: Grid, weights: Array | None, starts: PyTree) -> Solution:
    def follow(problem: Problem) -> Solution:
        def check(lam: Array, x: Array) -> Solution:
            return judge(replace(with_lane(problem, {"penalty.lam": lam}), x0=x))

        return jax.vmap(check)(grid.values, homotopy.lasso_points(problem, grid.values))

    # Each fold has tables of its own, which a CPU keeps in its cache only one at a time.
    return _for_each(follow, problem, weights, starts, jax.default_backend() == "cpu")


_batch = eqx.filter_jit(solve_lanes)


def choose_mode(problem: Problem, mode: str, mesh: Mesh | None) -> str:
    """What `"auto"` stands for. A nonconvex path depends on its starts, so it is never a batch."""
    if mode not in MODES:
        raise ValueError(f"mode must be one of {MODES}, but is {mode!r}.")
    if mesh is not None and mode not in ("auto", "batch"):
        raise ValueError(f"mode={mode!r} is one solve after another, so it cannot use a mesh.")
    if mode != "auto" or mesh is not None:
        return "batch" if mode == "auto" else mode
    A = getattr(problem.loss, "_operator", None)
    wide = jax.default_backend() != "cpu" or isinstance(A, Dense) and size(A) >= _BATCH_PAYS
    return "batch" if problem.penalty.convex and wide else "decreasing"


def sweep(
    problem: Problem,
    grid: Grid,
    weights: Array | None,
    mode: str,
    mesh: Mesh | None,
    progress: bool,
) -> Solution:
    """The solutions, in the grid's order, with an axis of weightings first if there are any.

    `mode` is one of `MODES`, or `"homotopy"`.
    """
    grid = grid._replace(values=grid.values.astype(real_dtype(problem.x0)))
    frozen, values, fixed = stop_gradient((problem, grid.values, weights))
    traced, rows = is_traced((frozen, values, fixed)), 1 if weights is None else len(weights)
    sparsest_first = (mode != "increasing") == (grid.name == "lam")
    order = jnp.argsort(values, descending=sparsest_first)
    starts = jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *a.shape)), frozen.x0)

    length = (
        -(-len(values) // _CHUNKS)
        if progress and not traced and mode != "homotopy"
        else len(values)
    )
    parts = []
    for first in shown(range(0, len(values), length), progress and not traced):
        part = Grid(
            grid.name, values[order[jnp.minimum(first + jnp.arange(length), len(values) - 1)]]
        )
        if mode == "batch":
            solved = _batch(frozen, _lanes(part, fixed), None, mesh)
        elif mode == "homotopy":
            solved = _finished(frozen, _lanes(part, fixed), _followed(frozen, part, fixed, starts))
        else:
            solved = _warm(frozen, part, fixed, starts)
        parts.append(solved)
        if length < len(values):
            starts = jax.block_until_ready(take(solved.x, slice(length - 1, None, length)))
    return _in_order(problem, grid, weights, parts, order)


def _finished(problem: Problem, lanes: Varying, checked: Solution) -> Solution:
    """The checked points if all pass, and otherwise solves that start from them."""

    def finish() -> Solution:
        return _batch(problem, lanes | start_leaves(checked.x), None, None)

    passed = jnp.all(checked.converged)
    if is_traced(passed):
        return only_if(~passed, finish, checked)
    return checked if passed else finish()


@eqx.filter_jit
def _in_order(
    problem: Problem, grid: Grid, weights: Array | None, parts: list[Solution], order: Array
) -> Solution:
    rows = 1 if weights is None else len(weights)

    def join(*pieces: Array) -> Array:
        joined = jnp.concatenate([a.reshape(rows, -1, *a.shape[1:]) for a in pieces], axis=1)
        return joined[:, jnp.argsort(order)].reshape(-1, *joined.shape[2:])

    solutions = differentiable_batch(problem, _lanes(grid, weights), jax.tree.map(join, *parts))
    shape = (-1,) if weights is None else (rows, -1)
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), solutions)
