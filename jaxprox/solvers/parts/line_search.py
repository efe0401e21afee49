"""The line search that the nonmonotone methods share, kept as state: a pass is one trial."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, parameter
from jaxprox.core.tolerances import rounding
from jaxprox.core.trees import real_dtype, select, take, with_precision
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import inner, max_abs
from jaxprox.solvers.base import Solver, State, feasible_start, first_state
from jaxprox.solvers.parts.points import Pair, Point
from jaxprox.solvers.parts.references import Reference
from jaxprox.solvers.parts.steps import Interpolated, Spectral, StepRule

_COLLAPSED = 2e-5  # a step cut to this share of the first trial has left the rule's advice behind


def _beside(x: PyTree, gradient: PyTree) -> tuple[Any, ...]:
    """A point a short way down the gradient, the length of `x`, and that of the gradient."""
    slope, reach = max_abs(gradient), jnp.maximum(max_abs(x), 1)
    unit = otu.tree_scale(-1 / jnp.where(slope > 0, slope, 1), gradient)
    direction = select(slope > 0, unit, otu.tree_ones_like(x))
    distance = reach * (1e-5 if real_dtype(x).itemsize == 8 else 1e-2)
    beside = otu.tree_add_scale(x, distance / jnp.sqrt(inner(direction, direction)), direction)
    return beside, reach, slope


def probed_start(loss: Loss, penalty: Penalty, x0: PyTree, feasible: bool = False) -> State:
    """`State.start` with a step size, from the curvature just beside `x` down the gradient.

    With `feasible`, the probe is projected. The two points take turns in a loop, so that the loss
    is compiled once.
    """
    loss = as_loss(loss)
    x, outside = feasible_start(loss, penalty, x0)

    def evaluate(carry: tuple[PyTree, Array], is_probe: Any) -> tuple[Any, Any]:
        at = carry[0]
        if feasible:
            at = jax.lax.cond(is_probe, lambda: penalty.prox(*carry), lambda: at)
        smooth, gradient = loss.value_and_grad(at)
        beside, reach, slope = _beside(*jax.lax.stop_gradient((at, gradient)))
        return (beside, reach), (at, gradient, jnp.stack([smooth, reach, slope]))

    both = jax.lax.scan(evaluate, (x, jnp.ones((), real_dtype(x))), np.array([False, True]))[1]
    (_, gradient, (smooth, *sizes)), (beside, further, _) = take(both, 0), take(both, 1)
    state = first_state(penalty, x, smooth, gradient, outside)
    here, (reach, slope) = jax.lax.stop_gradient((state.point, sizes))
    there = here._replace(x=beside, gradient=jax.lax.stop_gradient(further))
    pair, change = Pair.between(here, there), max_abs(otu.tree_sub(there.gradient, here.gradient))
    is_curved = jnp.isfinite(pair.rr) & (pair.rr > 0) & (change > rounding(slope))
    # With no curvature to go by, move about as far as `x` is long.
    blind = reach / jnp.where(slope > 0, slope, 1)
    step = jnp.where(is_curved, pair.safeguard(pair.long, blind), blind)
    return state.replace(step_size=step, stats=state.stats.plus(1, 1, feasible))


def is_futile(base: Any, trial: Any, shrunk: Array) -> Array:
    """Whether a step, now `shrunk` to a share of the first, is too short for `F` to notice."""
    return (shrunk < _COLLAPSED) & (jnp.abs(trial.value - base.value) <= rounding(base.value))


class Search(NamedTuple):
    step: Array  # of the next trial
    shrunk: Array  # `shrink` to the power of the trials since `x` last moved
    rule: Any


class Searching(Solver):
    """A solver built on a step rule, a reference and a backtracking search."""

    rule: StepRule
    reference: Reference | None
    decrease: Parameter = parameter(above=0, below=1)
    shrink: Parameter = parameter(above=0, below=1)
    min_step: Parameter = parameter(above=0)
    max_step: Parameter = parameter(above=0)

    _defaults: ClassVar[tuple[float, float]] = (0.01, 0.25)  # `decrease` and `shrink`
    _interpolates: ClassVar[bool] = False

    def __init__(
        self,
        step: StepRule | None = None,
        reference: Reference | None = None,
        *,
        decrease: Any = None,
        shrink: Any = None,
        min_step: Any = 1e-30,
        max_step: Any = 1e30,
    ) -> None:
        name = type(self).__name__
        if not isinstance(step, StepRule | None):
            raise TypeError(f"{name}: step must be a rule like Fixed(0.1), but is {step!r}.")
        if isinstance(step, Interpolated) and not self._interpolates:
            raise TypeError(f"{name} cannot take Interpolated(), which is for ProjectedGradient.")
        if not isinstance(reference, Reference | None):
            raise TypeError(f"{name}: reference must be like MaxOf(15), but is {reference!r}.")
        self.rule, self.reference = step or Spectral(), reference
        self.decrease = self._defaults[0] if decrease is None else decrease
        self.shrink = self._defaults[1] if shrink is None else shrink
        self.min_step, self.max_step = min_step, max_step

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield self.min_step <= self.max_step, "min_step must not exceed max_step"

    def _cast(self, state: State) -> Self:
        return with_precision(self, real_dtype(state.x))

    def _first(self, state: State) -> Search:
        step, rule = self.rule.init(state.step_size)
        return Search(jnp.clip(step, self.min_step, self.max_step), jnp.ones_like(step), rule)

    def _next(self, search: Search, pair: Pair) -> Search:
        """A new search, after a move `pair`."""
        step, rule = self.rule.propose(pair, search.step, search.rule)
        shrunk = jnp.where(pair.ss > 0, 1, self.shrink * search.shrunk)
        return Search(jnp.clip(step, self.min_step, self.max_step), shrunk, rule)

    def _shorter(self, search: Search) -> Search:
        step, fallback = self.shrink * search.step, self.rule.fallback(search.rule)
        if fallback is not None:
            step = jnp.where(fallback < search.step, fallback, step)
        return search._replace(step=step, shrunk=self.shrink * search.shrunk)

    def _passes(
        self, trial: Point, pair: Pair, reference: Array, fall: Array | None = None
    ) -> Array:
        """Whether `F(z) ≤ R − fall`, up to rounding. The default fall is `δ‖z − x‖²/(2a)`.

        Near a minimum `F` is flat to rounding long before `x` is accurate. The allowance lets the
        gradient finish the job. A rule that is blind to curvature could overshoot for ever inside
        the allowance, so there the gradients must show a fall as well.
        """
        fall = self.decrease * pair.ss / (2 * trial.step_size) if fall is None else fall
        margin, noise = reference - fall - trial.value, rounding(reference)
        passes = (margin >= -noise) & jnp.isfinite(trial.value) & jnp.isfinite(pair.sr)
        if self.rule.follows_curvature:
            return passes
        return passes & ((margin > noise) | (trial.step_size * pair.sr <= 1.8 * pair.ss))

    def _is_stuck(self, base: Any, trial: Point, search: Search, accepted: Array) -> Array:
        exhausted = ~accepted & (self.shrink * search.step < self.min_step)
        return is_futile(base, trial, search.shrunk) | exhausted
