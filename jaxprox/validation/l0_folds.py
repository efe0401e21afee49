"""Validates an ℓ0 model: quick paths first, then the full search where it matters.

A *setting* is one value of the second grid. The settings, their folds and their values of λ are
the lanes of each step.
"""

from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox.core.trees import is_complex, real_dtype, take
from jaxprox.engine.batching.axes import Varying, start_leaves, with_lane
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.frame import Frame
from jaxprox.paths.l0_grid import RANGE, Stop, Walker, first_entry, largest_support
from jaxprox.paths.lam_max import top_of_path
from jaxprox.paths.over_grid import Grid, at
from jaxprox.paths.path import by_solver
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.lanes import joined, on_host, over_lanes, repeated, stacked
from jaxprox.runtime.profile import profile
from jaxprox.runtime.progress import shown
from jaxprox.subsets.best_subset import is_small, search
from jaxprox.subsets.chain import Effort
from jaxprox.subsets.flat_problem import as_subset_problem
from jaxprox.subsets.walks import LINKS, Walks, finished
from jaxprox.validation.folds import Folds

_FALL = 0.75  # from one λ to the next
_PATIENCE = 8  # points past the best, after which a path of our own choosing may end
_HOPELESS = 1.25  # if its error is this many times the best
_ANCHORS = (1, 0.5, 0.25, 0.125)  # times the quick path's best λ, which is too large
_PLAUSIBLE, _LARGE = 1.6, 0.75  # times the best error, and of the largest support of a path
_MANY = 24  # units. With room for fewer, a search at the largest supports is not worth its time.
_BRISK = Effort(8, 2)


def _solved(problem: Problem, leaves: Varying) -> Solution:
    return by_solver(with_lane(problem, leaves))


def _searched(shared: tuple[Walks, int], leaves: Varying) -> Solution:
    walks, effort = shared
    return search(walks._replace(problem=with_lane(walks.problem, leaves)), effort)


class SubsetPaths:
    """For each setting, the path of each fold on one grid. `rows[s]` has a lane for each fit."""

    def __init__(
        self,
        problem: Problem,
        folds: Folds,
        rows: list[Varying],
        grid: Grid | None,
        mesh: Mesh | None,
    ) -> None:
        self.grid, self.name = grid, "lam" if grid is None else grid.name
        self.problem = (
            problem if grid is None else at(problem, self.name, np.max(on_host(grid.values)))
        )
        self.folds, self.rows, self.mesh = folds, rows, mesh
        self.stops: list[list[Stop]] = [[] for _ in rows]
        self.starts = repeated(on_host(problem.x0), folds.fits)
        self.moves = False

    def _walks(self, seed: Any = None) -> Walks:
        return Walks.of(as_subset_problem(self.problem, "effort"), self.name, seed, mesh=self.mesh)

    def _full(self, setting: int) -> Problem:
        return with_lane(self.problem, take(self.rows[setting], 0))

    def _stops(self, values: Iterable[float], solutions: Solution) -> list[Stop]:
        """`solutions` has an axis of fits, and then one of values."""
        count = solutions.value.shape[1]
        xs = take(
            solutions.x, np.s_[:, np.minimum(np.arange(-(-count // LINKS) * LINKS), count - 1)]
        )
        errors = self.folds.errors(xs)
        return [Stop(v, take(solutions, np.s_[:, i]), errors[:, i]) for i, v in enumerate(values)]

    def _by_fit(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a.reshape(-1, self.folds.fits, *a.shape[1:]), tree)

    def _chains(self, chains: list[tuple[int, Any, Any]], most: int = 2**30) -> list[list[Stop]]:
        """The stops of each setting, values and starts, up to where a fit holds `most` units."""
        links = max(len(values) for _, values, _ in chains)
        grids = [np.pad(values, (0, links - len(values)), "edge") for _, values, _ in chains]
        rows, table, starts = joined(
            [
                (self.rows[s], repeated(g, self.folds.fits), x)
                for (s, _, x), g in zip(chains, grids, strict=True)
            ]
        )
        solutions, held = self._by_fit(self._walks().along(rows, table, starts, _BRISK, most))
        made = np.all(held >= 0, axis=1).sum(axis=1)
        return [
            self._stops(chain[1][: made[i]], take(solutions, i)) for i, chain in enumerate(chains)
        ]

    def _each(
        self, job: Any, shared: Any, points: list[tuple[int, float, Any]], **how: Any
    ) -> list[Stop]:
        """A stop for each setting, value and starts, by `job`."""
        kind = jax.dtypes.canonicalize_dtype(float)
        lanes = [
            self.rows[s]
            | {f"penalty.{self.name}": np.full(self.folds.fits, value, kind)}
            | start_leaves(x)
            for s, value, x in points
        ]
        found = self._by_fit(over_lanes(job, shared, joined(lanes), self.mesh, **how))
        return [
            self._stops([point[1]], take(found, np.s_[i, :, None]))[0]
            for i, point in enumerate(points)
        ]

    def _visits(self, points: list[tuple[int, float, Stop | None]]) -> list[Stop]:
        starts = [
            (s, value, last.solutions.x if last else self.starts) for s, value, last in points
        ]
        if not self.moves:
            return self._each(_solved, self.problem, starts)
        return [stops[0] for stops in self._chains([(s, [value], x) for s, value, x in starts])]

    def _best(self, setting: int) -> int:
        return int(np.argmin([stop.error for stop in self.stops[setting]]))

    def _is_hopeless(self, setting: int, index: int, factor: float = _HOPELESS) -> bool:
        stops = self.stops[setting]
        lowest = stops[self._best(setting)].error
        return stops[index].error - lowest > (factor - 1) * abs(lowest)

    def _is_past_its_best(self, setting: int) -> bool:
        late = len(self.stops[setting]) > self._best(setting) + _PATIENCE
        return late and self._is_hopeless(setting, -1)

    def _by_moves(self, num: int, progress: bool) -> None:
        settings, own = range(len(self.rows)), self.grid is None
        if self.grid is None:
            nulls = self._visits([(s, 1e30, None) for s in settings])
            tops = [first_entry(self._full(s), take(nulls[s].solutions.x, 0)) for s in settings]
            shares = _FALL ** np.arange(min(num, np.log(RANGE) // np.log(_FALL) + 1))
            grids, most = (
                np.outer(tops, shares),
                min(largest_support(self.problem) + 1, self._usable()),
            )
        else:
            sparsest = np.unique(-self.grid.falls * on_host(self.grid.values)) * -self.grid.falls
            grids, most = np.tile(sparsest, (len(settings), 1)), 2**30
        for first in shown(range(0, grids.shape[1], LINKS), progress):
            going = [s for s in settings if len(self.stops[s]) == first]
            going = [s for s in going if not (own and first and self._is_past_its_best(s))]
            going = [s for s in going if not first or self._held(self.stops[s][-1]) < most]
            if not going:
                break
            starts = {s: self.stops[s][-1].solutions.x if first else self.starts for s in going}
            chains = [(s, grids[s, first : first + LINKS], starts[s]) for s in going]
            for s, stops in zip(going, self._chains(chains, most), strict=True):
                self.stops[s] += stops

    def _usable(self) -> int:
        """The coordinates whose columns are not zero. A path that holds them all is at its end."""
        used = int(np.count_nonzero(np.asarray(cast(Frame, self.problem.frame).norms)))
        return used if isinstance(self.problem.penalty, L0) else 2**30

    def _held(self, stop: Stop) -> int:
        return self._walks().most_held(stop.solutions.x)

    def _by_solver(self, strategy: str, num: int, progress: bool) -> None:
        if self.grid is not None:
            falling = (self.name == "lam") == (strategy == "decreasing")
            for value in shown(sorted(set(self.grid.values.tolist()), reverse=falling), progress):
                points = [
                    (s, value, stops[-1] if stops else None) for s, stops in enumerate(self.stops)
                ]
                for stops, stop in zip(self.stops, self._visits(points), strict=True):
                    stops.append(stop)
            return
        for s, stops in enumerate(self.stops):

            def visit(lam: float, last: Stop | None, s: int = s) -> Stop:
                return self._visits([(s, lam, last)])[0]

            top = float(top_of_path(at(self._full(s), "lam", 1.0))[0])
            for stop in shown(
                Walker(self._full(s), visit, top, False, num).stops(strategy), progress
            ):
                stops.append(stop)
                if strategy == "decreasing" and self._is_past_its_best(s):
                    break

    def trace(self, moves: bool, strategy: str, num: int, progress: bool) -> None:
        """Fill `stops`, from the sparsest."""
        self.moves = moves
        if moves:
            self._by_moves(num, progress)
        else:
            self._by_solver(strategy, num, progress)
        for stops in self.stops:
            stops.sort(key=lambda stop: -stop.lam if self.name == "lam" else stop.lam)

    def _offer(self, setting: int, index: int, new: Stop) -> bool:
        """Keep each solution whose training objective is lower. Returns whether any was."""
        old = self.stops[setting][index]
        was = old.solutions.value
        lower = new.solutions.value < was - 1e-6 * abs(was)
        kept = stacked([take((new if low else old).solutions, i) for i, low in enumerate(lower)])
        errors = np.where(lower[-len(old.errors) :], new.errors, old.errors)
        self.stops[setting][index] = Stop(old.lam, kept, errors)
        return bool(lower.any())

    def _spread(self, setting: int, anchors: list[int], reach: int) -> None:
        """Let the solutions at each anchor seed their neighbours."""
        stops = self.stops[setting]
        sides = [
            (a, [i for i in range(a + d, a + d * (reach + 1), d) if 0 <= i < len(stops)])
            for a in anchors
            for d in (-1, 1)
        ]
        sides = [(a, side) for a, side in sides if side]
        chains = [
            (setting, [stops[i].lam for i in side], stops[a].solutions.x) for a, side in sides
        ]
        for (_, side), found in zip(sides, self._chains(chains) if sides else [], strict=True):
            for index, stop in zip(side, found, strict=True):
                self._offer(setting, index, stop)

    def _search(
        self, setting: int, anchors: list[int], seed: Any, effort: int, progress: bool
    ) -> list[int]:
        """Returns the anchors that it improved."""
        stops, walks = self.stops[setting], self._walks(seed)._replace(mesh=None)
        points = [(setting, stops[a].lam, stops[a].solutions.x) for a in anchors]
        walks = (
            walks.fitting(1.3 * max(self._held(stops[a]) for a in anchors))
            if self.mesh or not profile().cheap_loops
            else walks
        )
        found = self._each(
            _searched, (walks, effort), points, width=1 + walks.width // 16, progress=progress
        )
        return [a for a, stop in zip(anchors, found, strict=True) if self._offer(setting, a, stop)]

    def _anchors(self, setting: int, small: bool) -> list[int]:
        """Where to search first: from the best value down.

        If the quick path hardly beats the empty model, its best is noise. The anchors then end at
        the largest plausible support, as that is where quick moves fall furthest short.
        """
        stops, best = self.stops[setting], self._best(setting)
        values = np.array([stop.lam for stop in stops])
        shares = np.array(_ANCHORS[: 2 if small else None]) ** (1 if self.name == "lam" else -1 / 3)
        top = values[best]
        most = _LARGE * largest_support(self.problem)
        if not small and most >= _MANY and not self._is_hopeless(setting, 0):
            plausible = [
                i
                for i, stop in enumerate(stops)
                if self._held(stop) <= most and not self._is_hopeless(setting, i, _PLAUSIBLE)
            ]
            if max(plausible, default=0) > best:
                top = values[max(plausible)] / shares[-1]
        return sorted({int(np.argmin(abs(values - top * share))) for share in shares})

    def deepen(self, seed: Any, effort: int, progress: bool) -> None:
        """Search across the plausible values, as one batch, and then again where that did best.

        A better search finds more true columns, which moves the best λ down. It goes to the best
        setting, and on many columns to the first too.
        """
        if is_complex(self.problem.x0):
            return
        lowest = [stops[self._best(s)].error for s, stops in enumerate(self.stops)]
        small = is_small(self.problem)
        for s in {int(np.argmin(lowest)), *([] if small else [0])}:
            anchors = self._anchors(s, small)
            improved = self._search(s, anchors, seed, effort, progress)
            if improved:
                self._spread(s, [min(improved, key=lambda a: self.stops[s][a].error)], LINKS // 2)
            if (
                (best := self._best(s)) not in anchors
                or best not in improved
                and improved
                and not small
            ):
                self._spread(s, self._search(s, [best], seed, effort, progress), 2)

    def refine(self) -> None:
        """At the best λ, solve from the start too, and keep whichever validates better."""
        best = [self._best(s) for s in range(len(self.stops))]
        fresh = self._visits([(s, self.stops[s][i].lam, None) for s, i in enumerate(best)])
        for stops, i, stop in zip(self.stops, best, fresh, strict=True):
            stops[i] = min(stops[i], stop, key=lambda stop: stop.error)

    def results(self, setting: int) -> tuple[Grid, Solution, np.ndarray]:
        """The grid, the solutions with an axis of fits and one of values, and the errors."""
        by_value = {stop.lam: stop for stop in self.stops[setting]}
        values = list(by_value) if self.grid is None else self.grid.values.tolist()
        grid = self.grid or Grid("lam", np.array(values, real_dtype(self.problem.x0)))
        stops = [by_value[value] for value in values]
        solved = jax.tree.map(
            lambda a: a.swapaxes(0, 1), stacked([stop.solutions for stop in stops])
        )
        for fit, i in np.argwhere(solved.status) if self.moves else ():
            own = at(with_lane(self.problem, take(self.rows[setting], fit)), self.name, values[i])
            mended = finished(own, take(solved, (fit, i)))
            jax.tree.map(lambda a, new, at=(fit, i): a.__setitem__(at, new), solved, mended)
        return grid, solved, np.transpose([stop.errors for stop in stops])
