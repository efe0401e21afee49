"""ℓ0 over a grid: the one function behind `path`, `select` and `cross_validate`.

By default it makes full-refit moves down a geometric grid, from the λ0 at which the first column
enters. With a solver it takes the steps of `l0_steps.py`.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from jaxprox.core.inputs import canonical
from jaxprox.core.trees import is_staging, is_traced, real_dtype, stop_gradient, take
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.frame import Frame
from jaxprox.paths.l0_fits import Fits, Stops
from jaxprox.paths.l0_steps import MARGIN, RANGE, choose_stops, thresholds
from jaxprox.paths.methods import Grid, Moves, at_value
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.lanes import is_on_host, join_trees, on_host, stack_trees, swap_axes
from jaxprox.runtime.progress import with_bar
from jaxprox.runtime.threads import map_on_cores
from jaxprox.subsets.walks import LINKS, NO_LIMIT, settle_walks

_FALL = 0.75  # from one λ to the next, which lets in about as many items as a walk makes moves
_EMPTY = 1e30  # a λ at which only the unpenalised coordinates are fitted


def _own_grid(fits: Fits, num: int) -> tuple[np.ndarray, int]:
    """Up to `num` values from where no single item enters, and the items at which to stop.

    The entry is exact for least squares. For other losses it is a quadratic model's, so doubled.
    """
    problem, worth = fits.problem, thresholds(fits, fits.visit(_EMPTY, None), True).first_enters
    top = (worth if worth > 0 else 1.0) * (MARGIN if problem.loss.is_quadratic else 2)
    usable = np.count_nonzero(np.asarray(cast(Frame, problem.frame).norms))
    most = min(fits.largest_support + 1, usable if isinstance(problem.penalty, L0) else NO_LIMIT)
    return top * _FALL ** np.arange(min(num, np.log(RANGE) // np.log(_FALL) + 1)), int(most)


def _follow_by_moves(fits: Fits, given: Any, num: int, progress: bool) -> Stops:
    """An eager call goes `LINKS` values at a time, so that it can show them and end early."""
    values, most = _own_grid(fits, num) if given is None else (given, NO_LIMIT)
    if is_traced((fits.problem, values)) or is_staging():
        return fits.walk(values, fits.starts)
    parts: list[Stops] = []
    for first in with_bar(range(0, len(values), LINKS), progress):
        starts = take(parts[-1].solutions.x, -1) if parts else fits.starts
        parts.append(new := fits.walk(values[first : first + LINKS], starts, most))
        is_full = len(new.values) < LINKS or fits.walks().most_held(new.solutions[-1].x) >= most
        if given is None and (is_full or join_trees(parts).is_past_its_best):
            break
    return join_trees(parts)


def _follow_by_solver(fits: Fits, given: Any, num: int, progress: bool) -> Stops:
    stops: list[Stops] = []
    if given is not None:
        order = slice(None, None, 1 if fits.method.way == "decreasing" else -1)
        for value in with_bar(given[order], progress):
            stops.append(fits.visit(value, stops[-1] if stops else None))
        return stack_trees(stops[order])
    for stop in with_bar(choose_stops(fits, num), progress):
        stops.append(stop)
        if fits.method.way == "decreasing" and stack_trees(stops).is_past_its_best:
            break
    return stack_trees(sorted(stops, key=lambda stop: -stop.values))


def _conclude(fits: Fits, stops: Stops, given: Grid | None) -> tuple[Grid, Solution, np.ndarray]:
    grid = given or Grid("lam", stops.values.astype(real_dtype(fits.problem.x0)))
    solutions = swap_axes(stops.solutions)
    if isinstance(fits.method, Moves):
        lanes, each = canonical(grid.lanes), range(fits.number)
        solutions = stack_trees(
            [settle_walks(fits.problem_of(i), lanes, solutions[i]) for i in each]
        )
    return grid, solutions, stops.errors.T


def l0_paths(
    settings: list[Fits],
    grid: Grid | None,
    num: int,
    progress: bool,
    improve: Callable[[list[Fits], list[Stops]], list[Stops]] = lambda _, paths: paths,
) -> list[tuple[Grid, Solution, np.ndarray]]:
    """For each setting: its grid, its solutions by fit and value, and its errors by set and value.

    A *setting* is one value of a second parameter. With no `grid`, each gets up to `num` values of
    its own. `improve` may search further, once all the paths are there from their sparsest ends.
    The solutions have no derivatives.
    """
    settings, grid = stop_gradient((settings, grid))
    given, order = None, slice(None)
    if grid is not None:
        values = on_host(grid.values)
        sparsest = (-grid.falls * values).argsort(stable=True)
        given, order = values[sparsest], sparsest.argsort()
        largest = at_value(settings[0].problem, grid.name, values.max())  # sets the capacity
        settings = [fits._replace(problem=largest) for fits in settings]

    def follow(fits: Fits, progress: bool = False) -> Stops:
        by = _follow_by_moves if isinstance(fits.method, Moves) else _follow_by_solver
        return by(fits, given, num, progress)

    first = settings[0]
    if len(settings) > first.number and first.mesh is None and is_on_host():
        paths = map_on_cores(follow, settings, progress)  # as the fits are too few for the cores
    else:
        paths = [follow(fits, progress) for fits in settings]
    pairs = zip(settings, improve(settings, paths), strict=True)
    return [_conclude(fits, take(on_host(stops), order), grid) for fits, stops in pairs]
