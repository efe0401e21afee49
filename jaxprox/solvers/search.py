"""The proximal gradient trial, and the parts of a line search along it."""

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array

from jaxprox._trees import epsilon, inner, max_abs, real_dtype, select
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import State
from jaxprox.solvers.steps import Pair

_COLLAPSED = 2e-5  # a step cut to this share of the first trial has left the rule's advice behind


def rounding(value: Array) -> Array:
    """How far two objective values near `value` can differ and still mean the same."""
    return 8 * epsilon(value) * jnp.abs(value)


def proximal_trial(loss: Loss, penalty: Penalty, base: State, step: Array) -> State:
    """The state at `z = prox(v, step)`, where `v = x − step·∇f(x)`.

    `∇f(z) + (v − z)/step` is a subgradient at `z`. It is formed from `v` as rounded: the usual
    form in `x` and `∇f(x)` gives zero whenever a step is too short to move `x`.
    """
    v = otu.tree_add_scale(base.x, -step, base.gradient)
    z = penalty.prox(v, step)
    smooth, gradient = loss.value_and_grad(z)
    subgradient = otu.tree_add_scale(gradient, 1 / step, otu.tree_sub(v, z))
    return base.replace(
        x=z,
        value=smooth + penalty(z),
        gradient=gradient,
        step_size=step,
        stationarity=max_abs(subgradient),
        stats=base.stats.plus(1, 1, 1),
    )


def probe(loss: Loss, state: State) -> State:
    """`state` with a first step size, from the curvature just beside `x` down the gradient."""
    real = real_dtype(state.x)
    slope = max_abs(state.gradient)
    unit = otu.tree_scale(-1 / jnp.where(slope > 0, slope, 1), state.gradient)
    direction = select(slope > 0, unit, otu.tree_ones_like(state.x))
    reach = jnp.maximum(max_abs(state.x), 1)
    distance = reach * (1e-5 if real.itemsize == 8 else 1e-2)
    beside = otu.tree_add_scale(
        state.x, distance / jnp.sqrt(inner(direction, direction)), direction
    )
    pair = Pair.between(state, state.replace(x=beside, gradient=loss.value_and_grad(beside)[1]))
    # With no curvature to go by, move about as far as `x` is long.
    blind = reach / jnp.where(slope > 0, slope, 1)
    step = jnp.where(jnp.isfinite(pair.rr) & (pair.rr > 0), pair.safeguard(pair.long, blind), blind)
    return state.replace(step_size=jax.lax.stop_gradient(step), stats=state.stats.plus(1, 1))


def sufficient_decrease(trial: State, pair: Pair, reference: Array, decrease: Array) -> Array:
    """Whether `F(z) ≤ R − δ‖z − x‖²/(2a)`, up to rounding, at a finite value and gradient.

    Near a minimum `F` is flat to rounding long before `x` is accurate. The allowance lets the
    gradient finish the job.
    """
    target = reference - decrease * pair.ss / (2 * trial.step_size) + rounding(reference)
    return (trial.value <= target) & jnp.isfinite(trial.value) & jnp.isfinite(pair.sr)


def is_futile(base: State, trial: State, shrunk: Array) -> Array:
    """Whether a step, now `shrunk` to a share of the first, is too short for `F` to notice."""
    return (shrunk < _COLLAPSED) & (jnp.abs(trial.value - base.value) <= rounding(base.value))
