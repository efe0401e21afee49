"""The proximal gradient method, and its acceleration by Beck and Teboulle (2009)."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox._component import Parameter, parameter, static
from jaxprox._trees import epsilon, inner, select
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import Solver, State
from jaxprox.solvers.momentum import extrapolate, next_t
from jaxprox.solvers.points import Pair, Point, bend, proximal_trial
from jaxprox.solvers.search import probed_start
from jaxprox.solvers.steps import Fixed


class _Memory(NamedTuple):
    step: Array  # before any shrinking
    shrunk: Array
    iteration: Array
    t: Array
    y: Point | None


class ProximalGradient(Solver):
    """`x⁺ = prox(x − a·∇f(x), a)`: gradient descent, ISTA or iterative hard thresholding.

    Args:
        step: `a`: a number, or an array with one for each iteration. The default is `1/(1.01·L)`
            for a fixed step, and a probe of the curvature for backtracking.
        backtrack: Whether to shorten `a`, for good, until `f(z) ≤ f(y) + ⟨∇f(y), z − y⟩ +
            ‖z − y‖²/(2a)`. The default is to do so unless `step` is given. A trial that is not
            finite shortens it in any case.
        shrink: The factor on `a` after a rejection.
    """

    schedule: Fixed | None
    backtrack: bool = static()
    shrink: Parameter = parameter(above=0, below=1)

    _accelerates: ClassVar[bool] = False

    def __init__(
        self, step: Any = None, *, backtrack: bool | None = None, shrink: Any = 0.5
    ) -> None:
        self.schedule = step if isinstance(step, Fixed | None) else Fixed(step)
        self.backtrack, self.shrink = step is None if backtrack is None else backtrack, shrink

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        if self.schedule is None and self.backtrack:
            state = probed_start(loss, penalty, x0)
            step = state.step_size
        else:
            state = State.start(loss, penalty, x0)
            step = (
                self.schedule.at(0) if self.schedule else 1 / (1.01 * as_loss(loss).lipschitz(x0))
            )
            state = state.replace(step_size=jnp.where(step < jnp.inf, step, 1))
        one, y = jnp.ones_like(state.value), state.point if self._accelerates else None
        return state.replace(memory=_Memory(state.step_size, one, jnp.int32(0), one, y))

    def _momentum(self, loss: Loss, state: State, trial: Point, wanted: Array) -> tuple[Any, ...]:
        """The next `t` and `y`, and the evaluations that they cost."""
        return state.memory.t, None, 0

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        loss, memory = as_loss(loss), state.memory
        base = memory.y if self._accelerates else state.point
        full = self.schedule.at(memory.iteration) if self.schedule else memory.step
        step = memory.shrunk * full.astype(memory.step.dtype)

        trial = proximal_trial(loss, penalty, base, step)
        pair = Pair.between(base, trial)
        accepted = jnp.isfinite(trial.value) & jnp.isfinite(pair.sr)
        if self.backtrack:
            accepted &= 2 * step * bend(loss, base, trial, pair) <= pair.ss * (
                1 + epsilon(step) ** 0.5
            )

        t, y, cost = self._momentum(loss, state, trial, accepted)
        onward = memory._replace(iteration=memory.iteration + 1, t=t, y=y)
        shorter = memory._replace(shrunk=jnp.asarray(self.shrink, step.dtype) * memory.shrunk)
        return state.after(trial, accepted, extra=cost).replace(
            memory=select(accepted, onward, shorter), stalled=(pair.ss == 0) | (step < 1e-30)
        )


class FISTA(ProximalGradient):
    """`ProximalGradient` from the extrapolated point `y = x + ((t − 1)/t⁺)(x − x_prev)`.

    On a convex problem the error in `F` falls as `1/k²`. With `restart` the momentum is cleared
    when a step turns against it (O'Donoghue and Candès 2015), which is much faster near a sharp
    minimum. The other arguments are those of `ProximalGradient`.
    """

    restart: bool = static()

    _accelerates: ClassVar[bool] = True

    def __init__(self, step: Any = None, *, restart: bool = False, **search: Any) -> None:
        super().__init__(step, **search)
        self.restart = restart

    def _momentum(self, loss: Loss, state: State, trial: Point, wanted: Array) -> tuple[Any, ...]:
        t = state.memory.t
        if self.restart:
            turn = inner(otu.tree_sub(state.memory.y.x, trial.x), otu.tree_sub(trial.x, state.x))
            t = jnp.where(turn > 0, 1, t)
        y, cost = extrapolate(loss, trial, ((1 - t) / next_t(t), state.point), wanted=wanted)
        return next_t(t), y, cost
