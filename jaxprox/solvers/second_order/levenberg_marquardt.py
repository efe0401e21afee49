"""The method of Levenberg (1944) and Marquardt (1963), with a penalty."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, behaves_as, parameter
from jaxprox.core.tolerances import ROUNDINGS, rounding, third_of_digits, vanishing
from jaxprox.core.trees import epsilon, from_reals, matmul, ratio, select, to_reals
from jaxprox.losses.base import Loss
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.residuals import Residuals
from jaxprox.penalties.base import Penalty
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Solver, State, feasible_start, first_state
from jaxprox.solvers.parts.points import Point
from jaxprox.solvers.second_order.gauss_newton import (
    Model,
    column_norms,
    faces_of,
    has_faces,
    linearised,
)

_LEAST_RATIO = 1e-4  # of the true fall to the predicted one, for a trial to be accepted
# A change in `F` below this share is taken from the gradients. The values of an adaptive ODE solver
# and their derivatives disagree by about so much.
_SLIGHT = 1e-5
_STALE = 30  # so a damping of 1e-3, which six good steps bring, frees a parameter in any case
_IDLE = 20  # trials in a row that lower neither `F` nor the measure, before it has stalled


class _Memory(NamedTuple):
    model: Model
    longest: Array  # the largest norm that each column of `J` has had
    reach: Array  # the largest size that each parameter has had
    noise: Array  # the part of the residuals, each on its own, that rounding `x` could explain
    damping: Array
    growth: Array  # the factor on the damping after the next rejection
    record: Array  # the least measure so far
    idle: Array


def _evaluate(loss: Any, x: PyTree, longest: Any, reach: Any) -> tuple[Any, ...]:
    """`f(x)`, and the first four fields of the memory there.

    A parameter's scale is the `longest` norm of its column (Moré 1978), so that it cannot run off
    to where it has no effect. But a wild start would then freeze it for good. So a past norm counts
    only up to `_STALE` times `‖r‖/reach`, the norm at which the parameter could explain all of `r`.
    """
    v, both = to_reals(x), linearised(loss, x)
    factor = linalg.triangular_factor(both)
    *_, length = norms = column_norms(factor)
    longest, reach = jnp.maximum(longest, norms[:-1]), jnp.maximum(reach, jnp.abs(v))
    scales = jnp.maximum(norms[:-1], jnp.fmin(longest, _STALE * length / reach))
    scales = jnp.where(scales > jnp.finfo(v.dtype).tiny, scales, 1)
    model = Model(factor[:-1, :-1] / scales[None], factor[:-1, -1], scales)
    rounded = jnp.sum(jnp.abs(both[:, :-1] * (2 * epsilon(x) * v[None])), axis=1)
    noise = jnp.linalg.norm(jnp.minimum(rounded, jnp.abs(both[:, -1])))
    return length * length / 2, model, longest, reach, noise


class LevenbergMarquardt(Solver):
    """For `Residuals` or `LeastSquares`. It is blind to the units of the parameters.

    A trial minimises `½‖Jd + r‖² + ½μ‖Dd‖² + h(x + d)`, where `J` is the Jacobian of the residuals
    `r`, and `D` holds the norms of its columns (Aravkin, Baraldi and Orban 2024). With `ϱ` the true
    fall over the predicted one, `μ` is multiplied by `max(⅓, 1 − (2ϱ − 1)³)`, or after rejections
    by 2, 4, 8, … (Nielsen 1999). A trial with NaN or infinity is rejected.

    With a box or an ℓ1 term the model is minimised exactly, and the fit stops on the cosine between
    `r` and the span of the free columns. That is the root of the share of `F` which a Gauss–Newton
    step would gain. Any other penalty gets `AnnealedADMM` on the model, the largest cosine with one
    column, and the Newton check. Both allow for what rounding the parameters does to `r`.

    `stats` counts a Jacobian as one gradient. Implicit derivatives use the true Hessian.

    Args:
        damping: The first `μ`. A smaller one saves a few steps from a near start, and loses more
            of the far ones.
    """

    damping: Parameter = parameter(1.0, above=0)

    own_tolerances: ClassVar[dict[int, float]] = {32: 1e-4, 64: 1e-8}
    is_scale_free: ClassVar[bool] = True
    by_values = False

    def check(self, loss: Loss, penalty: Penalty) -> None:
        if not behaves_as(loss, Residuals, LeastSquares):
            raise TypeError(
                f"LevenbergMarquardt needs the residuals, and this {type(loss).__name__} gives "
                "only a value. Pass Residuals(function), where the function returns them unsquared."
            )

    def checks_itself(self, penalty: Penalty, x: PyTree) -> bool:
        return has_faces(penalty, x)

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        self.check(loss, penalty)
        x, outside = feasible_start(loss, penalty, x0)
        smooth, model, longest, reach, noise = _evaluate(loss, x, 0, 0)
        state = first_state(penalty, x, smooth, from_reals(model.gradient, x), outside)
        damping, growth, record = (jnp.asarray(a, smooth.dtype) for a in (self.damping, 2, jnp.inf))
        memory = _Memory(model, longest, reach, noise, damping, growth, record, jnp.int32(0))
        return state.replace(memory=memory)

    def _measure(self, error: Any, length: Array, noise: Array) -> Array:
        """`error(damping)` beyond the `noise`, over the `length` of the residuals.

        The damping hides just those directions in which rounding `J` could fake such an error.
        """
        allowed = self.own_tolerances[8 * length.dtype.itemsize] + ratio(noise, length)
        found = error(jnp.square(2 * epsilon(length) / jnp.minimum(allowed, 1)))
        return ratio(jnp.maximum(found - noise, 0), length)

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """Minimise the damped model, linearise the residuals there, and judge that trial.

        The `blur` is how far rounding may move `F`. A trial that lowers neither `F` beyond it, nor
        the measure, is idle.
        """
        old: _Memory = state.memory
        x, model = to_reals(state.x), old.model
        if is_exact := has_faces(penalty, state.x):
            kinks = faces_of(penalty, state.x)
            z, step = model.minimise_on_face(kinks, x, old.damping), jnp.max(model.scales) ** -2
        else:
            z, normal, step = model.minimise_by_prox(penalty, state.x, old.damping)
        there, d = from_reals(z, state.x), z - x
        smooth, new, longest, reach, noise = _evaluate(loss, there, old.longest, old.reach)
        gradient, value = new.gradient, smooth + penalty(there)

        def error(damping: Array) -> Array:
            if is_exact:
                return new.decrement(kinks.face(z, gradient, 1.0), damping)
            return max_abs((gradient + normal) / new.scales)

        length = jnp.sqrt(2 * (smooth + jnp.abs(value - smooth)))
        measure = self._measure(error, length, _excused(model.bend(d), new, z, noise))
        # An exact fit at the origin has no scale of its own to be measured by.
        is_origin = (jnp.abs(z) <= vanishing(z) * reach) & (jnp.abs(d) <= vanishing(z) * reach)
        measure = jnp.where(jnp.all(is_origin) & jnp.any(d != 0), 0, measure)
        trial = Point(there, value, smooth, from_reals(gradient, state.x), step, measure)

        blur = rounding(state.value) + old.noise * (jnp.sqrt(2 * state.smooth) + old.noise)
        fit = _gain_ratio(state, trial, old, d, blur + _SLIGHT * jnp.abs(state.value))
        accepted = trial.is_finite & (fit > _LEAST_RATIO)
        eased = old.damping * jnp.maximum(1 / 3, 1 - (2 * fit - 1) ** 3)
        gains = accepted & ((value < state.value - blur) | (measure < old.record))
        idle = jnp.where(gains, 0, old.idle + 1)
        eased, record = (
            jnp.maximum(eased, ROUNDINGS**2 * vanishing(x)),
            jnp.fmin(old.record, measure),
        )
        onward = _Memory(new, longest, reach, noise, eased, jnp.full_like(eased, 2), record, idle)
        back = old._replace(damping=old.damping * old.growth, growth=2 * old.growth, idle=idle)
        memory = select(accepted, onward, back)
        stalled = (idle >= _IDLE) | (memory.damping * vanishing(x) > 1)
        return state.after(trial, accepted).replace(memory=memory, stalled=stalled)


def _excused(moved: Array, model: Model, x: Array, noise: Array) -> Array:
    """How much of the error at `x` may be put down to rounding.

    None, until a step has `moved` the residuals by no more than the `noise`. And little where the
    parameters' effects cancel in `Jx`, as far down a valley: there rounding has ruined the fit.
    """
    share = jnp.minimum(noise, third_of_digits(x) * jnp.sqrt(2 * model.bend(x)))
    return jnp.where(moved <= 2 * noise**2, share, 0)


def _gain_ratio(old: State, new: Point, memory: _Memory, d: Array, slight: Array) -> Array:
    """The fall in `F` over the model's. A `slight` one comes from the trapezium rule."""
    model, fall = memory.model, old.value - new.value
    slope, modelled = matmul(model.gradient, d), model.bend(d)
    predicted = fall + (new.smooth - old.smooth) - slope - modelled
    # A convex model falls by at least this at its minimiser, and here nothing cancels.
    least = modelled + memory.damping * jnp.sum(jnp.square(model.scales * d))
    bent = (matmul(to_reals(new.gradient), d) - slope) / 2
    is_slight = jnp.maximum(jnp.abs(fall), predicted) <= slight
    found = jnp.where(is_slight, 1 - ratio(bent - modelled, least), fall / jnp.abs(predicted))
    return jax.lax.stop_gradient(found)
