"""Chooses the full-refit search that fits a problem, and the capacity that it runs at."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxprox._component import require_count
from jaxprox._programs import cold_program, program
from jaxprox._trees import is_traced, only_if, replace, select, size
from jaxprox.engine.problem import Problem
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.penalties.l0 import L0
from jaxprox.subsets.counted_units import Units, unit_count
from jaxprox.subsets.flat_problem import PlainProblem, SubsetProblem
from jaxprox.subsets.moves import descend
from jaxprox.subsets.refit import objective
from jaxprox.subsets.tabu import tabu_walk

_FIRST_CAPACITY, _TRACED_CAPACITY = 32, 128  # in coordinates
_CHECKED_BATCHES = 4


def is_plain(problem: Problem) -> bool | None:
    """Whether the problem is least squares with `L0` and no ℓ1 term or box. `None` is unknown."""
    loss, penalty = problem.loss, problem.penalty
    if not (isinstance(loss, LeastSquares) and isinstance(penalty, L0) and has_columns(loss)):
        return False
    if penalty.lower is not None or penalty.upper is not None or problem.x0.ndim != 1:
        return False
    if is_traced(penalty.l1):
        return None
    return not any(map(np.any, jax.device_get(jax.tree.leaves(penalty.l1))))


class Capacity(NamedTuple):
    """How many units a search can hold, and how many it could ever need."""

    now: int
    limit: int
    grows: bool

    @classmethod
    def of(cls, problem: SubsetProblem, given: int | None, traced: bool) -> "Capacity":
        given = None if given is None else require_count(given, "capacity")
        penalty = problem.penalty
        limit = unit_count(penalty, size(problem.x0))
        most = penalty.max_nonzero if isinstance(penalty, L0) else penalty.max_groups
        width = size(problem.x0) // limit
        first = max(8, (_TRACED_CAPACITY if traced else _FIRST_CAPACITY) // width)
        if most is not None and not is_traced((most, penalty.weights)):
            weights = jax.device_get(jax.tree.leaves(penalty.weights))
            if sum(w.size for w in weights) in (0, limit):
                needed = int(np.max(most)) + sum(int(np.sum(w == 0)) for w in weights) + 1
                limit = min(limit, -(-needed // 16) * 16)  # nearby sizes share a program
                first = limit if traced else first
        return cls(min(limit, int(given or first)), limit, not traced and given is None)

    def is_full(self, held: Any) -> Any:
        return (held >= self.now) & (self.now < self.limit)

    def fitting(self, held: Any) -> "Capacity":
        """A capacity with room to move around `held` units, if this one may grow."""
        now = self.now
        while self.grows and now < self.limit and int(held) + 2 + now // 16 > now:
            now = min(self.limit, 2 * now if now < 128 else now * 3 // 2)
        return self._replace(now=now)


@cold_program
def held_units(problem: SubsetProblem, v: Array) -> Array:
    units = Units.of(problem.penalty, len(v))
    return jnp.sum(units.active(v) | ~units.counted)


@program
def _polish(
    problem: SubsetProblem, v: Array, key: Array, patience: Array, capacity: int, plain: bool | None
) -> tuple[Array, Array]:
    squares = cast(PlainProblem, problem)

    def walk() -> Array:
        return tabu_walk(squares, v, key, patience, capacity)

    def check() -> Array:
        return descend(problem, v, capacity, _CHECKED_BATCHES)

    if plain is None:
        exact = jnp.all(squares.penalty.l1 == 0)
        found = only_if(~exact, check, only_if(exact, walk, v))
    else:
        found = walk() if plain else check()
    new, old = objective(problem, found), objective(problem, v)
    return select(new <= old, (found, new), (v, old))


def polish(
    problem: SubsetProblem,
    v: Array,
    key: PRNGKeyArray,
    patience: Any,
    capacity: Capacity,
    plain: bool | None,
) -> tuple[Array, Array, Capacity]:
    """A point no worse than `v`, its value, and the capacity, grown if it had to be and may."""
    problem, patience = replace(problem, solver=None, options=None), np.int32(patience)
    while True:
        v, value = _polish(problem, v, key, patience, capacity.now, plain)
        grown = capacity.fitting(held_units(problem, v)) if capacity.grows else capacity
        if grown == capacity:
            return v, value, capacity
        capacity = grown
