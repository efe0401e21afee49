"""A path by Newton steps, which carries its inverse Hessian from λ to λ.

Each λ starts on the line through the last two solutions. The path goes in legs of a few λ on one
working set. One matrix product then checks them all against the other columns, and the next leg
starts at the first that fails. Once the support nearly fills the working set the path stops, and
an eager call goes on with a larger one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.trees import gather, is_traced, replace, scatter, select
from jaxprox.engine.iteration.confirm import gradient_unit
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Problem
from jaxprox.losses.restricted import Restricted, Submatrix, is_dense, stays_sparse
from jaxprox.runtime.programs import program
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.newton.descent import descend
from jaxprox.solvers.newton.kinks import Kinks, kinks_of
from jaxprox.solvers.newton.solver import CAPACITY
from jaxprox.solvers.newton.system import Memory, System
from jaxprox.solvers.newton.working_set import choose_working_set

_FULL = 0.85  # the share of the capacity that the support may take
_MANY_ROWS = 2**14  # from here on, shorter products repay one more program
_LEG, _FALL = 8, 0.65  # a leg has at most so many λ, and none below this share of its first
_PASSES, _NEWTON_STEPS = 12, 100  # at one λ; what is then unsolved is left to the caller


class Trail(NamedTuple):
    """The path so far, from its largest λ."""

    reached: Any
    x: Any
    xs: Any
    records: Any  # for each λ: the value, the least subgradient, steps, products, `gradient_unit`

    @classmethod
    def start(cls, x0: Array, count: int) -> "Trail":
        blank = np.zeros((count, len(x0)), x0.dtype)
        return cls(np.int32(0), x0, blank, np.full((count, 5), np.inf, x0.dtype))


class _Next(NamedTuple):
    """Where the next leg starts."""

    x: Array
    gradient: Array
    value: Array
    length: Array
    spent: Array  # on its first λ by the legs that failed there: steps, products and passes


class _Leg(NamedTuple):
    """The solves on one working set so far. Points hold only its coordinates."""

    done: Array
    x: Array  # where the next solve starts
    last: Array
    memory: Memory
    value: Array
    xs: Array  # these have a row for each λ
    slopes: Array
    targets: Array
    records: Array


def _target(problem: Problem, value: Array, size: Array) -> Array:
    """The subgradient at which the caller's test will hold."""
    tol, test = problem.options.tol, problem.options.test
    share = 0.9 if isinstance(test, Stationarity) else 3e-3
    return (
        share
        * jnp.asarray(tol, size.dtype)
        * jnp.minimum(size, 5 * jnp.sqrt(problem.loss.size_of(value)))
    )


def _at(kinks: Kinks, lam: Array) -> Kinks:
    return replace(kinks, flat=replace(kinks.flat, lam=lam))


def _has_room(x: Array, capacity: int, p: int) -> Array:
    return (capacity == p) | (jnp.sum(x != 0) <= _FULL * capacity)


def _solve_leg(
    problem: Problem[Any, Any], lams: Array, trail: Trail, start: _Next, index: Array, size: Array
) -> _Leg:
    """The solutions at the next values, with the coordinates `index` alone."""
    loss, p, kinks = problem.loss, len(start.x), kinks_of(problem.penalty, start.x).on_table(index)
    system = System.of(Restricted(loss, Submatrix.of(loss.operator, index)), kinks)
    limit, rows = jnp.minimum(_NEWTON_STEPS, problem.options.max_steps), _LEG * (len(index) < p)

    def solve(leg: _Leg) -> _Leg:
        i, j, target = trail.reached + leg.done, leg.done, _target(problem, leg.value, size)
        own, spent = _at(kinks, lams[i]), start.spent[:2] * (j == 0)
        found = descend(system._replace(kinks=own), leg.memory, leg.x, target, limit - spent[0])
        spent += jnp.stack([found.steps, found.products])
        x, unit = found.x, gradient_unit(loss, own.value, found.x, found.value, found.image)
        record = jnp.stack([found.value, found.residual, *spent.astype(x.dtype), unit])
        if own.flat.convex:
            share = (lams[i + 1] - lams[i]) / (lams[i] - lams[i - 1])
            share = jnp.where((i > 0) & (share >= 0) & (share < 3), share, 0)
            x = own.extrapolated(x, share * (x - leg.last))
        slopes = leg.slopes.at[j].set(loss.slopes(found.image)) if rows else leg.slopes
        logs = (
            leg.xs.at[j].set(found.x),
            slopes,
            leg.targets.at[j].set(target),
            leg.records.at[j].set(record),
        )
        return _Leg(j + 1, x, found.x, found.memory, found.value, *logs)

    def blank(*shape: int) -> Array:
        return jnp.zeros(shape, start.x.dtype)

    most = rows or len(lams)
    logs = blank(most, len(index)), blank(rows, *loss.target.shape), blank(most), blank(most, 5)
    points = gather(start.x, index), gather(trail.x, index)
    return jax.lax.while_loop(
        lambda leg: (leg.done < start.length) & ((leg.done == 0) | _has_room(leg.x, len(index), p)),
        solve,
        _Leg(jnp.int32(0), *points, system.blank(), start.value, *logs),
    )


def _extend_trail(trail: Trail, xs: Array, records: Array, count: Array) -> Trail:
    """With the first `count` of these points. The others are written too, but not reached."""
    rows = trail.reached + jnp.arange(len(xs), dtype=jnp.int32)
    logs = trail.xs.at[rows].set(xs, mode="drop"), trail.records.at[rows].set(records, mode="drop")
    return Trail(trail.reached + count, jnp.where(count > 0, xs[count - 1], trail.x), *logs)


@program
def _follow_with_capacity(
    problem: Problem[Any, Any], lams: Array, trail: Trail, capacity: int
) -> Trail:
    """`trail`, taken on through `lams` until they end or the support fills `capacity`."""
    loss, kinks, p = problem.loss, kinks_of(problem.penalty, problem.x0), len(problem.x0)
    A, test, places = loss.operator, problem.options.test, jnp.arange(_LEG, dtype=jnp.int32)
    size = (test if isinstance(test, Stationarity) else Stationarity()).size_for_data(loss, trail.x)
    value, gradient = loss.value_and_grad(trail.x)
    first = _Next(trail.x, gradient, value, jnp.int32(_LEG), jnp.zeros(3, jnp.int32))
    if capacity == p:
        first = first._replace(length=len(lams) - trail.reached)
        leg = _solve_leg(problem, lams, trail, first, jnp.arange(p, dtype=jnp.int32), size)
        return _extend_trail(trail, leg.xs, leg.records, leg.done)

    def one_leg(carry: tuple[Trail, _Next]) -> tuple[Trail, _Next]:
        """Choose a working set, solve a few λ on it, and test those points on all the columns.

        The points before the first failure are kept. The next leg starts from the failed point, and
        is no longer than the part that held. After a leg with no failure the length doubles.
        """
        trail, start = carry
        own = lams.at[trail.reached + places].get(mode="fill", fill_value=-1)
        length = jnp.minimum(start.length, jnp.sum(own >= _FALL * own[0], dtype=jnp.int32))
        ahead = _at(kinks, own[length - 1])
        face = ahead.face(start.x, start.gradient, 1.0)
        index = choose_working_set(A, ahead, face, start.x, start.gradient, capacity)
        leg = _solve_leg(problem, lams, trail, start._replace(length=length), index, size)

        xs = jax.vmap(lambda x: scatter(jnp.zeros_like(start.x), index, x))(leg.xs)
        gradients = jax.vmap(A.adjoint, (-1, None), -1)(jnp.moveaxis(leg.slopes, 0, -1), start.x).T
        residuals = jax.vmap(lambda lam, x, g: max_abs(_at(kinks, lam).face(x, g, 1.0).slope))(
            own, xs, gradients
        )
        passes = 1 + start.spent[2] * (places == 0)
        missed = residuals > jnp.maximum(leg.targets, 2 * leg.records[:, 1])
        limit = jnp.minimum(_NEWTON_STEPS, problem.options.max_steps)
        missed &= (places < leg.done) & (passes < _PASSES) & (leg.records[:, 2] < limit)

        fails, j = jnp.any(missed), jnp.argmax(missed).astype(jnp.int32)
        spent = jnp.append(leg.records[j, 2:4].astype(jnp.int32), passes[j])
        again = _Next(xs[j], gradients[j], leg.records[j, 0], jnp.maximum(j, 1), spent)
        last = scatter(jnp.zeros_like(start.x), index, leg.x), gradients[leg.done - 1], leg.value
        onward = _Next(*last, jnp.minimum(2 * start.length, _LEG), 0 * spent)
        records, count = leg.records.at[:, 1].set(residuals), jnp.where(fails, j, leg.done)
        return _extend_trail(trail, xs, records, count), select(fails, again, onward)

    return jax.lax.while_loop(
        lambda c: (c[0].reached < len(lams)) & _has_room(c[1].x, capacity, p),
        one_leg,
        (trail, first),
    )[0]


def _capacities(loss: Any, p: int) -> list[int]:
    """The sizes of working set to try, each of which compiles a program."""
    if stays_sparse(loss.operator, 2 * CAPACITY):  # only its vectors cost more as it grows
        return [size for size in (CAPACITY << i for i in (3, 5, 7)) if 2 * size <= p] + [p]
    if not is_dense(loss.operator):
        return [size for size in (CAPACITY, 3 * CAPACITY) if 4 * size < p] + [p]
    first = CAPACITY // (4 if loss.target.size >= _MANY_ROWS else 2 if p > CAPACITY else 1)
    return [size for size in (first << i for i in range(p.bit_length())) if 1.3 * size <= p] + [p]


def newton_points(problem: Problem[Any, Any], lams: Array, capacity: int | None) -> Trail:
    """For a problem in its working variables, and falling `lams`. Some may be left unsolved."""
    p, trail = len(problem.x0), Trail.start(problem.x0, len(lams))
    if capacity is not None or is_traced((problem, lams)):
        return _follow_with_capacity(problem, lams, trail, min(capacity or CAPACITY, p))
    for size in _capacities(problem.loss, p):
        if (trail := _follow_with_capacity(problem, lams, trail, size)).reached == len(lams):
            break
    return trail
