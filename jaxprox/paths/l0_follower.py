"""Follows ℓ0 paths, for `path`, `select` and `cross_validate`.

By default it makes full-refit moves down a geometric grid, from the λ0 at which the first column
enters. With a solver it takes the steps of `l0_grid.Stepper`. A *setting* is one value of a second
parameter, and a *fit* one set of row weights. The settings and their fits are the lanes of each
step, and a plain path has one of each.
"""

from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxprox.core.trees import real_dtype, replace, take
from jaxprox.engine.batching.axes import Varying, start_leaves, with_lane
from jaxprox.engine.minimize import solve_one
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.frame import Frame
from jaxprox.paths.entries import entered, gets_entries
from jaxprox.paths.l0_grid import RANGE, Stepper, Stop, first_entry, largest_support
from jaxprox.paths.lam_max import top_of_path
from jaxprox.paths.over_grid import Grid, at
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.lanes import joined, on_host, over_lanes, repeated, stacked
from jaxprox.runtime.progress import shown
from jaxprox.subsets.flat_problem import as_subset_problem
from jaxprox.subsets.walks import LINKS, QUICK, Walks, finished

_FALL = 0.75  # from one λ to the next


def _solved(problem: Problem, leaves: Varying) -> Solution:
    problem = with_lane(problem, leaves)
    return solve_one(replace(problem, x0=entered(problem)) if gets_entries(problem) else problem)


class Follower:
    """For each setting, the path of each fit on one grid. `rows[s]` has a lane for each fit.

    `way` is `"moves"`, or one of `l0_grid.STRATEGIES` for the problem's solver.
    """

    fits, effort, wide = 1, QUICK, False

    def __init__(
        self,
        problem: Problem,
        rows: list[Varying],
        grid: Grid | None,
        way: str,
        mesh: Mesh | None = None,
    ) -> None:
        self.grid, self.name = grid, "lam" if grid is None else grid.name
        self.problem = (
            problem if grid is None else at(problem, self.name, np.max(on_host(grid.values)))
        )
        self.rows, self.way, self.mesh = rows, way, mesh
        self.stops: list[list[Stop]] = [[] for _ in rows]
        self.starts = repeated(on_host(problem.x0), self.fits)

    def _errors(self, xs: Any) -> np.ndarray:
        """A row for each held-out set, and a column for each point. A plain path has none."""
        return np.zeros((0, jax.tree.leaves(xs)[0].shape[1]))

    def _is_past_its_best(self, setting: int) -> bool:
        return False

    def _walks(self, seed: Any = None) -> Walks:
        return Walks.of(
            as_subset_problem(self.problem, "effort"),
            self.name,
            seed,
            mesh=self.mesh,
            wide=self.wide,
        )

    def _full(self, setting: int) -> Problem:
        return with_lane(self.problem, take(self.rows[setting], 0))

    def _stops(self, values: Iterable[float], solutions: Solution) -> list[Stop]:
        """`solutions` has an axis of fits, and then one of values."""
        count = solutions.value.shape[1]
        xs = take(
            solutions.x, np.s_[:, np.minimum(np.arange(-(-count // LINKS) * LINKS), count - 1)]
        )
        errors = self._errors(xs)
        return [Stop(v, take(solutions, np.s_[:, i]), errors[:, i]) for i, v in enumerate(values)]

    def _by_fit(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a.reshape(-1, self.fits, *a.shape[1:]), tree)

    def _chains(self, chains: list[tuple[int, Any, Any]], most: int = 2**30) -> list[list[Stop]]:
        """The stops of each setting, values and starts, up to where a fit holds `most` items."""
        links = max(len(values) for _, values, _ in chains)
        grids = [np.pad(values, (0, links - len(values)), "edge") for _, values, _ in chains]
        rows, table, starts = joined(
            [
                (self.rows[s], repeated(g, self.fits), x)
                for (s, _, x), g in zip(chains, grids, strict=True)
            ]
        )
        solutions, held = self._by_fit(self._walks().along(rows, table, starts, self.effort, most))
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
            | {f"penalty.{self.name}": np.full(self.fits, value, kind)}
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
        if self.way != "moves":
            return self._each(_solved, self.problem, starts)
        return [stops[0] for stops in self._chains([(s, [value], x) for s, value, x in starts])]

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
            for stop in shown(Stepper(self._full(s), visit, top, num).stops(strategy), progress):
                stops.append(stop)
                if strategy == "decreasing" and self._is_past_its_best(s):
                    break

    def follow(self, num: int, progress: bool) -> None:
        """Fill `stops`, from the sparsest."""
        if self.way == "moves":
            self._by_moves(num, progress)
        else:
            self._by_solver(self.way, num, progress)
        for stops in self.stops:
            stops.sort(key=lambda stop: -stop.lam if self.name == "lam" else stop.lam)

    def in_order(self, setting: int) -> list[Stop]:
        """The stops in the order of the user's grid, if there is one."""
        by_value = {stop.lam: stop for stop in self.stops[setting]}
        return [by_value[v] for v in (by_value if self.grid is None else self.grid.values.tolist())]

    def results(self, setting: int) -> tuple[Grid, Solution]:
        """The grid, and the solutions with an axis of fits and one of values."""
        stops = self.in_order(setting)
        values = [stop.lam for stop in stops]
        grid = self.grid or Grid("lam", np.array(values, real_dtype(self.problem.x0)))
        solved = jax.tree.map(
            lambda a: a.swapaxes(0, 1), stacked([stop.solutions for stop in stops])
        )
        for fit, i in np.argwhere(solved.status) if self.way == "moves" else ():
            own = at(with_lane(self.problem, take(self.rows[setting], fit)), self.name, values[i])
            mended = finished(own, take(solved, (fit, i)))
            jax.tree.map(lambda a, new, at=(fit, i): a.__setitem__(at, new), solved, mended)
        return grid, solved
