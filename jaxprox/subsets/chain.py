"""The one program that makes moves: walks at a few values of λ or the size, each from the last.

A single search, a path and the folds of a cross-validation all call it, so it is compiled once.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.random import hashed, uniform
from jaxprox.core.status import Status
from jaxprox.core.trees import flatten, max_abs, only_if, ratio, replace, scatter, select, unflatten
from jaxprox.engine.iteration.stopping import Stationarity, gradient_unit
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import Working, restored
from jaxprox.losses.added import Linear
from jaxprox.runtime.programs import program
from jaxprox.solvers.base import Stats
from jaxprox.subsets.capacity import Capacity, held_items
from jaxprox.subsets.flat_problem import PlainProblem, SubsetProblem, as_vector, is_framed
from jaxprox.subsets.items import Items
from jaxprox.subsets.moves import improves, make_moves
from jaxprox.subsets.tabu import tabu_walk

_SHORTENED_COLUMNS = 256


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


def shortened(problem: Any) -> Any:
    """A least-squares problem, with a square matrix if that makes its moves quicker."""
    few = len(problem.x0) <= _SHORTENED_COLUMNS
    return replace(problem, loss=problem.loss.shortened()) if few else problem


def _shaken(items: Items, v: Array, seed: Array) -> tuple[Array, Array]:
    """`v` less some items, and sizes that put as many others in their place."""
    sizes = items.sizes(v)
    leaves = (uniform(seed, sizes.shape) < 0.5) & items.counted
    shift = (uniform(hashed(seed, -2)) * items.total).astype(jnp.int32)
    others = jnp.where(leaves, sizes, 0)[(jnp.arange(items.total) + shift) % items.total]
    cleared = scatter(v, jnp.where(leaves[:, None], items.members, len(v)), 0)
    return cleared, jnp.maximum(jnp.where(leaves, 0, sizes), others)


def walked(
    problem: SubsetProblem, v: Array, effort: Effort, seed: Any, form: Form, tilt: Any
) -> Array:
    items, squares = Items.of(problem.penalty, len(v)), cast(PlainProblem, problem)

    def walk(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        own, v = hashed(seed, number), best[0]
        v, sizes = select(number > 0, _shaken(items, v, own), (v, items.sizes(v)))
        slots = items.slots(sizes, form.capacity.now)

        def exact() -> tuple[Array, Array]:
            return tabu_walk(squares, v, slots, own, effort.patience, tilt)

        def checked() -> tuple[Array, Array]:
            return make_moves(problem, v, slots, effort.tries)

        if form.plain is None:
            plain = jnp.all(squares.penalty.l1 == 0)
            found = only_if(~plain, checked, only_if(plain, exact, best))
        else:
            found = exact() if form.plain else checked()
        return select(improves(found[1], best[1]), found, best)

    never = jnp.full((), jnp.inf, v.dtype)
    return jax.lax.fori_loop(jnp.int32(0), effort.restarts + 1, walk, (v, never))[0]


def _judged(problem: SubsetProblem, v: Array) -> Solution:
    """Converged if it is stationary on its support. The caller's solver settles any doubt."""
    loss, penalty, test = problem.loss, problem.penalty, problem.options.test
    smooth, gradient = loss.value_and_grad(v)
    value, one = smooth + penalty(v), jnp.ones_like(smooth)
    residual, sound = jnp.inf * one, jnp.array(False)
    if is_framed(problem) and isinstance(test, Stationarity):
        least = max_abs(v - penalty.local_prox(v - gradient, one, v))
        residual = ratio(least, test.size_for_data(loss, v))
        size = gradient_unit(loss, penalty, v, value) + 1e-4 * test.size_for_data(loss, v)
        sound = (residual <= problem.options.tol) & (least <= 10 * problem.options.tol * size)
    status = jnp.where(sound & jnp.isfinite(value), 0, Status.stalled.value).astype(jnp.int32)
    return Solution(v, value, status, residual, jnp.int32(0), one, Stats())


@program
def chain(given: SubsetProblem, form: Form, task: Task) -> tuple[Solution, Array]:
    """The solution of each link, and the items that it holds, or −1 if it was not made."""
    own, frame = Working.of(given)
    own = shortened(own) if form.plain else own

    tilt = None if task.tilt is None else frame.pulled(task.tilt)
    if tilt is not None and not form.plain:
        own, form = replace(own, loss=own.loss + Linear(tilt)), form._replace(plain=False)

    def link(i: Array, v: Array) -> tuple[Solution, Array]:
        value = jax.tree.map(lambda values: values[i], task.values)
        problem = as_vector(replace(own, penalty=replace(own.penalty, **{form.name: value})))
        v = walked(problem, v, task.effort, hashed(task.seed, task.stream), form, tilt)
        return _judged(problem, v), held_items(problem, v)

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
    solutions = jax.vmap(lambda s: restored(frame, replace(s, x=unflatten(s.x, own.x0))))(solutions)
    full = jnp.where(form.capacity.is_full(held), Status.capacity_full.value, solutions.status)
    return replace(solutions, status=full), held
