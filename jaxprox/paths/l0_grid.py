"""The values of λ0 on an ℓ0 path: where it begins and ends, and each next one for a solver.

A solver stays on its support until λ0 passes a threshold that its last solution tells. So
`Stepper` jumps to just past that, and each step changes the solution.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.trees import replace, size, take
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import as_solved
from jaxprox.losses.base import Loss
from jaxprox.losses.padding import row_count
from jaxprox.paths.entries import Entries
from jaxprox.runtime.programs import cold_program

STRATEGIES = ("decreasing", "increasing", "adaptive")
_FACTOR, RANGE = 0.9, 1e-5
_MAX_SUPPORT = 160


class Stop(NamedTuple):
    """One λ of a path. The first solution is on all the data, and any others are the folds'."""

    lam: float
    solutions: Solution
    errors: np.ndarray  # for each validation set

    @property
    def error(self) -> float:
        return (
            float(np.nan_to_num(np.mean(self.errors), nan=np.inf)) if len(self.errors) else np.inf
        )


Visit = Callable[[float, Stop | None], Stop]
"""Solves at a λ, from the solutions of another stop or else from the start."""


@cold_program
def _thresholds(problem: Problem[Loss, Any], x: Any, exact: bool) -> tuple[Array, ...]:
    """The λ at which the first item enters, the last one does, and the first leaves; the count."""
    worth, inside, outside, *_ = Entries.of(as_solved(replace(problem, x0=x)).problem, exact)
    return (
        jnp.max(jnp.where(outside, worth, 0)),
        jnp.min(jnp.where(outside, worth, jnp.inf)),
        jnp.min(jnp.where(inside, worth, jnp.inf)),
        jnp.sum(inside),
    )


def first_entry(problem: Problem, null: Any) -> float:
    """A λ at which no single item enters the null solution."""
    worth = float(_thresholds(problem, null, True)[0])
    return (worth if worth > 0 else 1.0) * (1.01 if problem.loss.is_quadratic else 2)


def largest_support(problem: Problem) -> int:
    """The items at which a path of our own choosing ends."""
    bound = getattr(problem.penalty, "max_nonzero", getattr(problem.penalty, "max_groups", None))
    rows = row_count(problem.loss) or size(problem.x0)
    return min(_MAX_SUPPORT, max(1, rows // 2)) if bound is None else int(bound)


class Stepper:
    """Follows one strategy. `visit` does the solving, and the errors steer `"adaptive"`."""

    def __init__(self, problem: Problem, visit: Visit, top: float, most: int) -> None:
        self.problem, self.visit, self.most = problem, visit, most
        self.cap = largest_support(problem)
        self.top = 1.01 * (top if top > 0 else 1.0)

    def _read(self, stop: Stop) -> list[float]:
        return list(map(float, _thresholds(self.problem, take(stop.solutions.x, 0), False)))

    def _beyond(self, stop: Stop, down: bool) -> float | None:
        """The next λ, or `None` at the end of the path."""
        enters, _, leaves, held = self._read(stop)
        if down:
            lam = _FACTOR * min(stop.lam, enters)
            return lam if lam > RANGE * self.top and held < self.cap else None
        return max(stop.lam, leaves) / _FACTOR if held and stop.lam < self.top / RANGE else None

    def _onward(self, stop: Stop, down: bool) -> Iterator[Stop]:
        yield stop
        for _ in range(self.most - 1):
            if (lam := self._beyond(stop, down)) is None:
                return
            yield (stop := self.visit(lam, stop))

    def _dense_end(self, sparse_end: Stop) -> Stop:
        lam = min(max(self._read(sparse_end)[1] / 1.01, RANGE * self.top), self.top)
        stop = self.visit(lam, None)
        while not self._read(stop)[3] and stop.lam > RANGE * self.top:
            stop = self.visit(_FACTOR * stop.lam, None)
        return stop

    def _adaptive(self, ends: list[Stop]) -> Iterator[Stop]:
        yield from ends
        down, turns = ends[0].error <= ends[1].error, 0
        stop = ends[0] if down else ends[1]
        for _ in range(self.most - 2):
            if turns == 2 or (lam := self._beyond(stop, down)) is None:
                return
            yield (ahead := self.visit(lam, stop))
            if ahead.error >= stop.error and (lam := self._beyond(stop, not down)) is not None:
                yield (behind := self.visit(lam, stop))
                if behind.error < 0.99 * ahead.error:
                    ahead, down, turns = behind, not down, turns + 1
            stop = ahead

    def stops(self, strategy: str) -> Iterator[Stop]:
        sparse_end = self.visit(self.top, None)
        if strategy == "decreasing":
            return self._onward(sparse_end, down=True)
        dense_end = self._dense_end(sparse_end)
        if strategy == "increasing":
            return self._onward(dense_end, down=False)
        return self._adaptive([sparse_end, dense_end])
