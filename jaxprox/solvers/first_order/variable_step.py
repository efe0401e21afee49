"""The accelerated method with a variable step of Liu, Wang and Liu (2024), "newAPG_vs"."""

from typing import NamedTuple

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.trees import select
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import inner
from jaxprox.solvers.base import Solver, State
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.points import Pair, Point, bend, extrapolate, next_t, proximal_trial


class _Memory(NamedTuple):
    step: Array
    k: Array
    t: Array
    fall: Array  # `D = F(x_prev) − F(x)`
    from_y: Array
    y: Point
    z: Point  # the trial from `y`, or an infinite value if there was none
    z_limit: Array  # its `q`


class VariableStepAPG(Solver):
    """Accelerated proximal gradient with no line search, for any `f` and `h`.

    It extrapolates while `F` falls in step with `‖x − x_prev‖²`, and checks the result against a
    plain step if it rises too much. The step grows slowly, and is cut when the curvature along a
    move shows it to be too long. Its constants assume an objective of moderate size.
    """

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        one, here = jnp.ones_like(state.value), state.point
        none = here._replace(value=jnp.inf * one)
        memory = _Memory(
            state.step_size, one, next_t(one), 0 * one, jnp.array(False), here, none, one
        )
        return state.replace(memory=memory)

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One trial from the extrapolated point, or from `x` if that one raised `F` too far.

        There is no line search. The next step is cut to just below the inverse of the curvature
        that this move met, if it was longer, and otherwise grows by a summable amount.
        """
        loss, old, x = as_loss(loss), state.memory, state.point
        base = select(old.from_y, old.y, x)
        trial = proximal_trial(loss, penalty, base, old.step)
        pair = Pair.between(base, trial)
        limit = pair.ss / (2 * jnp.abs(pair.sr - bend(loss, base, trial, pair)))

        tolerable = trial.value <= x.value + jnp.minimum(0.99**old.k, 0.8 * old.fall)
        accepted = trial.is_finite & (tolerable | ~old.from_y)
        keeps_z = ~old.from_y & (old.z.value < trial.value)
        new, limit = select(keeps_z, (old.z, old.z_limit), (trial, limit))
        longer = old.step + jnp.minimum(1, old.step) * old.k**-1.1
        step = jnp.where(old.step > 0.99 * limit, 0.95 * limit, longer)

        fall, move, t = x.value - new.value, otu.tree_sub(new.x, x.x), next_t(old.t)
        from_y = inner(move, move) <= 1e4 * fall
        y, cost = extrapolate(loss, new, ((1 - old.t) / t, x), wanted=accepted & from_y)
        none = old.z._replace(value=jnp.full_like(fall, jnp.inf))
        onward = _Memory(step, old.k + 1, t, fall, from_y, y, none, limit)
        again = old._replace(
            step=jnp.where(old.from_y, old.step, old.step / 2),
            from_y=jnp.array(False),
            z=select(trial.is_finite, trial, none),
            z_limit=limit,
        )
        return state.after(new, accepted, extra=cost).replace(
            memory=select(accepted, onward, again), stalled=(pair.ss == 0) | (old.step < 1e-30)
        )
