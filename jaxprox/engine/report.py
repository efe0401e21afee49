"""What a public call does last: it names the method, and warns if it has not converged."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, replace
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import ConvergenceWarning, Label, Solution
from jaxprox.losses.base import Loss
from jaxprox.losses.columns import stored
from jaxprox.losses.linear import LinearModel, column_moments

AnySolution = TypeVar("AnySolution", bound=Solution)

_AWKWARD = 30  # a ratio of sizes that slows a gradient method a thousandfold


def _awkward_column(loss: Loss, names: Sequence[Any] | None, rescaled: bool) -> str:
    """A sentence on the column that is furthest from zero or from the usual size, if far."""
    if not isinstance(loss, LinearModel) or is_traced(loss) or (A := stored(loss.A)) is None:
        return ""
    if A.matrix.ndim != 2 or loss.row_weights().shape != A.matrix.shape[:1]:  # a batch of data
        return ""
    mean, spread = (np.abs(np.asarray(a)).astype(float) for a in column_moments(loss))
    varies = np.flatnonzero(spread > 0)
    if not varies.size:
        return ""
    sizes = np.hypot(mean, spread)
    typical = np.sort(sizes[sizes > 0])[(np.count_nonzero(sizes > 0) - 1) // 2]
    offset, size = mean[varies] / spread[varies], sizes[varies] / typical
    oddness = np.max([offset, size, 1 / size], axis=0)
    worst = np.argmax(oddness)
    if not oddness[worst] > _AWKWARD:
        return ""
    name = varies[worst] if names is None else repr(names[varies[worst]])
    fault = f"is {size[worst]:.2g} times the size of a typical one"
    if offset[worst] > _AWKWARD:
        fault = f"has a mean of {offset[worst]:.2g} times its spread"
    cure = "" if rescaled else ", or leave that to the default solver"
    return f" The likely cause is that column {name} {fault}. Centre and scale it{cure}."


def reported(
    solution: AnySolution,
    problem: Problem,
    warn: bool,
    method: str | None = None,
    names: Sequence[Any] | None = None,
) -> AnySolution:
    """The solution as a public call returns it. If it is concrete and has not converged, warn."""
    status = np.zeros(()) if is_traced(solution.status) or not warn else np.asarray(solution.status)
    if np.any((status != Status.converged) & (status != Status.not_run)):
        slow = np.isin(status, (Status.step_limit, Status.stalled)).any()
        advice = _awkward_column(problem.loss, names, problem.options.assisted) if slow else ""
        message = f"The solve did not converge. {solution.message}{advice}"
        warn_caller(message, ConvergenceWarning)
    return replace(solution, _method=Label(method or problem.method))
