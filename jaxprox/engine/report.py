"""What a public call does last: it names the method, and warns if it has not converged."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, replace, stop_gradient
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.batching.varying import Varying, under, with_lane
from jaxprox.engine.errors import held_parameters
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import AnySolution, ConvergenceWarning, Solution, with_label
from jaxprox.losses.base import Loss
from jaxprox.losses.columns import stored_matrix
from jaxprox.losses.linear import LinearModel, column_moments
from jaxprox.losses.residuals import Residuals
from jaxprox.losses.with_args import WithArgs
from jaxprox.runtime.programs import program

_AWKWARD = 30  # a ratio of sizes that slows a gradient method a thousandfold


def _awkward_column(loss: Loss, names: Sequence[Any] | None, rescaled: bool) -> str:
    """A sentence on the column that is furthest from zero or from the usual size, if far."""
    if not isinstance(loss, LinearModel) or is_traced(loss) or stored_matrix(loss.A) is None:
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


def warn_unless_converged(
    solution: Solution, loss: Any, rescaled: bool, names: Sequence[Any] | None = None
) -> None:
    """For a concrete solution. If it was slow, the warning names a column of `loss` to blame."""
    status = np.zeros(()) if is_traced(solution.status) else np.asarray(solution.status)
    if np.any((status != Status.converged) & (status != Status.not_run)):
        slow = np.isin(status, (Status.step_limit, Status.stalled)).any()
        advice = _awkward_column(loss, names, rescaled) if slow else ""
        warn_caller(f"The solve did not converge. {solution.message}{advice}", ConvergenceWarning)


def _aux(problem: Problem[WithArgs, Any], x: PyTree) -> Any:
    return problem.loss.aux(x)


@program
def _at_each(job: Any, problem: Problem, varying: Varying, x: PyTree, batched: bool) -> Any:
    """`job(problem, x)`, or that of each lane."""

    def of_lane(own: Varying, x: PyTree) -> Any:
        return job(with_lane(problem, own), x)

    return (jax.vmap(of_lane) if batched else of_lane)(varying, x)


def report(
    solution: AnySolution, problem: Problem[Any, Any], varying: Varying, method: str, warn: bool
) -> AnySolution:
    """The solution as a public call returns it: with the loss's `aux`, and the method's name."""
    lanes = problem, varying, solution.x, solution.value.ndim > 0
    if isinstance(problem.loss, WithArgs) and problem.loss.has_aux:
        solution = replace(solution, aux=_at_each(_aux, *lanes))
    if isinstance(problem.loss, Residuals):
        solution = replace(solution, _held=_at_each(held_parameters, *stop_gradient(lanes)))
    if warn:
        is_shared = not any(place[0] in ("A", "weights") for place in under(varying, "loss"))
        loss = problem.loss if is_shared else None
        warn_unless_converged(solution, loss, problem.options.assisted)
    return with_label(solution, method)


def report_unused(why: str, **options: tuple[Any, Any]) -> None:
    """Each option is its value and its default. Released calls took any, so this only warns."""
    for name, (value, default) in options.items():
        if value != default:
            warn_caller(f"{name}={value!r} has no use {why}, and is ignored. Leave it out.")
