"""An ℓ0 problem under several row weights, and its solutions at some values of a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxprox.core.inputs import canonical
from jaxprox.core.trees import size, take
from jaxprox.engine.batching.varying import Varying, lane_count, vary, with_lane
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.losses.padding import row_count
from jaxprox.paths.methods import Moves, PathMethod, solve_from_entry
from jaxprox.runtime.lanes import Job, join_trees, on_host, over_lanes, repeat_tree, swap_axes
from jaxprox.subsets.chain import Effort
from jaxprox.subsets.flat_problem import as_subset_problem
from jaxprox.subsets.walks import LINKS, NO_LIMIT, QUICK, Walks

_MAX_SUPPORT = 160  # items, at which a move's tables outgrow the cache
_PATIENCE = 8  # points past the best, after which a path of our own choosing may end
HOPELESS = 1.25  # if its error is this many times the best


class Stops(NamedTuple):
    """Points of a path, along the first axis. `take` gives one, and `stacked` joins some.

    Attributes:
        values: Of λ, or of the size.
        solutions: A lane for each fit: on all the data, and then on each fold.
        errors: On each held-out set. A plain path has none.
    """

    values: Any
    solutions: Solution
    errors: np.ndarray

    @property
    def error(self) -> Any:
        """The mean over the held-out sets, or infinity."""
        if not self.errors.shape[-1]:
            return np.full(self.errors.shape[:-1], np.inf)
        return np.nan_to_num(self.errors.mean(axis=-1), nan=np.inf)

    @property
    def best(self) -> int:
        return int(np.argmin(self.error))

    def is_above(self, factor: float) -> np.ndarray:
        """Whether each error is more than `factor` times the lowest, which may be negative."""
        lowest = self.error.min()
        return self.error > lowest + (factor - 1) * abs(lowest)

    @property
    def is_past_its_best(self) -> bool:
        return len(self.values) > self.best + _PATIENCE and self.is_above(HOPELESS)[-1]


def _solve_lane(problem: Problem, leaves: Varying) -> Solution:
    return solve_from_entry(with_lane(problem, leaves))


class Fits(NamedTuple):
    """A problem for each of `lanes`, or with none the problem alone, and how to solve them.

    Attributes:
        name: The penalty's parameter that the grid varies.
        held_out: Gives a row of errors for each held-out set, from points by fit and by value.
    """

    problem: Problem
    name: str
    method: PathMethod
    lanes: Varying
    mesh: Mesh | None = None
    effort: Effort = QUICK
    wide: bool = False
    held_out: Callable[[PyTree], np.ndarray] | None = None

    @property
    def number(self) -> int:
        return lane_count(self.lanes) if self.lanes else 1

    @property
    def starts(self) -> PyTree:
        return repeat_tree(on_host(self.problem.x0), self.number)

    @property
    def largest_support(self) -> int:
        """The items at which a path of our own choosing ends."""
        problem, penalty = self.problem, self.problem.penalty
        bound = getattr(penalty, "max_nonzero", getattr(penalty, "max_groups", None))
        rows = row_count(problem.loss) or size(problem.x0)
        return min(_MAX_SUPPORT, max(1, rows // 2)) if bound is None else int(bound)

    def problem_of(self, fit: int) -> Problem:
        return with_lane(self.problem, take(self.lanes, fit))

    def walks(self, seed: Any = None) -> Walks:
        problem = as_subset_problem(self.problem, "effort")
        return Walks.of(problem, self.name, seed, mesh=self.mesh, wide=self.wide)

    def _score(self, values: Any, solutions: Solution) -> Stops:
        """`solutions` has an axis of values, and then one of fits."""
        count = len(values)
        if self.held_out is None:
            return Stops(values, solutions, np.zeros((count, 0)))
        padded = np.arange(-(-count // LINKS) * LINKS).clip(max=count - 1)  # to share a program
        errors = self.held_out(swap_axes(take(solutions.x, padded)))
        return Stops(values, solutions, errors.T[:count])

    def walk(self, values: Any, starts: PyTree, most: int = NO_LIMIT) -> Stops:
        """Moves at each value in turn. They end after the first where a fit holds `most` items."""
        table = repeat_tree(values, self.number)
        solutions, held = self.walks().along(self.lanes, table, starts, self.effort, most)
        made = len(values) if most == NO_LIMIT else np.all(held >= 0, axis=0).sum()
        return self._score(values[:made], take(swap_axes(solutions), np.s_[:made]))

    def run(self, job: Job, shared: Any, values: np.ndarray, starts: PyTree, **how: Any) -> Stops:
        """`job(shared, leaves)` for each value and fit at once. `starts` has those two axes."""
        own = np.repeat(canonical(values), self.number)
        xs = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), starts)
        lanes = join_trees([self.lanes] * len(values)) | vary(penalty={self.name: own}, x0=xs)
        found = over_lanes(job, shared, lanes, self.mesh, **how)
        by_value = jax.tree.map(lambda a: a.reshape(-1, self.number, *a.shape[1:]), found)
        return self._score(values, by_value)

    def visit(self, value: float, last: Stops | None) -> Stops:
        """The one stop at `value`, from the solutions of the `last`, or else from the start."""
        values, starts = np.array([value], float), self.starts if last is None else last.solutions.x
        if isinstance(self.method, Moves):
            return take(self.walk(values, starts), 0)
        return take(self.run(_solve_lane, self.problem, values, take(starts, None)), 0)
