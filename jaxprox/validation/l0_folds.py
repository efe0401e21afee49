"""Validates an ℓ0 model: after the quick paths, the full search where it matters.

Held-out errors say where to search. They never choose between two fits at one λ, which would
flatter them: the lower training objective does.
"""

from typing import Any

import jax
import numpy as np

from jaxprox.core.trees import is_complex, take
from jaxprox.engine.batching.varying import Varying, with_lane
from jaxprox.engine.solution import Solution
from jaxprox.paths.l0_fits import HOPELESS, Fits, Stops
from jaxprox.runtime.lanes import stack_trees
from jaxprox.runtime.profile import profile
from jaxprox.subsets.best_subset import is_small, search
from jaxprox.subsets.chain import Effort
from jaxprox.subsets.walks import LINKS, Walks

FOLD_EFFORT = Effort(8, 2)  # a quick path only has to find the plausible values
_SITES = (1, 0.5, 0.25, 0.125)  # times the quick path's best λ, which is too large
_PLAUSIBLE, _LARGE = 1.6, 0.75  # times the best error, and of the largest support of a path
_MANY = 24  # items. With room for fewer, a search at the largest supports is not worth its time.
_TIE = 1e-6  # of an objective: a smaller gain is rounding, or not worth a change of support


def _keep_lower(path: Stops, places: Any, new: Stops) -> tuple[Stops, list[int]]:
    """The path with each `new` fit that beats the one at its place, and the places that gained."""
    was = path.solutions.value[places]
    lower = new.solutions.value < was - _TIE * abs(was)

    def merge(old: np.ndarray, found: np.ndarray) -> np.ndarray:
        wins, merged = lower[:, lower.shape[1] - found.shape[1] :], old.copy()  # errors skip fit 0
        wins = wins.reshape(wins.shape + (1,) * (found.ndim - 2))
        merged[places] = np.where(wins, found, old[places])
        return merged

    kept = jax.tree.map(merge, path[1:], new[1:])
    return Stops(path.values, *kept), np.asarray(places)[lower.any(axis=1)].tolist()


def _seed_neighbours(fits: Fits, path: Stops, site: int, reach: int) -> Stops:
    """Walk from the solutions at `site` through the `reach` values on each side."""
    for step in (-1, 1):
        side = site + step * np.arange(1, reach + 1)
        if len(side := side[(side >= 0) & (side < len(path.values))]):
            found = fits.walk(path.values[side], take(path.solutions.x, site))
            path = _keep_lower(path, side, found)[0]
    return path


def _search_lane(shared: tuple[Walks, int], leaves: Varying) -> Solution:
    walks, effort = shared
    return search(walks._replace(problem=with_lane(walks.problem, leaves)), effort)


def _count_held(fits: Fits, path: Stops) -> np.ndarray:
    """About how many items the largest fit holds, at each stop."""
    walks, stops = fits.walks(), range(len(path.values))
    return np.array([walks.most_held(take(path.solutions.x, i)) for i in stops])


def _choose_sites(fits: Fits, path: Stops) -> list[int]:
    """Where to search first: from the best value down.

    If the quick path hardly beats the empty model, its best is noise. The sites then end at the
    largest plausible support, as that is where quick moves fall furthest short.
    """
    small, most = is_small(fits.problem), _LARGE * fits.largest_support
    shares = np.array(_SITES[: 2 if small else None]) ** (1 if fits.name == "lam" else -1 / 3)
    top = path.values[path.best]
    if not small and most >= _MANY and not path.is_above(HOPELESS)[0]:
        plausible = np.flatnonzero((_count_held(fits, path) <= most) & ~path.is_above(_PLAUSIBLE))
        if plausible.max(initial=0) > path.best:
            top = path.values[plausible.max()] / shares[-1]
    return sorted({int(np.argmin(abs(path.values - top * share))) for share in shares})


def _deepen(fits: Fits, path: Stops, seed: Any, effort: int, progress: bool) -> Stops:
    """Search across the plausible values, as one batch, and then again where that did best.

    A better search finds more true columns, which moves the best λ down.
    """

    def search_at(path: Stops, sites: list[int]) -> tuple[Stops, list[int]]:
        walks, some = fits.walks(seed)._replace(mesh=None), take(path, np.array(sites))
        if fits.mesh or not profile().cheap_loops:  # where the capacity cannot grow later
            walks = walks.fitting(1.3 * _count_held(fits, some).max())
        how = {"width": 1 + walks.searches, "progress": progress}
        found = fits.run(_search_lane, (walks, effort), some.values, some.solutions.x, **how)
        return _keep_lower(path, sites, found)

    path, gained = search_at(path, sites := _choose_sites(fits, path))
    if gained:
        path = _seed_neighbours(fits, path, gained[np.argmin(path.error[gained])], LINKS // 2)
    is_passed_over = gained and path.best not in gained and not is_small(fits.problem)
    if path.best not in sites or is_passed_over:
        path, gained = search_at(path, [path.best])
        path = _seed_neighbours(fits, path, gained[0], 2) if gained else path
    return path


def _refine(fits: Fits, path: Stops) -> Stops:
    """At the best λ, solve from the start too."""
    fresh = fits.visit(path.values[path.best], None)
    return _keep_lower(path, [path.best], stack_trees([fresh]))[0]


def improve_paths(
    seed: Any,
    effort: int | None,
    refine: bool,
    progress: bool,
    settings: list[Fits],
    paths: list[Stops],
) -> list[Stops]:
    """The search goes to the best setting, and on many columns to the first too."""
    problem, paths = settings[0].problem, list(paths)
    if effort is not None and not is_complex(problem.x0):
        best = int(np.argmin([path.error.min() for path in paths]))
        for s in {best} if is_small(problem) else {best, 0}:
            paths[s] = _deepen(settings[s], paths[s], seed, effort, progress)
    return list(map(_refine, settings, paths)) if refine else paths
