"""The values of λ0 at which a solver follows an ℓ0 path.

A solver stays on its support until λ0 passes a threshold that its last solution tells. So each step
jumps to just past that, and changes the solution.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxprox.core.trees import replace, take
from jaxprox.engine.problem import Problem
from jaxprox.engine.solve import as_solved
from jaxprox.losses.base import Loss
from jaxprox.paths.entries import Entries
from jaxprox.paths.l0_fits import Fits, Stops
from jaxprox.paths.lam_max import top_of_path
from jaxprox.paths.methods import at_value
from jaxprox.runtime.programs import cold_program

STRATEGIES = ("decreasing", "increasing", "adaptive")
RANGE = 1e-5  # the least λ of a path of our own choosing, as a share of the largest
MARGIN = 1.01  # keeps a λ clear of a threshold, at which two supports tie
_PAST = 0.9  # how far past a threshold the next λ goes, so that some other item follows too


class Thresholds(NamedTuple):
    """The values of λ at which a solution changes, and the number of items that it holds."""

    first_enters: Any
    last_enters: Any
    first_leaves: Any
    held: Any


@cold_program
def _measure(problem: Problem[Loss, Any], x: Any, exact: bool) -> Thresholds:
    worth, inside, outside, *_ = Entries.of(as_solved(replace(problem, x0=x)).problem, exact)
    return Thresholds(
        jnp.max(jnp.where(outside, worth, 0)),
        jnp.min(jnp.where(outside, worth, jnp.inf)),
        jnp.min(jnp.where(inside, worth, jnp.inf)),
        jnp.sum(inside),
    )


def thresholds(fits: Fits, stop: Stops, exact: bool = False) -> Thresholds:
    """Those of the fit to all the data. `exact` is as for `Entries.of`."""
    found = _measure(fits.problem_of(0), take(stop.solutions.x, 0), exact)
    return Thresholds(*map(float, found))


def _next_value(fits: Fits, top: float, stop: Stops, down: bool) -> float | None:
    """The next λ below or above a stop, or `None` at the end of the path."""
    at = thresholds(fits, stop)
    if down:
        lam = _PAST * min(stop.values, at.first_enters)
        return lam if lam > RANGE * top and at.held < fits.largest_support else None
    goes_on = at.held and stop.values < top / RANGE
    return max(stop.values, at.first_leaves) / _PAST if goes_on else None


def _go_one_way(fits: Fits, top: float, stop: Stops, down: bool) -> Iterator[Stops]:
    yield stop
    while (lam := _next_value(fits, top, stop, down)) is not None:
        yield (stop := fits.visit(lam, stop))


def _find_dense_end(fits: Fits, top: float, sparse_end: Stops) -> Stops:
    """The stop at which every item would enter the empty model, or below it one that holds any."""
    lam = min(max(thresholds(fits, sparse_end).last_enters / MARGIN, RANGE * top), top)
    stop = fits.visit(lam, None)
    while not thresholds(fits, stop).held and stop.values > RANGE * top:
        stop = fits.visit(_PAST * stop.values, None)
    return stop


def _go_by_errors(fits: Fits, top: float, ends: list[Stops], most: int) -> Iterator[Stops]:
    """From the better end. If the error rises it tries the other way. It turns at most twice."""
    yield from ends
    down, turns = ends[0].error <= ends[1].error, 0
    stop = ends[0] if down else ends[1]
    for _ in range(most - 2):
        if turns == 2 or (lam := _next_value(fits, top, stop, down)) is None:
            return
        yield (ahead := fits.visit(lam, stop))
        if ahead.error >= stop.error and (lam := _next_value(fits, top, stop, not down)):
            yield (behind := fits.visit(lam, stop))
            if behind.error < 0.99 * ahead.error:
                ahead, down, turns = behind, not down, turns + 1
        stop = ahead


def choose_stops(fits: Fits, most: int) -> Iterator[Stops]:
    """About `most` stops at most, by the strategy that is the method's `way`."""
    top = MARGIN * (float(top_of_path(at_value(fits.problem_of(0), "lam", 1.0))[0]) or 1.0)
    end, way = fits.visit(top, None), fits.method.way
    if way == "adaptive":
        return _go_by_errors(fits, top, [end, _find_dense_end(fits, top, end)], most)
    end = end if way == "decreasing" else _find_dense_end(fits, top, end)
    return itertools.islice(_go_one_way(fits, top, end, way == "decreasing"), most)
