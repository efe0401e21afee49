"""NPG with a diagonal Barzilai–Borwein metric (Park, Dhar, Boyd and Shah 2020)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.trees import flatten, select, size, unflatten
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import State, require
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.points import Pair, evaluate
from jaxprox.solvers.parts.references import Reference


class VariableMetricNPG(NPG):
    """NPG with one step `1/uᵢ` for each coordinate, for a separable penalty ("VMNSPG").

    After a move, `uᵢ ← clip((sᵢrᵢ + μuᵢ)/(sᵢ² + μ), 1/BB1, 1/BB2)`, with `μ = inertia`. The other
    arguments are those of `NPG`, which has a step rule in place of this.
    """

    inertia: Parameter = parameter(above=0)

    def __init__(
        self, reference: Reference | None = None, *, inertia: Any = 1e-3, **search: Any
    ) -> None:
        super().__init__(None, reference, **search)
        self.inertia = inertia

    def check(self, loss: Loss, penalty: Penalty) -> None:
        require(self, penalty, penalty.separable, "a separable penalty")

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        search = self._cast(state)._first(state)
        # The steps are `search.step·shares`, so that a rejection shortens them all.
        shares = jnp.ones(size(state.x), search.step.dtype)
        return state.replace(memory=(search, self._reference(penalty).init(state.value), shares))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        self = self._cast(state)
        reference, (search, history, shares) = self._reference(penalty), state.memory
        steps, x, gradient = search.step * shares, flatten(state.x), flatten(state.gradient)

        v = x - steps * gradient
        z = penalty.prox(unflatten(v, state.x), unflatten(steps, jax.tree.map(jnp.real, state.x)))
        normal = unflatten((v - flatten(z)) / steps, z)
        trial = evaluate(as_loss(loss), penalty, z, jnp.min(steps), normal)
        pair = Pair.between(state, trial)
        s, r = jax.lax.stop_gradient((flatten(z) - x, flatten(trial.gradient) - gradient))
        ss, sr = (jnp.conj(s) * s).real, (jnp.conj(s) * r).real
        accepted = self._passes(
            trial, pair, reference(history), self.decrease * jnp.sum(ss / steps) / 2
        )

        longest, shortest = self._next(search, pair), pair.safeguard(pair.short, search.step)
        metric = (sr + self.inertia / steps) / (ss + self.inertia)
        metric = jnp.maximum(jnp.minimum(metric, 1 / shortest), 1 / longest.step)
        onward = longest, reference.update(history, trial.value), 1 / (metric * longest.step)
        return state.after(trial, accepted).replace(
            memory=select(accepted, onward, (self._shorter(search), history, shares)),
            stalled=self._is_stuck(state, trial, search, accepted),
        )
