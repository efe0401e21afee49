"""Which kinds of local optimality a point has, and a move that would improve it."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import require_count
from jaxprox.core.tolerances import vanishing
from jaxprox.core.trees import epsilon, flatten, is_traced, unflatten
from jaxprox.engine.pose import pose
from jaxprox.engine.problem import LossLike
from jaxprox.engine.variables.working import prepare
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.programs import program
from jaxprox.runtime.reductions import max_abs
from jaxprox.subsets.flat_problem import SubsetProblem, as_subset_problem, flatten_problem, is_plain
from jaxprox.subsets.items import Items
from jaxprox.subsets.move_scores import score_moves
from jaxprox.subsets.moves import make_move
from jaxprox.subsets.refit import objective, support_residual

MAX_MOVES = 100_000  # exchanges, each of which is a refit
# The moves that are tried if their scores are modelled, and if they are exact; the refits in a
# batch; the steps of each.
_CHECKED, _CHECKED_IF_EXACT, _BATCH, _REFIT_STEPS = 2048, 32, 32, 1000

Exchange = tuple[tuple[int, ...], tuple[int, ...]]


@dataclasses.dataclass(frozen=True)
class Move:
    """An improvement. With nothing to drop or add, it refits the support.

    Attributes:
        drop: The coordinates that leave, or the groups, numbered in the order of their labels.
        add: Those that enter.
        change: The change in the objective, which is negative.
        x: The point after the move.
    """

    drop: tuple[int, ...]
    add: tuple[int, ...]
    change: float
    x: PyTree = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class Optimality:
    """Local properties of a point, from the weakest. None of them proves a global minimum.

    Attributes:
        stationary: It is stationary on its support.
        fixed_point: A proximal gradient step just under `1/L` leaves it in place.
        coordinatewise: No change of one coordinate, or group, improves it.
        psi: No exchange of up to `order` out and `order` in does, with the new ones optimised.
        fsi: None does with the whole new support optimised.
        order: The size of the exchanges.
        exhaustive: Whether every move was decided. If not, only the most promising were tried.
        move: The best improvement found, if there is one.
    """

    stationary: bool
    fixed_point: bool
    coordinatewise: bool
    psi: bool
    fsi: bool
    order: int
    exhaustive: bool
    move: Move | None


_scores = program(score_moves)
_make_move = program(make_move)
_objective = program(objective)


@program
def _values(
    problem: SubsetProblem, items: Items, v: Array, leaving: Array, optimised: Array
) -> Array:
    return jax.vmap(lambda a, b: make_move(problem, items, v, a, b, _REFIT_STEPS)[1])(
        leaving, optimised
    )


@program
def _first_order(
    given: SubsetProblem, problem: SubsetProblem, items: Items, slots: Array
) -> tuple[Array, ...]:
    """The relative gradient on the support, a short step's gain, and the rounding in `F`."""
    v, x = problem.x0, given.x0
    slopes = [max_abs(problem.loss.value_and_grad(w)[1]) for w in (v, jnp.zeros_like(v))]
    scale = jnp.nanmax(jnp.array([*slopes, max_abs(v * problem.loss.hessian_diagonal(v))]))
    residual = support_residual(problem, v, items.coordinates(slots, len(v)).ravel())
    step = 0.99 / jnp.maximum(given.loss.lipschitz(x), vanishing(v))
    gradient = flatten(given.loss.value_and_grad(x)[1])
    z = given.penalty.prox(unflatten(flatten(x) - step * gradient, x), step)
    s = flatten(z) - flatten(x)
    gain = given.penalty(x) - given.penalty(z) - jnp.sum(s * (gradient + s / (2 * step)))
    noise = 64 * epsilon(v) * jnp.nan_to_num(jnp.abs(problem.loss(jnp.zeros_like(v))), posinf=0)
    return residual / jnp.where(scale > 0, scale, 1), gain, noise


def _subsets(items: list[int], most: int) -> Iterator[tuple[int, ...]]:
    for count in range(most + 1):
        yield from itertools.combinations(items, count)


def _enumerate_exchanges(inside: list[int], outside: list[int], order: int) -> list[Exchange]:
    sizes = (sum(math.comb(len(side), k) for k in range(order + 1)) for side in (inside, outside))
    if (count := math.prod(sizes)) > MAX_MOVES:
        raise ValueError(
            f"order={order} would enumerate {count:,} exchanges, and the limit is {MAX_MOVES:,}. "
            "Use a lower order."
        )
    return list(itertools.product(_subsets(inside, order), _subsets(outside, order)))


def _best_scored(table: np.ndarray, support: list[int], most: int) -> tuple[list[Exchange], bool]:
    """The `most` best moves of a table from `score_moves`, and whether they are all of them."""
    allowed = int(np.sum(table < np.inf))
    out, into = np.unravel_index(np.argsort(table, axis=None)[: min(most, allowed)], table.shape)
    moves: list[Exchange] = [
        (tuple(support[i : i + 1]), (int(j),) if j < table.shape[1] - 1 else ())
        for i, j in zip(out, into, strict=True)
    ]
    return moves, allowed <= most


def optimality(
    loss: LossLike, penalty: Penalty, x: PyTree, *, order: int = 1, tol: float | None = None
) -> Optimality:
    """Report on a point of an `L0` or `GroupL0` problem. Not for use under `jit`.

    At `order=1` all moves are scored at once. That decides them for least squares with `L0`, with
    no ℓ1 term and no box. Otherwise the best 2,048 of each kind are tried on the true objective.
    A higher order tries every exchange, and refuses if there are more than 100,000.

    `tol` bounds the relative gradient, and `tol/100` the relative gain that counts as none. The
    default is 1e-6, or 1e-3 in float32.
    """
    given = as_subset_problem(pose(loss, penalty, x, tol=tol).problem, "optimality")
    order = require_count(order, "order")
    problem, frame = flatten_problem(
        prepare(given, centre=False)
    )  # centring would couple coordinates
    if is_traced(problem):
        raise TypeError("optimality needs concrete values. Call it outside jit, grad and vmap.")
    v, value = problem.x0, float(_objective(problem, problem.x0))
    if not math.isfinite(value):
        raise ValueError("The objective is not finite at x, which is infeasible or holds NaN.")
    tol = (1e-6 if v.dtype == np.float64 else 1e-3) if tol is None else tol
    items = Items.of(problem.penalty, len(v))
    held = np.asarray(items.active(v)) | ~np.asarray(items.counted)
    support, outside = np.flatnonzero(held).tolist(), np.flatnonzero(~held).tolist()
    width = min(items.total, -(-(len(support) + order) // 8) * 8)

    def pad_items(rows: list[Any], length: int) -> np.ndarray:
        return np.array([[*row] + [items.total] * (length - len(row)) for row in rows], np.int32)

    slots = pad_items([support], width)[0]
    residual, gain, noise = map(float, _first_order(given, problem, items, slots))
    margin = 0.01 * tol * abs(value) + noise

    def best_of(exchanges: list[Exchange], full: bool) -> Move | None:
        exchanges = exchanges + [((), ())] * (_BATCH - len(exchanges) % _BATCH)
        kept = [[*(u for u in support if full and u not in out), *into] for out, into in exchanges]
        moves = (
            pad_items([out for out, _ in exchanges], order),
            pad_items(kept, width if full else order),
        )
        batches = zip(*(np.split(part, len(part) // _BATCH) for part in moves), strict=True)
        values = np.concatenate([_values(problem, items, v, *batch) for batch in batches])
        best = int(np.argmin(values))
        if not values[best] < value - margin:
            return None
        point = _make_move(problem, items, v, moves[0][best], moves[1][best], _REFIT_STEPS)[0]
        return Move(
            *exchanges[best], float(values[best] - value), frame.outward(unflatten(point, given.x0))
        )

    counted = [u for u in support if items.counted[u]]
    everything = _enumerate_exchanges(counted, outside, order) if order > 1 else None
    partial_is_exact = isinstance(given.loss, LeastSquares) and isinstance(given.penalty, L0)
    found, exhaustive = [], True
    for full, single in ((False, True), (False, False), (True, False)):
        exchanges = everything
        if single or exchanges is None:
            table = np.array(_scores(problem, items, v, slots, full))
            if single:
                table[:-1, :-1] = np.inf
            exact = is_plain(given) if full else partial_is_exact
            exchanges, whole = _best_scored(
                table, support, _CHECKED_IF_EXACT - 1 if exact else _CHECKED
            )
            exhaustive &= whole or bool(exact)
        found.append(best_of(exchanges, full))

    holds = [residual <= tol, gain <= margin, *(move is None for move in found)]
    move = min(filter(None, found), key=lambda move: move.change, default=None)
    a, b, c, d, e = (all(holds[: i + 1]) for i in range(5))  # each class lies in the weaker ones
    return Optimality(a, b, c, d, e, order, exhaustive, move)
