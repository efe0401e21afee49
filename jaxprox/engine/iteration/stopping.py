"""Stopping tests. Each is a ratio, so that scaling the objective changes nothing."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import flatten, ratio, real_dtype
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import State


class Test(Stored):
    """A measure of how far an iterate is from done."""

    tolerances: ClassVar[dict[int, float]]
    """The default `tol`, by the number of bits."""
    certifies: ClassVar[bool] = True
    """Whether a small measure means anything once the solver has stalled."""
    is_checked: ClassVar[bool] = False
    """Whether a Newton step must confirm it."""

    def fitted(self, loss: Loss, penalty: Penalty, x: PyTree) -> "Test":
        """The test for this problem. It raises if it does not apply."""
        return self

    def init(self, loss: Loss, penalty: Penalty, state: State) -> Any:
        """Whatever the test needs to remember about the start."""
        return None

    @abc.abstractmethod
    def __call__(self, loss: Loss, penalty: Penalty, old: State, new: State, scale: Any) -> Array:
        """The measure at `new`."""


class Stationarity(Test):
    """The infinity norm of a subgradient, over a typical size of the gradient.

    That size is `‖∇f(0)‖∞` for a loss on data, and at least `least`. A general function may be
    undefined or huge at zero, so its size is the local `‖x‖∞/step`, capped by the start's. Either
    can be far too large, so this test only says when to ask the Newton check.
    """

    least: Any = None

    is_checked: ClassVar[bool] = True
    tolerances: ClassVar[dict[int, float]] = {32: 1e-5, 64: 1e-9}

    def init(self, loss: Loss, penalty: Penalty, state: State) -> Any:
        reach = max_abs(state.x)
        cap = jnp.maximum(max_abs(state.gradient), reach / state.step_size)
        floor = half_digits(state.x) * reach  # stands in for ‖x‖ if the solution is zero
        return self.size_for_data(loss, state.x), cap, floor

    def size_for_data(self, loss: Loss, x: PyTree) -> Any:
        known = loss.gradient_scale(x)
        return known if self.least is None or known is None else jnp.maximum(known, self.least)

    def __call__(self, loss: Loss, penalty: Penalty, old: State, new: State, scale: Any) -> Array:
        known, cap, floor = scale

        def local() -> Array:
            curved = jnp.minimum(cap, jnp.maximum(abs(flatten(new.x)), floor) / new.step_size)
            return max_abs(jnp.maximum(abs(flatten(new.gradient)), curved))

        size = (
            local() if known is None else jnp.where((known > 0) & (known < jnp.inf), known, local())
        )
        return ratio(new.stationarity, size)


def default_tol(like: PyTree) -> float:
    """That of `Stationarity`, in the precision of `like`."""
    return Stationarity.tolerances[8 * real_dtype(like).itemsize]


class AsReported(Test):
    """The measure of a solver that has a stationarity test of its own."""

    is_checked: ClassVar[bool] = True

    def __call__(self, loss: Loss, penalty: Penalty, old: State, new: State, scale: Any) -> Array:
        return new.stationarity


class SelfChecked(AsReported):
    """The same, where that measure comes from a Newton step on the solver's own factorisation."""

    is_checked: ClassVar[bool] = False


class ObjectiveChange(Test):
    """The change of the objective in one iteration, over its size."""

    tolerances: ClassVar[dict[int, float]] = {32: 1e-6, 64: 1e-12}
    certifies: ClassVar[bool] = False

    def __call__(self, loss: Loss, penalty: Penalty, old: State, new: State, scale: Any) -> Array:
        return ratio(jnp.abs(new.value - old.value), jnp.abs(new.value))
