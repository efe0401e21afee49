"""All that one solve depends on. `pose.py` makes it from the arguments of a public call."""

from collections.abc import Callable
from typing import Any, Generic, Self

import equinox as eqx
from jaxtyping import PyTree
from typing_extensions import TypeVar

from jaxprox.core.component import Component, Parameter, Stored, parameter
from jaxprox.core.trees import replace
from jaxprox.engine.iteration.stopping import Test
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import Solver

LossLike = Loss | Callable[..., Any] | None
PenaltyLike = Penalty | dict[Any, Any] | tuple[Any, ...] | list[Any] | None
L = TypeVar("L", bound=Loss, default=Loss, covariant=True)
P = TypeVar("P", bound=Penalty, default=Penalty, covariant=True)


class Options(Component):
    """When to stop, and what to record.

    Attributes:
        assisted: Whether the engine helps the solver, as `Auto` describes.
        is_default: Whether the user left the solver to us, so that a route may pick another method.
    """

    test: Test
    trace_length: int = eqx.field(static=True)
    tol: Parameter = parameter(at_least=0)
    max_steps: Parameter = parameter(at_least=0, whole=True)
    assisted: bool = eqx.field(static=True, default=False)
    is_default: bool = eqx.field(static=True, default=False)
    keep_best: bool = eqx.field(static=True, default=False)


class Problem(Stored, Generic[L, P]):
    """One problem, with no batch axes. It has been checked, and all its numbers are leaves."""

    loss: L
    penalty: P
    x0: PyTree
    solver: Solver
    options: Options
    frame: Frame | None = None  # it is worked out when first needed, and kept here if shared

    def with_options(self, **options: Any) -> Self:
        return replace(self, options=replace(self.options, **options))

    def with_penalty(self, **parameters: Any) -> Self:
        return replace(self, penalty=replace(self.penalty, **parameters))
