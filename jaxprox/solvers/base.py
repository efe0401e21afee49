"""What a solver is: `init`, `step`, and the state that passes between them."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.component import Component, Stored
from jaxprox.core.tolerances import vanishing
from jaxprox.core.trees import real_dtype, replace, select
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.parts.points import Point

MAX_REJECTIONS = 2000  # in a row: the bound for a solver that never reports a stall


def _as_count(value: ArrayLike) -> Array:
    return jnp.asarray(value, jnp.int32)


def _as_flag(value: ArrayLike) -> Array:
    return jnp.asarray(value, bool)


class Stats(Stored):
    """How many gradients and values of the loss, and proximal maps, a solver computed."""

    gradients: Array = eqx.field(default=0, converter=_as_count)
    values: Array = eqx.field(default=0, converter=_as_count)
    prox_calls: Array = eqx.field(default=0, converter=_as_count)

    def plus(self, gradients: Any = 0, values: Any = 0, prox_calls: Any = 0) -> "Stats":
        return Stats(self.gradients + gradients, self.values + values, self.prox_calls + prox_calls)


def feasible_start(loss: Loss, penalty: Penalty, x0: PyTree) -> tuple[PyTree, Array]:
    """`x0`, projected if the penalty does not allow it, and whether it was."""
    x = loss.as_point(x0, "x0")
    outside = ~jnp.isfinite(penalty(x))
    # A step this short projects, and leaves every finite part of the penalty out of it.
    step = real_dtype(x).type(vanishing(x))
    return jax.lax.cond(outside, lambda: penalty.prox(x, step), lambda: x), outside


class State(Stored):
    """Where a solver stands after a trial.

    Attributes:
        x: The current iterate.
        value: `f(x) + h(x)`.
        gradient: `∇f(x)`.
        step_size: The step that led to `x`.
        stationarity: After an accepted trial, the infinity norm of a subgradient of `f + h` at `x`.
        accepted: Whether the last trial ended an iteration. If not, `x` is unchanged.
        stalled: Whether the solver can do no more.
        stats: The work so far.
        smooth: `f(x)`, if the solver keeps it up to date.
        memory: Whatever else the solver keeps: any pytree of arrays.
    """

    x: PyTree
    value: Array
    gradient: PyTree
    step_size: Array
    stationarity: Array
    accepted: Array = eqx.field(default=True, converter=_as_flag)
    stalled: Array = eqx.field(default=False, converter=_as_flag)
    stats: Stats = eqx.field(default_factory=Stats)
    smooth: Any = None
    memory: Any = None

    @classmethod
    def start(cls, loss: Loss, penalty: Penalty, x0: PyTree) -> "State":
        """The state at `x0`, which is projected first if the penalty does not allow it."""
        loss = as_loss(loss)
        x, outside = feasible_start(loss, penalty, x0)
        return first_state(penalty, x, *loss.value_and_grad(x), outside)

    @property
    def point(self) -> Point:
        return Point(*(getattr(self, name) for name in Point._fields))

    def replace(self, **fields: Any) -> "State":
        """A copy with some fields changed. Scalars keep their type, as a loop requires."""
        for name in fields.keys() & {"value", "step_size", "stationarity", "accepted", "stalled"}:
            fields[name] = jnp.asarray(fields[name], getattr(self, name).dtype)
        return replace(self, **fields)

    def after(self, trial: Point, accepted: ArrayLike, extra: Any = 0) -> "State":
        """The state at `trial` if it is accepted, and here if not.

        It counts one gradient, value and prox call, and `extra` more gradients and values.
        """
        stats = self.stats.plus(1 + extra, 1 + extra, 1)
        point = select(accepted, trial, self.point)
        return self.replace(**point._asdict(), accepted=accepted, stats=stats)


def first_state(
    penalty: Penalty, x: PyTree, smooth: Array, gradient: PyTree, outside: Any
) -> State:
    """`State.start`, given the loss and its gradient at `x`, and whether that was projected."""
    value = (smooth + penalty(x)).astype(real_dtype(x))
    unknown, stats = jnp.full_like(value, jnp.inf), Stats().plus(1, 1, outside)
    return State(x, value, gradient, unknown, unknown, stats=stats, smooth=smooth)


class Solver(Component):
    """Base class of solvers. A subclass defines `init` and `step`; the engine owns the loop.

    One `step` should be one trial point, accepted or rejected, with the line search kept in the
    state. Then no lane of a batch waits for another lane's search.
    """

    # The default `tol` by bits, for a solver whose `stationarity` is already relative.
    own_tolerances: ClassVar[dict[int, float]] = {}

    # Whether its iterates are the same on centred and scaled columns, so that it may have those.
    is_scale_free: ClassVar[bool] = False

    # Whether it takes a penalty with no prox. Its iterates are then feasible only in the limit.
    splits: ClassVar[bool] = False
    # Whether a step is a solve of its own, in which the lanes of a batch would wait for each other.
    nests: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        """The state before the first trial. Begin with `State.start`."""

    @abc.abstractmethod
    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """The state after one more trial."""

    def between_steps(self, loss: Loss, penalty: Penalty, state: State, running: Array) -> State:
        """The place for rare and dear work, through `rarely`. It may change the `memory`.

        In a batch, a lane that is not `running` is stepped all the same, and must want none. A
        solver that `splits` ends the solve by a `value` of `+∞` if it has proved that no point is
        feasible, or `−∞` if there is no minimum.
        """
        return state

    def renewed(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """The state at the same `x` for another problem, with what memory still applies."""
        return self.init(loss, penalty, state.x)

    def iterate(self, loss: Any, penalty: Penalty, state: State) -> State:
        """One whole iteration, on a loss and a penalty that may differ from the last call's."""
        loss = as_loss(loss)
        fresh = self.renewed(loss, penalty, state)
        fresh = fresh.replace(accepted=False, stats=jax.tree.map(jnp.add, state.stats, fresh.stats))

        def is_searching(now: tuple[State, Any]) -> Array:
            alive = jnp.isfinite(now[0].value) & ~now[0].stalled & (now[1] < MAX_REJECTIONS)
            return alive & ~now[0].accepted

        return jax.lax.while_loop(
            is_searching, lambda now: (self.step(loss, penalty, now[0]), now[1] + 1), (fresh, 0)
        )[0]

    def check(self, loss: Loss, penalty: Penalty) -> None:
        """Raise, before any solve, if this solver cannot take the loss or the penalty."""

    @property
    def by_values(self) -> bool:
        """Whether it takes no gradients, so that the check of its answer must not either."""
        return bool(self.own_tolerances) and not self.splits

    def checks_itself(self, penalty: Penalty, x: PyTree) -> bool:
        """Whether its own `stationarity` is the gain of a Newton step, and so needs no check."""
        return False

    def multipliers(self, state: State) -> list[Array] | None:
        """Those of the penalty's linked terms, which the derivatives need."""
        return None

    def meets_own_goal(self, value: Array) -> ArrayLike:
        """Whether the user gave this solver an end of its own, which needs no further check."""
        return False

    def adapted_loss(self, loss: Loss) -> Loss:
        """An equal loss on which this solver is faster. The engine asks once for each solve."""
        return loss


def require(solver: Solver, penalty: Penalty, holds: bool, needs: str) -> None:
    """Refuse a penalty that the solver cannot take."""
    if not holds:
        raise TypeError(
            f"{type(solver).__name__} needs {needs}, and this {type(penalty).__name__} is not one. "
            "NPG takes any penalty."
        )
