"""The one program that makes moves: walks at a few values of λ or the size, each from the last.

A single search, a path and the folds of a cross-validation all call it, so it is compiled once.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.random import mix_seed, uniform
from jaxprox.core.status import Status
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import flatten, only_if, ratio, replace, scatter, select, unflatten
from jaxprox.engine.iteration.confirm import confirm_fit, gradient_unit
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import Working, restore_solution
from jaxprox.losses.quadratic import LinearCost
from jaxprox.runtime.programs import long_program
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Stats
from jaxprox.subsets.flat_problem import PlainProblem, SubsetProblem, as_vector, is_framed
from jaxprox.subsets.items import Capacity, Items, held_items
from jaxprox.subsets.moves import Walked, improves, make_moves
from jaxprox.subsets.tabu import tabu_walk

_SHORTENED_COLUMNS = 256  # up to here, a QR factorisation costs less than a few walks save by it


class Effort(NamedTuple):
    """How hard each link of a chain is searched."""

    patience: Any  # moves without a record, for exact moves
    tries: Any  # moves that fail in a row, for the others
    restarts: Any = 0  # more walks, each from the best support with about half of it replaced


class Task(NamedTuple):
    values: PyTree  # of the parameter, a link at a time
    start: PyTree
    count: Any  # of the links to make
    most: Any  # the chain also ends after a link that holds this many items
    effort: Effort
    seed: Any
    stream: Any  # tells lanes with one seed apart
    tilt: Any = None  # a linear term, for a smoothed gradient


class Form(NamedTuple):
    """What is compiled in."""

    name: str  # of the parameter
    capacity: Capacity
    plain: bool | None


def shorten_table(problem: Any) -> Any:
    """A least-squares problem, with a square matrix if that makes its moves quicker."""
    few = len(problem.x0) <= _SHORTENED_COLUMNS
    return replace(problem, loss=problem.loss.shortened()) if few else problem


def _shake_support(items: Items, v: Array, seed: Array) -> tuple[Array, Array]:
    """`v` less some items, and sizes that put as many others in their place."""
    sizes = items.sizes(v)
    leaves = (uniform(seed, sizes.shape) < 0.5) & items.counted
    shift = (uniform(mix_seed(seed, -2)) * items.total).astype(jnp.int32)
    others = jnp.where(leaves, sizes, 0)[(jnp.arange(items.total) + shift) % items.total]
    cleared = scatter(v, jnp.where(leaves[:, None], items.members, len(v)), 0)
    return cleared, jnp.maximum(jnp.where(leaves, 0, sizes), others)


def best_of_walks(
    problem: SubsetProblem, v: Array, effort: Effort, seed: Any, form: Form, tilt: Any
) -> Walked:
    """A walk from `v`, and one from a shaken support for each restart. All their moves count."""
    items, squares = Items.of(problem.penalty, len(v)), cast(PlainProblem, problem)

    def walk(number: Array, best: Walked) -> Walked:
        own, v = mix_seed(seed, number), best.v
        v, sizes = select(number > 0, _shake_support(items, v, own), (v, items.sizes(v)))
        slots = items.slots(sizes, form.capacity.now)

        def exact() -> Walked:
            return tabu_walk(squares, v, slots, own, effort.patience, tilt)

        def walk_by_checked_moves() -> Walked:
            return make_moves(problem, v, slots, effort.tries)

        if form.plain is None:
            plain = jnp.all(squares.penalty.l1 == 0)
            found = only_if(~plain, walk_by_checked_moves, only_if(plain, exact, best))
        else:
            found = exact() if form.plain else walk_by_checked_moves()
        kept = select(improves(found.value, best.value), found, best)
        return kept._replace(moves=best.moves + found.moves)

    start = Walked(v, jnp.full((), jnp.inf, v.dtype), jnp.int32(0))
    return jax.lax.fori_loop(jnp.int32(0), effort.restarts + 1, walk, start)


def _confirm_support(problem: SubsetProblem, v: Array) -> Solution:
    """`v`, measured on its own support. Only a refit on scaled columns was by Newton's method."""
    loss, penalty, test = problem.loss, problem.penalty, problem.options.test
    smooth, gradient = loss.value_and_grad(v)
    value, unknown = smooth + penalty(v), jnp.full_like(smooth, jnp.inf)
    if not (is_framed(problem) and isinstance(test, Stationarity)):
        return confirm_fit(problem, v, value, unknown, unknown, unknown)
    least = max_abs(v - penalty.local_prox(v - gradient, jnp.ones_like(smooth), v))
    size = test.size_for_data(loss, v)
    # At an exact fit `F` is no size, and the gradient is the rounding of that at zero.
    unit = gradient_unit(loss, penalty, v, value) + half_digits(v) / 4 * size
    return confirm_fit(problem, v, value, ratio(least, size), least, unit)


@long_program
def walk_along_values(given: SubsetProblem, form: Form, task: Task) -> tuple[Solution, Array]:
    """Walks at each value in turn. Returns the solutions and the items that each holds.

    A chain stops once a support reaches `most`, or fills a capacity that can grow. Later values
    hold −1 items.
    """
    own, frame = Working.of(given)
    own = shorten_table(own) if form.plain else own

    tilt = None if task.tilt is None else frame.pulled(task.tilt)
    if tilt is not None and not form.plain:
        own, form = replace(own, loss=own.loss + LinearCost(tilt)), form._replace(plain=False)

    def link(i: Array, v: Array) -> tuple[Solution, Array]:
        value = jax.tree.map(lambda values: values[i], task.values)
        problem = as_vector(replace(own, penalty=replace(own.penalty, **{form.name: value})))
        v, _, moves = best_of_walks(
            problem, v, task.effort, mix_seed(task.seed, task.stream), form, tilt
        )
        return replace(_confirm_support(problem, v), steps=moves), held_items(problem, v)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        i, v, _, kept = carry
        found = link(i, v)
        return i + 1, found[0].x, found[1], jax.tree.map(lambda a, b: a.at[i].set(b), kept, found)

    def goes_on(carry: tuple[Any, ...]) -> Array:
        outgrown = form.capacity.is_full(carry[2]) & form.capacity.grows
        return (carry[0] < task.count) & (carry[2] < task.most) & ~outgrown

    v, links = flatten(frame.start(task.start)), len(jax.tree.leaves(task.values)[0])
    real, whole = jnp.zeros(links, v.dtype), jnp.zeros(links, jnp.int32)
    blank = Solution(
        jnp.zeros((links, len(v)), v.dtype), real, whole, real, whole, real, Stats(*[whole] * 3)
    )
    start = (jnp.int32(0), v, jnp.int32(-1), (blank, whole - 1))
    solutions, held = jax.lax.while_loop(goes_on, advance, start)[-1]
    solutions = jax.vmap(lambda s: restore_solution(frame, replace(s, x=unflatten(s.x, own.x0))))(
        solutions
    )
    full = jnp.where(form.capacity.is_full(held), Status.capacity_full.value, solutions.status)
    return replace(solutions, status=full), held
