"""Validates an ℓ0 model: a quick path first, then the full search where it matters."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxprox._progress import shown
from jaxprox._trees import is_complex, real_dtype
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.paths.l0_grid import Stop, Walker
from jaxprox.paths.lam_max import top_of_path
from jaxprox.paths.over_grid import Grid, at
from jaxprox.paths.path import by_moves, by_solver, stacked
from jaxprox.subsets.best_subset import search
from jaxprox.validation.folds import Folds, in_fold

_PATIENCE = 12  # points past the best, after which a path of our own choosing may end
_HOPELESS = 1.25  # if its error is this many times the best


class SubsetPath:
    """The path of each fold, on one shared grid. `problems[0]` is on all the data."""

    def __init__(self, problem: Problem, folds: Folds, grid: Grid | None, moves: bool) -> None:
        self.problems = [in_fold(problem, folds.loss(problem.loss, i)) for i in range(folds.fits)]
        self.folds, self.grid, self.moves = folds, grid, moves
        self.name = "lam" if grid is None else grid.name
        self.stops: list[Stop] = []

    def _stop(self, value: float, solutions: list[Solution]) -> Stop:
        xs = stacked([solution.x for solution in solutions])
        return Stop(value, solutions, self.folds.errors(xs)[:, 0])

    def _solved(
        self, value: float, last: Stop | None, solve: Callable[[Problem], Solution]
    ) -> list[Solution]:
        return [
            solve(at(problem, self.name, value, last and last.solutions[i].x))
            for i, problem in enumerate(self.problems)
        ]

    def _visit(self, value: float, last: Stop | None) -> Stop:
        return self._stop(value, self._solved(value, last, by_moves if self.moves else by_solver))

    @property
    def _best(self) -> int:
        return int(np.argmin([stop.error for stop in self.stops]))

    def _is_hopeless(self, stop: Stop) -> bool:
        lowest = self.stops[self._best].error
        return stop.error - lowest > (_HOPELESS - 1) * abs(lowest)

    def trace(self, strategy: str, num: int, progress: bool) -> None:
        """Fill `stops`, from the sparsest."""
        if self.grid is None:
            full = self.problems[0]
            top = float(top_of_path(at(full, "lam", 1.0))[0])
            walker = Walker(full, self._visit, top, self.moves, num)
            for stop in shown(walker.stops(strategy), progress):
                self.stops.append(stop)
                past = len(self.stops) > self._best + _PATIENCE and strategy == "decreasing"
                if past and self._is_hopeless(stop):
                    break
        else:
            falling = (self.name == "lam") == (strategy == "decreasing")
            for value in shown(sorted(set(self.grid.values.tolist()), reverse=falling), progress):
                self.stops.append(self._visit(value, self.stops[-1] if self.stops else None))
        self.stops.sort(key=lambda stop: -stop.lam if self.name == "lam" else stop.lam)

    def _offer(self, index: int, solutions: list[Solution]) -> bool:
        """Keep each solution whose training objective is lower. Returns whether any was."""
        old = self.stops[index]
        lower = [
            float(new.value) < float(was.value) - 1e-6 * abs(float(was.value))
            for new, was in zip(solutions, old.solutions, strict=True)
        ]
        kept = [
            new if low else was
            for low, new, was in zip(lower, solutions, old.solutions, strict=True)
        ]
        self.stops[index] = self._stop(old.lam, kept)
        return any(lower)

    def deepen(self, key: Array, effort: int, mesh: Mesh | None, progress: bool) -> None:
        """Search at the best λ and at half of it, and let each result seed its neighbours.

        A better search finds more true columns, which moves the best λ down.
        """
        if is_complex(self.problems[0].x0):
            return
        best = self._best
        values = np.array([stop.lam for stop in self.stops])
        denser = values[best] * (0.5 if self.name == "lam" else 1.25)
        for anchor in shown(sorted({best, int(np.argmin(abs(values - denser)))}), progress):
            stop = self.stops[anchor]
            self._offer(
                anchor, self._solved(stop.lam, stop, lambda p: search(p, key, effort, None, mesh))
            )
            for side in (range(anchor - 1, -1, -1), range(anchor + 1, len(values))):
                for index in side:
                    seed = self.stops[index - side.step]
                    improved = self._offer(index, self._solved(values[index], seed, by_moves))
                    if not improved or self._is_hopeless(self.stops[index]):
                        break

    def refine(self) -> None:
        """At the best λ, solve from the start too, and keep whichever validates better."""
        best = self._best
        fresh = self._visit(self.stops[best].lam, None)
        self.stops[best] = min(self.stops[best], fresh, key=lambda stop: stop.error)

    def results(self) -> tuple[Grid, Solution, np.ndarray]:
        """The grid, the solutions in its order for one problem after another, and the errors."""
        by_value = {stop.lam: stop for stop in self.stops}
        values = list(by_value) if self.grid is None else self.grid.values.tolist()
        grid = self.grid or Grid("lam", jnp.array(values, real_dtype(self.problems[0].x0)))
        stops = [by_value[value] for value in values]
        solved = stacked([stop.solutions[i] for i in range(self.folds.fits) for stop in stops])
        return grid, solved, np.transpose([stop.errors for stop in stops])
