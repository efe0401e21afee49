"""Makes moves on the true objective, for any loss, and for coordinates or groups."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox._trees import epsilon, scatter, select
from jaxprox.subsets.counted_units import Units
from jaxprox.subsets.flat_problem import SubsetProblem
from jaxprox.subsets.move_scores import score_moves
from jaxprox.subsets.refit import objective, refit

AT_ONCE = 8  # moves that are checked as one batch
_REFIT_STEPS = 100


def improves(new: Array, old: Array) -> Array:
    """Whether `new` is below `old` by more than a sum's rounding error."""
    return new < old - 64 * epsilon(old) * jnp.abs(jnp.where(jnp.isfinite(old), old, 0))


def moved(
    problem: SubsetProblem, units: Units, v: Array, leaving: Array, optimised: Array, max_steps: int
) -> tuple[Array, Array]:
    """The point and its value once the units `leaving` are zero and those `optimised` are refit."""
    cleared = scatter(v, units.coordinates(leaving, len(v)), 0)
    point = refit(problem, cleared, units.coordinates(optimised, len(v)).ravel(), max_steps)
    return point, objective(problem, point)


def ranked_moves(
    problem: SubsetProblem, units: Units, v: Array, slots: Array, full: bool, count: int
) -> tuple[Array, Array, Array]:
    """The `count` best-scored moves: their scores, the units leaving, and those to optimise.

    A forbidden move scores infinity, and is replaced by one that leaves the support alone.
    """
    table = score_moves(problem, units, v, slots, full)
    scores, order = jax.lax.top_k(-table.ravel(), min(count, table.size))
    out, into = jnp.divmod(jnp.where(scores > -jnp.inf, order, table.size - 1), units.total + 1)
    leaving = jnp.append(slots, units.total)[out, None]
    staying = jnp.where(slots[None] == leaving, units.total, slots[None])
    return -scores, leaving, jnp.column_stack([staying, into]) if full else into[:, None]


def improving_move(
    problem: SubsetProblem, v: Array, value: Array, capacity: int, full: bool, batches: int
) -> tuple[Array, Array]:
    """A better point and its value, from the first batch of moves that holds one; else `v`."""
    units = Units.of(problem.penalty, len(v))
    slots = units.slots(v, capacity)
    scores, *moves = ranked_moves(problem, units, v, slots, full, AT_ONCE * batches)

    def check(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows = jnp.minimum(carry[0] + jnp.arange(AT_ONCE), len(scores) - 1)
        points, values = jax.vmap(lambda a, b: moved(problem, units, v, a, b, _REFIT_STEPS))(
            *(part[rows] for part in moves)
        )
        best = jnp.argmin(values)
        found = select(improves(values[best], value), (points[best], values[best]), (v, value))
        return carry[0] + AT_ONCE, *found

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < jnp.maximum(jnp.sum(scores < jnp.inf), 1)) & (carry[2] == value)

    return jax.lax.while_loop(goes_on, check, (jnp.array(0), v, value))[1:]


def descend(problem: SubsetProblem, v: Array, capacity: int, batches: int) -> Array:
    """Make full-refit moves from `v` until none of the best-scored ones improves."""
    units = Units.of(problem.penalty, len(v))
    slots = units.slots(v, capacity)
    leaving = scatter(jnp.arange(units.total), slots, units.total)
    v, value = moved(problem, units, v, leaving, slots, _REFIT_STEPS)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        v, value, _, count = carry
        return *improving_move(problem, v, value, capacity, True, batches), value, count + 1

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return (carry[3] == 0) | (carry[1] < carry[2]) & (carry[3] < 20 * capacity)

    start: tuple[Array, ...] = (v, value, value, jnp.array(0))
    return jax.lax.while_loop(goes_on, step, start)[0]
