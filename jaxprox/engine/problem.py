"""Checks and converts the arguments of a solve."""

import functools
from collections.abc import Callable
from typing import Any, Generic

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree
from typing_extensions import TypeVar

from jaxprox.core.closure import hoist_closures
from jaxprox.core.component import Component, Parameter, enforce, parameter
from jaxprox.core.inputs import canonical
from jaxprox.core.trees import is_traced, real_dtype, replace
from jaxprox.engine.iteration.gap import Gap
from jaxprox.engine.iteration.stopping import AsReported, ObjectiveChange, Stationarity, Test
from jaxprox.engine.route import route
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss, as_loss
from jaxprox.losses.matrices import as_operator
from jaxprox.losses.nonsmooth import NoLoss
from jaxprox.losses.with_args import with_args
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.per_leaf import as_penalty
from jaxprox.penalties.combining.sums import Composed
from jaxprox.solvers.base import Solver

LossLike = Loss | Callable[..., Any] | None
PenaltyLike = Penalty | dict[Any, Any] | tuple[Any, ...] | list[Any] | None

_TESTS = {"stationarity": Stationarity(), "objective": ObjectiveChange(), "gap": Gap()}
MOST_TRACED = 10**7  # steps


class Options(Component):
    """When to stop, and what to record."""

    test: Test
    trace_length: int = eqx.field(static=True)
    tol: Parameter = parameter(at_least=0)
    max_steps: Parameter = parameter(at_least=0, whole=True)
    assisted: bool = eqx.field(static=True, default=False)  # these two are the `Route`'s
    is_default: bool = eqx.field(static=True, default=False)
    keep_best: bool = eqx.field(static=True, default=False)


_cached_options = functools.lru_cache(Options)  # checking them takes a millisecond


L = TypeVar("L", bound=Loss, default=Loss, covariant=True)
P = TypeVar("P", bound=Penalty, default=Penalty, covariant=True)


class Problem(eqx.Module, Generic[L, P]):
    """All that one solve depends on."""

    loss: L
    penalty: P
    x0: PyTree
    solver: Solver
    options: Options
    frame: Frame | None = None  # once it has been worked out

    @property
    def method(self) -> str:
        """What `Solution.method` says of a plain solve."""
        name = type(self.solver).__name__
        return f"Auto({name})" if self.options.assisted and not self.solver.is_scale_free else name


def require_room_for_trace(steps: int, lanes: int) -> None:
    if steps > MOST_TRACED or steps * lanes > 16 * MOST_TRACED:
        raise ValueError(
            f"trace=True keeps an entry for each of max_steps. The limit is {MOST_TRACED:,} for "
            f"one solve, and {16 * MOST_TRACED:,} for a whole batch: lower max_steps."
        )


def _zeros_for(penalty: Penalty) -> PyTree | None:
    """The zero variable, if a term's matrix tells its shape."""
    matrices = (as_operator(h.K).zeros() for h in penalty.summands if isinstance(h, Composed))
    return next((zeros for zeros in matrices if zeros is not None), None)


def make_problem(
    loss: LossLike,
    penalty: PenaltyLike,
    x0: PyTree | None,
    *,
    solver: Solver | None = None,
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    trace: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    keep_best: bool = False,
) -> Problem:
    """Convert the arguments. Their leaves may still carry batch axes."""
    loss = with_args(loss, args, has_aux)
    loss, penalty = None if loss is None else as_loss(loss), as_penalty(penalty)
    loss = NoLoss() if loss is None and not penalty.has_prox else as_loss(loss)
    for name, value in (("tol", tol), ("max_steps", max_steps)):
        if jnp.ndim(0 if value is None else value):
            raise ValueError(f"{name} must be one number, but has shape {jnp.shape(value)}.")
    if max_steps is None:
        raise TypeError("max_steps must be a whole number: every solve has a bound.")
    if trace and is_traced(max_steps):
        raise ValueError("trace=True needs a concrete max_steps, which sets the trace's length.")
    if stop not in _TESTS:
        raise ValueError(f"stop must be one of {', '.join(map(repr, _TESTS))}, but is {stop!r}.")
    solver, assisted, is_default = route(penalty, solver, stop, keep_best)
    if x0 is None and not penalty.has_prox and loss.zeros() is None:
        x0 = _zeros_for(penalty)
    x0, test = loss.as_point(x0, "x0"), _TESTS[stop]
    tolerances = test.tolerances
    if stop == "stationarity" and solver.own_tolerances:
        test, tolerances = AsReported(), solver.own_tolerances
    if tol is None:
        tol = tolerances[jnp.finfo(real_dtype(x0)).bits]
    build = _cached_options if isinstance(tol, float) and isinstance(max_steps, int) else Options
    length = int(min(max_steps, MOST_TRACED + 1)) + 1 if trace else 0
    require_room_for_trace(length - 1, 1)
    options = build(test, length, tol, max_steps, assisted, is_default, bool(keep_best))
    return Problem(loss, penalty, x0, solver, options)


def finalise(problem: Problem) -> Problem:
    """Check one problem, free of batch axes, and make all its numbers arguments of the program."""
    enforce((problem.loss, problem.penalty), problem.x0)
    problem.solver.check(problem.loss, problem.penalty)
    test = problem.options.test.fitted(problem.loss, problem.penalty, problem.x0)
    problem = replace(problem, options=replace(problem.options, test=test))
    return canonical(hoist_closures(problem, problem.x0))
