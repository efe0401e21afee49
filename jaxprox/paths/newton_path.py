"""A path by Newton steps, which carries its working set and its inverse Hessian from λ to λ.

Each λ starts on the line through the last two solutions. The working set is chosen anew only when
a coordinate outside it wants to move. Once the support nearly fills it the path stops, and an eager
call goes on with a larger one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.trees import gather, is_traced, max_abs, only_if, replace, scatter
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Problem
from jaxprox.runtime.programs import program
from jaxprox.solvers.newton.descent import descend
from jaxprox.solvers.newton.kinks import kinks_of
from jaxprox.solvers.newton.solver import CAPACITY
from jaxprox.solvers.newton.system import System
from jaxprox.solvers.newton.working_set import choose, is_dense, sparse_capacities, table_of

_FULL = 0.85  # the share of the capacity that the support may take
_MANY_ROWS = 2**14  # from here on, shorter products repay one more program
_PASSES, _NEWTON_STEPS = 12, 100  # at one λ; what is then unsolved is left to the caller


class Trail(NamedTuple):
    """The path so far, from its largest λ."""

    reached: Any
    x: Any
    previous: Any
    xs: Any
    records: Any  # for each λ: the value, the least subgradient, the steps and the products

    @classmethod
    def start(cls, x0: Array, count: int) -> "Trail":
        blank = np.zeros((count, len(x0)), x0.dtype)
        return cls(np.int32(0), x0, x0, blank, np.full((count, 4), np.inf, x0.dtype))


def _target(problem: Problem, value: Array, size: Array) -> Array:
    """The subgradient at which the caller's test will hold."""
    tol, test = problem.options.tol, problem.options.test
    share = 0.9 if isinstance(test, Stationarity) else 3e-3
    return (
        share
        * jnp.asarray(tol, size.dtype)
        * jnp.minimum(size, 5 * jnp.sqrt(problem.loss.size_of(value)))
    )


@program
def _followed(problem: Problem[Any, Any], lams: Array, trail: Trail, capacity: int) -> Trail:
    loss, kinks, p = problem.loss, kinks_of(problem.penalty, problem.x0), len(problem.x0)
    A, test = loss.operator, problem.options.test
    size = (test if isinstance(test, Stationarity) else Stationarity()).size_for_data(loss, trail.x)
    limit = jnp.minimum(_NEWTON_STEPS, problem.options.max_steps)

    def one_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        """Solve on the working set, and go on to the next λ if no other coordinate would move."""
        trail, x, gradient, index, table, memory, value, spent, outside = carry
        i, own = trail.reached, replace(kinks, flat=replace(kinks.flat, lam=lams[trail.reached]))
        if capacity < p:

            def chosen() -> tuple[Any, ...]:
                index = choose(A, own, own.face(x, gradient, 1.0), x, gradient, capacity)
                return index, table_of(A, index)

            index, table = only_if(outside, chosen, (index, table))
            memory = memory._replace(debt=jnp.where(outside, jnp.inf, memory.debt))
        system = System.of(
            table if whole is None else whole, own.on_table(index), loss.is_quadratic
        )
        target = _target(problem, value, size)
        found = descend(loss, system, memory, gather(x, index), 0, target, limit - spent[0])
        x, residual = scatter(jnp.zeros_like(x), index, found.x), found.residual
        if capacity < p:
            gradient = A.adjoint(loss.slopes(found.image), x)
            residual = max_abs(own.face(x, gradient, 1.0).slope)
        spent += jnp.stack([found.steps, found.products, 1]).astype(spent.dtype)
        outside = residual > jnp.maximum(target, 2 * found.residual)
        done = ~outside | (spent[2] >= _PASSES) | (spent[0] >= limit)

        record = jnp.stack([found.value, residual, *spent[:2].astype(x.dtype)])
        previous = jnp.where(done, trail.x, trail.previous)
        trail = Trail(
            i + done,
            jnp.where(done, x, trail.x),
            previous,
            trail.xs.at[i].set(x),
            trail.records.at[i].set(record),
        )
        if own.flat.convex:
            share = (lams[i + 1] - lams[i]) / (lams[i] - lams[i - 1])
            share = jnp.where(done & (i > 0) & (share >= 0) & (share < 3), share, 0)
            x = own.extrapolated(x, share * (x - previous))
        return trail, x, gradient, index, table, found.memory, found.value, spent * ~done, outside

    def goes_on(carry: tuple[Any, ...]) -> Array:
        trail, x = carry[:2]
        room = (capacity == p) | (jnp.sum(x != 0) <= _FULL * capacity)
        return (trail.reached < len(lams)) & room

    value, gradient = loss.value_and_grad(trail.x)
    index = jnp.arange(capacity, dtype=jnp.int32)
    whole = table_of(A, index) if capacity == p else None
    table: Any = None if whole else jax.tree.map(jnp.zeros_like, jax.eval_shape(table_of, A, index))
    memory = System.of(
        table if whole is None else whole, kinks.on_table(index), loss.is_quadratic
    ).blank()
    start = (
        trail,
        trail.x,
        gradient,
        index,
        table,
        memory,
        value,
        jnp.zeros(3, jnp.int32),
        jnp.array(True),
    )
    return jax.lax.while_loop(goes_on, one_pass, start)[0]


def newton_points(problem: Problem[Any, Any], lams: Array, capacity: int | None) -> Trail:
    """For a problem in its working variables, and falling `lams`. Some may be left unsolved."""
    p, A, trail = len(problem.x0), problem.loss.operator, Trail.start(problem.x0, len(lams))
    if capacity is not None or is_traced((problem, lams)):
        return _followed(problem, lams, trail, min(capacity or CAPACITY, p))
    if is_dense(A):
        first = CAPACITY // (
            4 if problem.loss.target.size >= _MANY_ROWS else 2 if p > CAPACITY else 1
        )
        sizes = [
            size for size in (first << i for i in range(p.bit_length())) if 1.3 * size <= p
        ] + [p]
    else:
        A, sizes = sparse_capacities(A, CAPACITY)
        problem = replace(problem, loss=replace(problem.loss, A=A))
    for size in sizes:
        if (trail := _followed(problem, lams, trail, size)).reached == len(lams):
            break
    return trail
