"""Projected gradient methods on a closed convex set."""

import operator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.trees import computed_if, select
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.sparsity.separable import Zero
from jaxprox.runtime.reductions import inner, max_abs
from jaxprox.solvers.base import State, require
from jaxprox.solvers.parts.line_search import Search, Searching, probed_start
from jaxprox.solvers.parts.points import Pair, Point, evaluate, proximal_trial
from jaxprox.solvers.parts.references import MaxOf, Reference
from jaxprox.solvers.parts.steps import Interpolated, StepRule


class _Memory(NamedTuple):
    search: Search  # along a direction its step is `γ·β`
    history: Any
    target: PyTree  # `P(x − β·∇f(x))`
    reach: Array  # `β`
    typical: Array  # the probe's step


class ProjectedGradient(Searching):
    """Minimises `f` on a closed convex set, and never evaluates it outside.

    By default it searches along the feasible direction `d = P(x − β·∇f(x)) − x`, with one
    projection an iteration, for `f(x + γd) ≤ R + σγ⟨∇f(x), d⟩`. With `arc` it shortens `β` itself,
    with one projection a trial. `step` gives `β`, `decrease` is `σ` (1e-4), `shrink` is `θ` (0.5),
    and the default reference is `MaxOf(10)`.

    | Method | Call |
    |---|---|
    | SPG (Birgin, Martínez and Raydan 2000) | `ProjectedGradient()` |
    | PG1 | `ProjectedGradient(Interpolated(), MaxOf(1))` |
    | PG2 | `ProjectedGradient(Interpolated(), MaxOf(4))` |
    | PG3 | `ProjectedGradient(Interpolated(), AverageOf(0.5))` |
    | PG4 | `ProjectedGradient(Fixed(1.0), MaxOf(1), arc=True)` |
    """

    arc: bool = static()

    _defaults: ClassVar[tuple[float, float]] = (1e-4, 0.5)
    _interpolates: ClassVar[bool] = True

    def __init__(
        self,
        step: StepRule | None = None,
        reference: Reference | None = None,
        *,
        arc: bool = False,
        **search: Any,
    ) -> None:
        if arc and isinstance(step, Interpolated):
            raise TypeError("ProjectedGradient: Interpolated() needs a direction, so arc=False.")
        super().__init__(step, reference, **search)
        self.arc = arc

    def check(self, loss: Loss, penalty: Penalty) -> None:
        require(self, penalty, penalty.convex and penalty.is_set, "a convex set")

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0, feasible=True)
        search, target = self._cast(state)._first(state), None
        if not self.arc:
            target = _aim(penalty, state.point, search.step, state.step_size)[0]
            state = state.replace(stats=state.stats.plus(prox_calls=1))
        history = (self.reference or MaxOf(10)).init(state.value)
        return state.replace(memory=_Memory(search, history, target, search.step, state.step_size))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One trial, along the projection `arc` or along the segment to a projected target.

        It is accepted by Armijo's rule, `f(z) ≤ R + δ⟨∇f(x), z − x⟩`. On a segment only an accepted
        trial needs a projection, for the next target.
        """
        self, loss, old = self._cast(state), as_loss(loss), state.memory
        reference, search = self.reference or MaxOf(10), old.search
        if self.arc:
            trial = proximal_trial(loss, penalty, state, search.step)
        else:
            direction = otu.tree_sub(old.target, state.x)
            between = otu.tree_add_scale(state.x, search.step / old.reach, direction)
            z = select(search.step == old.reach, old.target, between)
            trial = evaluate(loss, Zero(), z, search.step)  # in the set, up to rounding
        pair = Pair.between(state, trial)
        slope = inner(state.gradient, otu.tree_sub(trial.x, state.x))
        accepted = self._passes(trial, pair, reference(old.history), -self.decrease * slope)

        interpolates = isinstance(self.rule, Interpolated)
        onward = old._replace(
            search=self._next(search, pair), history=reference.update(old.history, trial.value)
        )
        if isinstance(self.rule, Interpolated):
            sample = otu.tree_add_scale(state.x, old.reach, direction)
            change = computed_if(accepted, operator.call, (loss, sample), state.value) - state.value
            reach = self.rule.refined(old.reach, inner(state.gradient, direction), change)
            onward = onward._replace(search=onward.search._replace(step=reach, rule=reach))
        if not self.arc:
            aim = penalty, trial, onward.search.step, old.typical
            kept = old.target, trial.stationarity
            target, stationarity = computed_if(accepted, _aim, aim, kept)
            onward = onward._replace(target=target, reach=onward.search.step)
            trial = trial._replace(stationarity=stationarity)
        return state.after(trial, accepted).replace(
            memory=select(accepted, onward, old._replace(search=self._shorter(search))),
            stalled=self._is_stuck(state, trial, search, accepted),
            stats=state.stats.plus(1, 1 + (accepted & interpolates), accepted | self.arc),
        )


def _aim(penalty: Penalty, point: Point, reach: Array, typical: Array) -> tuple[PyTree, Array]:
    """`P(x − β·∇f(x))`, and the projected gradient's size, which no `β` can make falsely small."""
    v = otu.tree_add_scale(point.x, -reach, point.gradient)
    target = penalty.prox(v, reach)
    projected = otu.tree_add_scale(point.gradient, 1 / reach, otu.tree_sub(v, target))
    return target, jnp.maximum(max_abs(projected), max_abs(otu.tree_sub(target, point.x)) / typical)
