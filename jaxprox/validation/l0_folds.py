"""Validates an ℓ0 model: quick paths first, then the full search where it matters.

Held-out errors say where to search. They never choose between two fits at one λ, which would
flatter them: the lower training objective does.
"""

from typing import Any

import numpy as np

from jaxprox.core.trees import is_complex, take
from jaxprox.engine.batching.axes import Varying, with_lane
from jaxprox.engine.solution import Solution
from jaxprox.paths.l0_follower import Follower
from jaxprox.paths.l0_grid import Stop, largest_support
from jaxprox.runtime.lanes import stacked
from jaxprox.runtime.profile import profile
from jaxprox.subsets.best_subset import is_small, search
from jaxprox.subsets.chain import Effort
from jaxprox.subsets.walks import LINKS, Walks
from jaxprox.validation.folds import Folds

_PATIENCE = 8  # points past the best, after which a path of our own choosing may end
_HOPELESS = 1.25  # if its error is this many times the best
_SITES = (1, 0.5, 0.25, 0.125)  # times the quick path's best λ, which is too large
_PLAUSIBLE, _LARGE = 1.6, 0.75  # times the best error, and of the largest support of a path
_MANY = 24  # items. With room for fewer, a search at the largest supports is not worth its time.


def _searched(shared: tuple[Walks, int], leaves: Varying) -> Solution:
    walks, effort = shared
    return search(walks._replace(problem=with_lane(walks.problem, leaves)), effort)


class SubsetPaths(Follower):
    """A `Follower` whose fits are all the data and then the folds."""

    effort = Effort(8, 2)

    def __init__(self, folds: Folds, wide: bool, *path: Any) -> None:
        self.folds, self.fits, self.wide = folds, folds.fits, wide
        super().__init__(*path)

    def _errors(self, xs: Any) -> np.ndarray:
        return self.folds.errors(xs)

    def _best(self, setting: int) -> int:
        return int(np.argmin([stop.error for stop in self.stops[setting]]))

    def _is_hopeless(self, setting: int, index: int, factor: float = _HOPELESS) -> bool:
        stops = self.stops[setting]
        lowest = stops[self._best(setting)].error
        return stops[index].error - lowest > (factor - 1) * abs(lowest)

    def _is_past_its_best(self, setting: int) -> bool:
        late = len(self.stops[setting]) > self._best(setting) + _PATIENCE
        return late and self._is_hopeless(setting, -1)

    def _offer(self, setting: int, index: int, new: Stop) -> bool:
        """Keep each solution whose training objective is lower. Returns whether any was."""
        old = self.stops[setting][index]
        was = old.solutions.value
        lower = new.solutions.value < was - 1e-6 * abs(was)
        kept = stacked([take((new if low else old).solutions, i) for i, low in enumerate(lower)])
        errors = np.where(lower[-len(old.errors) :], new.errors, old.errors)
        self.stops[setting][index] = Stop(old.lam, kept, errors)
        return bool(lower.any())

    def _spread(self, setting: int, sites: list[int], reach: int) -> None:
        """Let the solutions at each site seed their neighbours."""
        stops = self.stops[setting]
        sides = [
            (a, [i for i in range(a + d, a + d * (reach + 1), d) if 0 <= i < len(stops)])
            for a in sites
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
        self, setting: int, sites: list[int], seed: Any, effort: int, progress: bool
    ) -> list[int]:
        """Returns the sites that it improved."""
        stops, walks = self.stops[setting], self._walks(seed)._replace(mesh=None)
        points = [(setting, stops[a].lam, stops[a].solutions.x) for a in sites]
        walks = (
            walks.fitting(1.3 * max(self._held(stops[a]) for a in sites))
            if self.mesh or not profile().cheap_loops
            else walks
        )
        found = self._each(
            _searched, (walks, effort), points, width=1 + walks.width // 16, progress=progress
        )
        return [a for a, stop in zip(sites, found, strict=True) if self._offer(setting, a, stop)]

    def _sites(self, setting: int, small: bool) -> list[int]:
        """Where to search first: from the best value down.

        If the quick path hardly beats the empty model, its best is noise. The sites then end at
        the largest plausible support, as that is where quick moves fall furthest short.
        """
        stops, best = self.stops[setting], self._best(setting)
        values = np.array([stop.lam for stop in stops])
        shares = np.array(_SITES[: 2 if small else None]) ** (1 if self.name == "lam" else -1 / 3)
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
            sites = self._sites(s, small)
            improved = self._search(s, sites, seed, effort, progress)
            if improved:
                self._spread(s, [min(improved, key=lambda a: self.stops[s][a].error)], LINKS // 2)
            if (
                (best := self._best(s)) not in sites
                or best not in improved
                and improved
                and not small
            ):
                self._spread(s, self._search(s, [best], seed, effort, progress), 2)

    def refine(self) -> None:
        """At the best λ, solve from the start too, and keep whichever has the lower objective."""
        best = [self._best(s) for s in range(len(self.stops))]
        fresh = self._visits([(s, self.stops[s][i].lam, None) for s, i in enumerate(best)])
        for setting, (index, stop) in enumerate(zip(best, fresh, strict=True)):
            self._offer(setting, index, stop)
