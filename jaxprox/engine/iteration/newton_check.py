"""Checks a point that looks stationary, by trying to improve it with Newton steps.

A small gradient proves little in a long valley: one stiff direction sets its scale, and hides the
rest. So conjugate gradients solve the Newton system on the point's face, and if that predicts a
gain, the objective is tried along the step. If a zero or a bound blocks the step, that coordinate
is held, and the step is made again. Only a true gain refutes the point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.tolerances import ROUNDINGS, half_digits, rounding, vanishing
from jaxprox.core.trees import (
    Linear,
    arbitrary,
    epsilon,
    flatten,
    from_reals,
    replace,
    select,
    to_reals,
)
from jaxprox.engine.iteration.curvature import Derivatives, from_gradients, from_values
from jaxprox.engine.iteration.face import FaceSystem, face_step, real_prox
from jaxprox.engine.iteration.scales import (
    column_norms,
    gradient_errors,
    measure_slopes,
    objective_scales,
    probe_loss,
)
from jaxprox.engine.problem import Problem
from jaxprox.engine.variables.curved import Shrunk, curvature_units, needs_units
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.krylov import Iterate, conjugate_gradients
from jaxprox.runtime.packing import packed_while
from jaxprox.runtime.reductions import OUTLYING, inner, largest_in_scale, max_abs, maxima_and_sums
from jaxprox.solvers.base import Stats

_STIFF_TOL, _STIFF_ROUNDING = 30, 1e4  # how much finer a gain counts, if curvatures differ widely
_BRIEF, _BRIEF_UNSCALED, _LONGEST = 6, 24, 100  # conjugate gradient steps; the last finds a gain
_TRIALS, _FACES = 24, 32  # the most lengths of one Newton step, and the most such steps
_SHRINK = 0.25  # from one length to the next


class Check(NamedTuple):
    measure: Array  # to compare with `tol`
    x: PyTree  # the best point that was tried
    gain: Array
    residual: Array  # of the stationarity test, at the point that was checked
    stats: Stats


class _Walk(NamedTuple):
    point: Array
    held: Array
    gain: Array
    faces: Array  # so far, or the limit once the walk is over
    energy: Array  # these two are of the first point
    errors: tuple[Array, Array, Array]  # from `gradient_errors`
    stats: Stats


class _Search(NamedTuple):
    """Where the search along a Newton step `d` stands."""

    best: Array
    change: Array  # in `F`, at `best`
    taken: Array  # the share of `d` that led there
    trials: Array
    to_bound: Array  # for each coordinate, 1 over the share of `d` that takes it to a bound
    goes_on: Array


def _prox_step(
    penalty: Penalty, x: PyTree, gradient: Array, step: Array
) -> tuple[Array, Linear, Array]:
    """The proximal gradient step from `x`, the Jacobian of the prox, and a subgradient.

    The penalty's pull can be too slight to move a large `x`. Along the face, the derivative in the
    step still has all its digits.
    """
    v = to_reals(x) - step * gradient
    z, linear = jax.linearize(lambda v, step: real_prox(penalty, v, step, x), v, step)
    normal, linear = (v - z) / step, jax.jit(linear)
    along = linear(normal, jnp.zeros_like(step))
    pull = linear(jnp.zeros_like(v), jnp.ones_like(step))
    subgradient = gradient + (normal - along) - pull
    noise = epsilon(v) * jnp.abs(gradient)  # all that is left of a huge force on a held coordinate
    subgradient = jnp.where(jnp.abs(subgradient) <= 2 * noise, 0, subgradient)
    return z, lambda u: linear(u, jnp.zeros_like(step)), subgradient


def _newton_step(
    face: FaceSystem, r: Array, noise: Array, allowed: Array, brief: int, damping: float
) -> tuple[Array, ...]:
    """The step for the residual `r`, `step` times the gain that it predicts, and the products.

    It stops at a residual of `noise`, and is damped. Otherwise it would follow rounding without
    end along a direction that the loss ignores, such as that between duplicate columns.
    """
    size, eps = max_abs(r), epsilon(r)
    size = jnp.where(size > 0, size, 1)
    r, allowed, noise = r / size, allowed / size / size, jnp.maximum(noise / size, 8 * eps)
    first = inner(r, r) / 2

    def goes_on(now: Iterate) -> Array:
        hopeful = first + now.gain > allowed
        limit = jnp.where(hopeful, min(_LONGEST, 4 * len(r)), min(brief, 3 * len(r)))
        return (now.largest > noise) & (now.steps < limit)

    # Where the curvature is negative or lost, the objective will tell how far to go.
    found = conjugate_gradients(
        lambda u: face.symmetric(u) + damping * u,
        face.J(face.keep(r)),
        goes_on,
        least=vanishing(r),
        last_length=lambda size, bent, _: size / bent,
    )
    return size * (r + face.J(found.x)), (first + found.gain) * size * size, found.steps + 1


def _search_along(
    penalty: Penalty,
    change_at: Callable[[Array], Array],
    x: PyTree,
    gradient: Array,
    d: Array,
    signs: Array,
    noise: Array,
    step: Array,
    least: Array,
) -> tuple[_Search, Array, Array]:
    """The best feasible point along `d`, the coordinates that block the step, and whether any do.

    After the whole step come those to the first zero and to the first bound, where a face ends, and
    then ever shorter ones, down to `least`.
    """
    point, slight = to_reals(x), epsilon(d) * step / ROUNDINGS
    to_zero = jnp.where(signs * d < 0, jnp.abs(d / point), 0)

    def trial(now: _Search) -> _Search:
        first_zero, first_bound = maxima_and_sums([to_zero, now.to_bound], [])[0]
        shorter = _SHRINK ** (now.trials - 2).astype(d.dtype)
        rate = jnp.maximum(jnp.where(now.trials == 1, first_zero, first_bound), 1)
        t = jnp.where(now.trials > 2, shorter, 1 / rate)
        aim = jnp.where((to_zero == rate) & (now.trials == 1), 0, point + t * d)
        # The gradient keeps rounding from lifting a masked coordinate off its bound.
        z = real_prox(penalty, aim - slight * gradient, slight, x)
        change = change_at(z)
        cut = (jnp.abs(z - aim) > 1e-3 * jnp.abs(d)) & (d != 0) & (now.trials == 0)
        to_bound = jnp.where(cut, 1 / jnp.maximum((z - point) / d, 0), now.to_bound)
        passed = (now.change < -noise) & ~(change < now.change)
        ends = (now.trials > 2) & (passed | (shorter < least)) | (now.trials + 1 >= _TRIALS)
        best = select(change < now.change, (z, change, t), now[:3])
        return _Search(*best, now.trials + 1, jnp.abs(to_bound), ~ends)

    zero = jnp.zeros_like(least)
    start = _Search(point, zero, zero, jnp.int32(0), jnp.zeros_like(d), least < 1)
    found = packed_while(lambda now: now.goes_on, trial, start)
    ends = jnp.maximum(to_zero, found.to_bound)
    first_end = max_abs(ends)
    is_blocked = (first_end > 1) & (found.taken < 1) & (least < 1)
    return found, is_blocked & (ends == first_end), is_blocked


def _change(
    problem: Problem, at: Derivatives, x: PyTree, h: Array, blurred: Any, z: Array
) -> Array:
    """`F(z) − F(x)`, or infinity if the gradient at `z` is not finite. `h` is the penalty at `x`.

    If a constant in `f` has `blurred` its values, a small change comes from the trapezium rule.
    """
    loss, penalty, there = problem.loss, problem.penalty, from_reals(z, x)
    if blurred is None:
        return (loss(there) + penalty(there)) - (at.value + h)
    value, gradient = loss.value_and_grad(there)
    by_slopes = inner(at.gradient + to_reals(gradient), z - to_reals(x)) / 2
    lost = blurred & (jnp.abs(value - at.value) <= 4 * rounding(value))
    change = jnp.where(lost, by_slopes, value - at.value) + (penalty(there) - h)
    return jnp.where(jnp.isfinite(by_slopes), change, jnp.inf).astype(z.dtype)


def _derivatives(given: Problem, x: PyTree, point: Array) -> tuple[Problem, Derivatives, Any, bool]:
    """The problem in the units of its curvature, its derivatives there, and those units.

    The last result says that the loss must not be differentiated, so that they come from values.
    """
    loss, here = given.loss, from_reals(point, x)
    blind = given.solver.by_values and loss.gradient_scale(x) is None
    at = from_values(loss, here) if blind else from_gradients(loss, here, given.x0)
    if not needs_units(loss, given.penalty, x) or given.solver.by_values or given.solver.splits:
        return given, at, None, blind
    units = curvature_units(at.H, given.penalty, here)
    problem = replace(given, loss=Shrunk(loss, units), penalty=given.penalty.in_units(units))
    return problem, at.in_units(flatten(units)), flatten(units), blind


def _on_face(given: Problem, x: PyTree, last_step: Array, tol: Array, walk: _Walk) -> _Walk:
    """One Newton step from `walk.point`, with the coordinates that blocked earlier ones held."""
    problem, at, units, blind = _derivatives(given, x, walk.point)
    units, is_stiff = (1, False) if units is None else (units, jnp.any(units < 1))
    point, penalty = walk.point / units, problem.penalty
    here, has_columns = from_reals(point, x), column_norms(given) is not None

    curvature, bent, extent, steepest = probe_loss(problem, at, point)
    reach = jnp.maximum(extent, 1)
    if not has_columns:  # where `f` is linear, move about as far as `x` is long
        slope = jnp.minimum(steepest, largest_in_scale(jnp.abs(at.gradient)))
        curvature = jnp.maximum(curvature, half_digits(x) * slope / reach)
    step = face_step(penalty, curvature, last_step)
    z, J, subgradient = _prox_step(penalty, here, at.gradient, step)
    moves = ~walk.held
    face = FaceSystem(at.H, lambda u: moves * J(moves * u), step)
    parts = at.value, penalty(here)
    value = (parts[0] + parts[1]).astype(point.dtype)
    along = J(arbitrary(point)) + (z - point)
    slopes = measure_slopes(given, here, at.gradient, subgradient, along)
    size, energy = objective_scales(problem.loss, here, parts, bent, slopes.work, along)

    # A gain that the values cannot show comes from the gradients, if there are any to go by. So do
    # the last gains at a barrier, where Newton's model understates them.
    blurred = None if blind else (jnp.abs(value) > 2 * size) | is_stiff
    lost = rounding(value if blind else jnp.where(jnp.abs(value) > 2 * size, size, value))
    lost /= jnp.where(is_stiff, _STIFF_ROUNDING, 1)
    allowed = jnp.maximum((tol / jnp.where(is_stiff, _STIFF_TOL, 1)) ** 2 * energy, lost)
    noise = has_columns * epsilon(x) * step * jnp.sqrt(size)
    effort = (_BRIEF, 4 * epsilon(x)) if has_columns else (_BRIEF_UNSCALED, 0)
    d, predicted, products = _newton_step(
        face, -step * subgradient * moves, noise, step * allowed, *effort
    )
    d = d if has_columns else d * jnp.minimum(1, OUTLYING * reach / max_abs(d))
    least, signs = step * allowed / predicted, jnp.sign(jnp.where(point == 0, z, point))
    change_at = functools.partial(_change, problem, at, here, parts[1], blurred)
    found, blocks, is_blocked = _search_along(
        penalty, change_at, here, at.gradient, d, signs, lost, step, least
    )
    gain, trials = jnp.where(-found.change > lost, -found.change, 0), found.trials

    errors = gradient_errors(given, here, slopes, jnp.maximum(steepest, extent / step), energy)
    # If curvatures differ widely no gradient need be small, so Newton's decrement stands for it.
    decrement = 5 * jnp.sqrt(jnp.abs(predicted / step) / energy)
    errors = select(is_stiff, (jnp.zeros_like(gain), jnp.zeros_like(gain), decrement), errors)
    cost = at.cost(products + 3 - has_columns).plus(trials * (not blind), trials, 1 + trials)
    return _Walk(
        found.best * units,
        walk.held | blocks,
        walk.gain + gain,
        jnp.where(is_blocked | is_stiff & (gain > 0), walk.faces + 1, _FACES),
        *select(walk.faces == 0, (energy, errors), (walk.energy, walk.errors)),
        jax.tree.map(jnp.add, walk.stats, cost),
    )


def check(
    problem: Problem, x: PyTree, last_step: Array, tol: Array, can_go_on: Any, wanted: Any
) -> Check:
    """`problem` is in its working variables, and its `x0` is where the solve began.

    The penalty's pull may be lost in rounding, so it is the measure only if the solver `can_go_on`.
    Unless the check is `wanted` it does no work, and finds no fault.
    """
    first = to_reals(x)
    zero, none = jnp.zeros((), first.dtype), jnp.zeros(first.shape, bool)
    faces = jnp.where(wanted, 0, _FACES).astype(jnp.int32)
    walk = packed_while(
        lambda walk: walk.faces < _FACES,
        functools.partial(_on_face, problem, x, last_step, tol),
        _Walk(first, none, zero, faces, zero, (zero, zero, zero + jnp.inf), Stats()),
    )
    measure = jnp.where(walk.gain > 0, jnp.sqrt(walk.gain / walk.energy), 0)
    entrywise, by_pull, residual = walk.errors
    measure = jnp.maximum(measure, jnp.maximum(entrywise, jnp.where(can_go_on, by_pull, 0)))
    if column_norms(problem) is None:  # a minimum of 0 at 0 has no scale
        start, *ends = maxima_and_sums([to_reals(problem.x0), first, walk.point], [])[0]
        measure = jnp.fmin(measure, jnp.maximum(*ends) / (100 * jnp.minimum(start, 1)))
    return Check(measure, from_reals(walk.point, x), walk.gain, residual, walk.stats)
