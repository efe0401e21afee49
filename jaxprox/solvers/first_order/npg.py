"""The nonmonotone proximal gradient method of Kanzow and Mehlitz (2022)."""

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxprox.core.trees import select
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import State
from jaxprox.solvers.parts.line_search import Searching, probed_start
from jaxprox.solvers.parts.points import Pair, Point, proximal_trial
from jaxprox.solvers.parts.references import MaxOf, Reference


class NPG(Searching):
    """Nonmonotone proximal gradient, for any smooth `f` and any `h` with a proximal map.

    Each iteration tries `z = prox(x − a·∇f(x), a)` and shortens `a` until
    `F(z) ≤ R − δ‖z − x‖²/(2a)`. The gradient needs no global Lipschitz constant.

    Args:
        step: The rule for the first trial `a` of each iteration. The default is `Spectral()`.
        reference: The value `R`. The default is `MaxOf(5)` for a convex penalty, and otherwise
            `MaxOf(15)`, since a longer memory finds better local minima.
        decrease: `δ`, by default 0.01.
        shrink: `τ`, the factor on `a` after a rejection, by default 0.25.
        min_step: The search stalls below this step.
        max_step: No trial is longer.
    """

    __init__ = Searching.__init__

    def _reference(self, penalty: Penalty) -> Reference:
        return self.reference or MaxOf(5 if penalty.convex else 15)

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        history = self._reference(penalty).init(state.value)
        return state.replace(memory=(self._cast(state)._first(state), history))

    def renewed(self, loss: Loss, penalty: Penalty, state: State) -> State:
        fresh, (search, _, *rest) = State.start(loss, penalty, state.x), state.memory
        history = self._reference(penalty).init(fresh.value)
        search = search._replace(shrunk=jnp.ones_like(search.shrunk))
        return fresh.replace(step_size=state.step_size, memory=(search, history, *rest))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        trial = proximal_trial(as_loss(loss), penalty, state, state.memory[0].step)
        return self.decided(penalty, state, trial)

    def decided(self, penalty: Penalty, state: State, trial: Point) -> State:
        """The state once `trial` has been accepted or rejected."""
        self = self._cast(state)
        reference, (search, history) = self._reference(penalty), state.memory
        pair = Pair.between(state, trial)
        accepted = self._passes(trial, pair, reference(history))

        onward = self._next(search, pair), reference.update(history, trial.value)
        return state.after(trial, accepted).replace(
            memory=select(accepted, onward, (self._shorter(search), history)),
            stalled=self._is_stuck(state, trial, search, accepted),
        )
