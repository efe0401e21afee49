"""The nonmonotone proximal gradient method of Kanzow and Mehlitz (2022)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox._component import Parameter, parameter
from jaxprox._trees import real_dtype, select, with_precision
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import Solver, State
from jaxprox.solvers.references import MaxOf, Reference
from jaxprox.solvers.search import is_futile, probe, proximal_trial, sufficient_decrease
from jaxprox.solvers.steps import Pair, Spectral, StepRule


class _Memory(NamedTuple):
    step: Array  # of the next trial
    shrunk: Array  # `shrink` to the power of the trials since `x` last moved
    rule: Any
    history: Any


class NPG(Solver):
    """Nonmonotone proximal gradient, for any smooth `f` and any `h` with a proximal map.

    Each iteration tries `z = prox(x − a·∇f(x), a)` and shortens `a` until
    `F(z) ≤ R − δ‖z − x‖²/(2a)`. The gradient needs no global Lipschitz constant.

    Args:
        step: The rule for the first trial `a` of each iteration. The default is `Spectral()`.
        reference: The value `R`. The default is `MaxOf(5)` for a convex penalty, and otherwise
            `MaxOf(15)`, since a longer memory finds better local minima.
        decrease: `δ`.
        shrink: `τ`, the factor on `a` after a rejection.
        min_step: The search stalls below this step.
        max_step: No trial is longer.
    """

    rule: StepRule
    reference: Reference | None
    decrease: Parameter = parameter(above=0, below=1)
    shrink: Parameter = parameter(above=0, below=1)
    min_step: Parameter = parameter(above=0)
    max_step: Parameter = parameter(above=0)

    def __init__(
        self,
        step: StepRule | None = None,
        reference: Reference | None = None,
        *,
        decrease: Any = 0.01,
        shrink: Any = 0.25,
        min_step: Any = 1e-30,
        max_step: Any = 1e30,
    ) -> None:
        if not isinstance(step, StepRule | None):
            raise TypeError(f"NPG: step must be a step rule such as Spectral(), but is {step!r}.")
        if not isinstance(reference, Reference | None):
            raise TypeError(f"NPG: reference must be like MaxOf(15), but is {reference!r}.")
        self.rule, self.reference = step or Spectral(), reference
        self.decrease, self.shrink = decrease, shrink
        self.min_step, self.max_step = min_step, max_step

    def conditions(self, x: PyTree | None) -> Any:
        yield self.min_step <= self.max_step, "min_step must not exceed max_step"

    def _reference(self, penalty: Penalty) -> Reference:
        return self.reference or MaxOf(5 if penalty.convex else 15)

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probe(as_loss(loss), State.start(loss, penalty, x0))
        self = with_precision(self, real_dtype(state.x))
        step, rule = self.rule.init(state.step_size)
        step = jnp.clip(step, self.min_step, self.max_step)
        history = self._reference(penalty).init(state.value)
        return state.replace(memory=_Memory(step, jnp.ones_like(step), rule, history))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        self = with_precision(self, real_dtype(state.x))
        reference, memory = self._reference(penalty), state.memory

        trial = proximal_trial(as_loss(loss), penalty, state, memory.step)
        pair = Pair.between(state, trial)
        accepted = sufficient_decrease(trial, pair, reference(memory.history), self.decrease)

        step, rule = self.rule.propose(pair, memory.step, memory.rule)
        shorter = memory._replace(
            step=self.shrink * memory.step, shrunk=self.shrink * memory.shrunk
        )
        onward = _Memory(
            jnp.clip(step, self.min_step, self.max_step),
            jnp.where(pair.ss > 0, 1, shorter.shrunk),
            rule,
            reference.update(memory.history, trial.value),
        )
        stalled = is_futile(state, trial, memory.shrunk) | ~accepted & (
            shorter.step < self.min_step
        )
        return state.move(trial, accepted).replace(
            memory=select(accepted, onward, shorter), stalled=stalled
        )
