"""The proximal gradient method, and its acceleration by Beck and Teboulle (2009)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter, static, warn_if_unused
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import select, with_precision
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import inner
from jaxprox.solvers.base import Solver, State
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.points import (
    Pair,
    Point,
    bend,
    evaluate,
    extrapolate,
    next_t,
    proximal_trial,
)
from jaxprox.solvers.parts.steps import Fixed

_GROW = 1.1  # the default: a step recovers from one halving in seven iterations


class _Momentum(NamedTuple):
    y: Point
    t: Array  # that goes with `y`
    last_t: Array
    previous: Point


class _Memory(NamedTuple):
    factor: Array  # on the given or first step
    first: Array
    iteration: Array
    momentum: _Momentum | None


class ProximalGradient(Solver):
    """`x⁺ = prox(x − a·∇f(x), a)`: gradient descent, ISTA or iterative hard thresholding.

    Args:
        step: `a`: a number, or a schedule or an array as for `Fixed`. The default is `1/(1.01·L)`
            for a fixed step, and a probe of the curvature for backtracking.
        backtrack: Whether to shorten `a` until `f(z) ≤ f(y) + ⟨∇f(y), z − y⟩ + ‖z − y‖²/(2a)`.
            The default is to do so unless `step` is given. A trial that is not finite shortens it
            in any case.
        shrink: The factor on `a` after a rejection.
        grow: With backtracking, the factor on `a` after an iteration, by default 1.1. With 1 the
            step never grows, as in Beck and Teboulle's method.
    """

    schedule: Fixed | None
    backtrack: bool = static()
    shrink: Parameter = parameter(above=0, below=1)
    grow: Parameter = parameter(at_least=1)

    def __init__(
        self,
        step: Any = None,
        *,
        backtrack: bool | None = None,
        shrink: Any = 0.5,
        grow: Any = _GROW,
    ) -> None:
        self.schedule = step if isinstance(step, Fixed | None) else Fixed(step)
        self.backtrack = step is None if backtrack is None else backtrack
        warn_if_unused(self, grow is not _GROW and not self.backtrack, "grow", "with a fixed step")
        self.shrink, self.grow = shrink, grow if self.backtrack else 1.0

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        if self.schedule is None and self.backtrack:
            state = probed_start(loss, penalty, x0)
        else:
            state = State.start(loss, penalty, x0)
            step = (
                self.schedule.at(0) if self.schedule else 1 / (1.01 * as_loss(loss).lipschitz(x0))
            )
            state = state.replace(step_size=jnp.where(step < jnp.inf, step, 1))
        one = jnp.ones_like(state.value)
        return state.replace(memory=_Memory(one, state.step_size, jnp.int32(0), None))

    def renewed(self, loss: Loss, penalty: Penalty, state: State) -> State:
        fresh, old = State.start(loss, penalty, state.x), state.memory
        if old.momentum is not None:
            previous = evaluate(as_loss(loss), penalty, old.momentum.previous.x, state.step_size)
            weight = jnp.minimum(1 - old.momentum.last_t, 0) / old.momentum.t
            y = extrapolate(as_loss(loss), fresh.point, (weight, previous))[0]
            old = old._replace(momentum=old.momentum._replace(y=y, previous=previous))
            fresh = fresh.replace(stats=fresh.stats.plus(1, 1))
        return fresh.replace(step_size=state.step_size, memory=old)

    def _step_size(self, memory: _Memory) -> Array:
        full = self.schedule.at(memory.iteration) if self.schedule else memory.first
        return memory.factor * full.astype(memory.first.dtype)

    def _step_from(self, loss: Loss, penalty: Penalty, state: State, base: Point) -> State:
        self, old = with_precision(self, state.value.dtype), state.memory
        step = self._step_size(old)
        trial = proximal_trial(loss, penalty, base, step)
        pair = Pair.between(base, trial)
        accepted = jnp.isfinite(trial.value) & jnp.isfinite(pair.sr)
        if self.backtrack:
            accepted &= 2 * step * bend(loss, base, trial, pair) <= pair.ss * (
                1 + half_digits(step)
            )
        factor = old.factor * jnp.where(accepted, self.grow, self.shrink)
        return state.after(trial, accepted).replace(
            memory=old._replace(factor=factor, iteration=old.iteration + accepted),
            stalled=(pair.ss == 0) | (step < 1e-30),
        )

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        return self._step_from(as_loss(loss), penalty, state, state.point)


class FISTA(ProximalGradient):
    """`ProximalGradient` from the extrapolated point `y = x + ((t − 1)/t⁺)(x − x_prev)`.

    On a convex problem the error in `F` falls as `1/k²`. If the step may grow, `t⁺` and `y` follow
    each change of it, which keeps that rate (Scheinberg, Goldfarb and Bai 2014). With `restart` the
    momentum is cleared when a step turns against it (O'Donoghue and Candès 2015), which is much
    faster near a sharp minimum. The other arguments are those of `ProximalGradient`.
    """

    restart: bool = static()

    def __init__(self, step: Any = None, *, restart: bool = False, **search: Any) -> None:
        super().__init__(step, **search)
        self.restart = restart

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = super().init(loss, penalty, x0)
        one = jnp.ones_like(state.value)
        momentum = _Momentum(state.point, one, 0 * one, state.point)
        return state.replace(memory=state.memory._replace(momentum=momentum))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        loss, old = as_loss(loss), state.memory.momentum
        new = self._step_from(loss, penalty, state, old.y)
        last_t, previous = select(new.accepted, (old.t, state.point), (old.last_t, old.previous))
        if self.restart:
            turn = inner(otu.tree_sub(old.y.x, new.x), otu.tree_sub(new.x, state.x))
            last_t = jnp.where(turn > 0, 1, last_t)

        follows = self.grow > 1
        t = next_t(last_t, jnp.where(follows, new.step_size / self._step_size(new.memory), 1))
        renews, weight = new.accepted | follows, jnp.minimum(1 - last_t, 0) / t
        y, cost = extrapolate(loss, new.point, (weight, previous), wanted=renews)
        momentum = _Momentum(select(renews, y, old.y), t, last_t, previous)
        return new.replace(
            memory=new.memory._replace(momentum=momentum), stats=new.stats.plus(cost, cost)
        )
