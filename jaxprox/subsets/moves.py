"""Makes moves on the true objective, for any loss, and for coordinates or groups."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import epsilon, only_if, scatter, select
from jaxprox.subsets.flat_problem import SubsetProblem
from jaxprox.subsets.items import Items
from jaxprox.subsets.move_scores import score_moves
from jaxprox.subsets.refit import refit

REFIT_STEPS = 100  # of NPG after Newton's method, which has left it little to do


def improves(new: Array, old: Array) -> Array:
    """Whether `new` is below `old` by more than a sum's rounding error."""
    return new < old - 64 * epsilon(old) * jnp.abs(jnp.where(jnp.isfinite(old), old, 0))


def make_move(
    problem: SubsetProblem,
    items: Items,
    v: Array,
    leaving: Array,
    optimised: Array,
    max_steps: int,
    wanted: Any = None,
) -> tuple[Array, Array]:
    """The point and its value once the items `leaving` are zero and those `optimised` are refit."""
    cleared = scatter(v, items.coordinates(leaving, len(v)), 0)
    return refit(problem, cleared, items.coordinates(optimised, len(v)).ravel(), max_steps, wanted)


class Walked(NamedTuple):
    """The best point of a walk, its value, and how many moves the walk made."""

    v: Array
    value: Array
    moves: Array


class _Moving(NamedTuple):
    v: Array
    value: Array
    slots: Array
    scores: Array  # as `score_moves` gives them, with infinity for a move that has failed
    failures: Array  # since the last move
    moves: Array


def make_moves(
    problem: SubsetProblem, v: Array, slots: Array, tries: Any, full: bool = True, most: Any = None
) -> Walked:
    """Improving moves, until the `tries` best-scored ones all fail, or `most` have been made.

    It begins with the items `slots` of `v`. With `full`, each move refits the whole support.
    """
    items, k = Items.of(problem.penalty, len(v)), len(slots)
    most = 20 * k if most is None else most

    def attempt(now: _Moving) -> _Moving:
        out, into = jnp.divmod(jnp.argmin(now.scores).astype(jnp.int32), items.total + 1)
        leaving = now.slots.at[out[None]].get(mode="fill", fill_value=items.total)
        optimised = into[None]
        if full:  # the one that enters takes the place of the one that leaves, or an empty one
            place = jnp.where(out < k, out, jnp.argmax(now.slots))
            optimised = jnp.where((jnp.arange(k) == place) & (now.moves >= 0), into, now.slots)
        wanted = None
        if full:
            held = scatter(jnp.zeros(items.total, bool), optimised, True)
            wanted = jnp.where(
                now.value < jnp.inf, now.value - problem.penalty.budget.value(held, True), jnp.inf
            )
        found = make_move(problem, items, now.v, leaving, optimised, REFIT_STEPS, wanted)
        better = improves(found[1], now.value) | (now.moves < 0)
        v, value = select(better, found, (now.v, now.value))

        def score_anew() -> tuple[Array, Array]:
            slots = items.slots(items.sizes(v), k)
            return slots, score_moves(problem, items, v, slots, full)

        table = only_if(better, score_anew, (now.slots, now.scores.at[out, into].set(jnp.inf)))
        return _Moving(v, value, *table, jnp.where(better, 0, now.failures + 1), now.moves + better)

    def goes_on(now: _Moving) -> Array:
        return (now.failures < tries) & (now.moves < most) & (jnp.min(now.scores) < jnp.inf)

    held = items.coordinates(slots, len(v))
    v = jnp.where(scatter(jnp.zeros(len(v), bool), held, True), v, 0)
    stay = jnp.full((k + 1, items.total + 1), jnp.inf, v.dtype).at[-1, -1].set(0)
    start = _Moving(v, stay[0, 0], slots, stay, jnp.int32(0), jnp.int32(-1))
    last = jax.lax.while_loop(goes_on, attempt, start)
    return Walked(last.v, last.value, jnp.maximum(last.moves, 0))
