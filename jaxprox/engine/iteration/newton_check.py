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
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.krylov import Iterate, conjugate_gradients
from jaxprox.core.trees import (
    Linear,
    arbitrary,
    epsilon,
    flatten,
    from_reals,
    max_abs,
    ratio,
    select,
    to_reals,
)
from jaxprox.engine.iteration.curvature import Derivatives, from_gradients, from_values
from jaxprox.engine.iteration.face import FaceSystem, face_step, real_prox
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Problem
from jaxprox.losses.linear import LinearModel
from jaxprox.penalties.base import Penalty
from jaxprox.qp.verdict import SLACK
from jaxprox.solvers.base import Stats
from jaxprox.solvers.parts.points import rounding

SETTLED = 3e-8
"""With unit columns, a gradient below this times `√F` hides no gain in any valley that counts."""

_BRIEF, _BRIEF_UNSCALED, _LONGEST = 6, 24, 100  # conjugate gradient steps; the last finds a gain
_TRIALS, _FACES = 24, 32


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
    energy: Array  # these four are of the first point
    scale: Array  # a local size for gradients
    subgradient: Array
    predicted: Array  # the gain of its Newton step
    stats: Stats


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
    return z, lambda u: linear(u, jnp.zeros_like(step)), gradient + (normal - along) - pull


def _newton(
    face: FaceSystem, r: Array, noise: Array, allowed: Array, brief: int, damping: float
) -> tuple[Array, ...]:
    """The step for the residual `r`, `step` times the gain that it predicts, and the products.

    It stops at a residual of `noise`, and is damped. Otherwise it would follow rounding without
    end along a direction that the loss ignores, such as that between duplicate columns.
    """
    size, eps = max_abs(r), epsilon(r)
    size = jnp.where(size > 0, size, 1)
    r, allowed, noise = r / size, allowed / size / size, jnp.maximum(noise / size, 8 * eps)
    first = jnp.sum(r * r) / 2

    def goes_on(now: Iterate) -> Array:
        hopeful = first + now.gain > allowed
        limit = jnp.where(hopeful, min(_LONGEST, 4 * len(r)), min(brief, 3 * len(r)))
        return (max_abs(now.left) > noise) & (now.steps < limit)

    # Where the curvature is negative or lost, the objective will tell how far to go.
    found = conjugate_gradients(
        lambda u: face.symmetric(u) + damping * u,
        face.J(face.keep(r)),
        goes_on,
        least=eps**2,
        last_length=lambda size, bent, _: size / bent,
    )
    return size * (r + face.J(found.x)), (first + found.gain) * size * size, found.steps + 1


def _descended(
    problem: Problem,
    change_at: Callable[[Array], Array],
    x: PyTree,
    d: Array,
    signs: Array,
    noise: Array,
    step: Array,
    least: Array,
) -> tuple[Array, Array, Array, Array]:
    """The best feasible point along `d`, its change in `F`, the trials, and what blocks the step.

    After the whole step come those to the first zero and to the first bound, where a face ends, and
    then ever shorter ones, down to `least`.
    """
    point = to_reals(x)
    to_zero = jnp.where(signs * d < 0, jnp.abs(point / d), jnp.inf)

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, lowest, count, to_bound, taken, _ = carry
        shorter = 0.25 ** (count - 2).astype(d.dtype)
        t = jnp.where(count == 1, jnp.min(to_zero), jnp.min(to_bound))
        t = jnp.minimum(jnp.where(count > 2, shorter, t), 1)
        aim = jnp.where(to_zero == t, 0, point + t * d)
        z = real_prox(problem.penalty, aim, epsilon(d) ** 2 * step, x)
        new = change_at(z)
        cut = (jnp.abs(z - aim) > 1e-3 * jnp.abs(d)) & (d != 0) & (count == 0)
        to_bound = jnp.where(cut, jnp.maximum((z - point) / d, 0), to_bound)
        passed = (lowest < -noise) & ~(new < lowest)
        best, lowest, taken = select(new < lowest, (z, new, t), (best, lowest, taken))
        return best, lowest, count + 1, to_bound, taken, (count > 2) & (passed | (shorter < least))

    zero = jnp.zeros_like(least)
    start = (point, zero, jnp.int32(0), jnp.full_like(d, jnp.inf), zero, ~(least < 1))
    best, lowest, trials, to_bound, taken, _ = jax.lax.while_loop(
        lambda c: ~c[5] & (c[2] < _TRIALS), trial, start
    )
    ends = jnp.minimum(to_zero, to_bound)
    return best, lowest, trials, (ends == jnp.min(ends)) & (ends < 1) & (taken < 1) & (least < 1)


def _change(problem: Problem, at: Derivatives, x: PyTree, blurred: Any, z: Array) -> Array:
    """`F(z) − F(x)`, or infinity if the gradient at `z` is not finite.

    If a constant in `f` has `blurred` its values, a small change comes from the trapezium rule.
    """
    loss, penalty, there = problem.loss, problem.penalty, from_reals(z, x)
    if blurred is None:
        return (loss(there) + penalty(there)) - (at.value + penalty(x))
    value, gradient = loss.value_and_grad(there)
    by_slopes = jnp.sum((at.gradient + to_reals(gradient)) * (z - to_reals(x))) / 2
    lost = blurred & (jnp.abs(value - at.value) <= 4 * rounding(value))
    change = jnp.where(lost, by_slopes, value - at.value) + (penalty(there) - penalty(x))
    return jnp.where(jnp.isfinite(by_slopes), change, jnp.inf).astype(z.dtype)


def _energy(problem: Problem, at: Derivatives, x: PyTree, value: Array) -> tuple[Array, ...]:
    """The size of `F` that no constant in `f` changes, the measure of a gain, and a curvature.

    For an exact fit `F` is no size, so what it would change by, if `x` changed by its own size, is
    added. A function with no columns to go by also gets that for a change of at most 1.
    """
    loss, point = problem.loss, to_reals(x)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], point.dtype), len(point))
    uneven = 1 + arbitrary(point) / 2  # equal sizes could lie along a softmax's flat direction
    probes, shares = [uneven, point, jnp.clip(point, -1, 1)], [0, 0.01, 10]
    count = 3 if problem.frame is None or problem.frame.norms is None else 2
    signed = jnp.stack(probes[:count]) * signs[None]
    images = jax.lax.map(at.H, signed)
    energies = jnp.abs(jnp.sum(signed * images, axis=1)) * np.array(shares[:count], point.dtype)
    bent, size = jnp.sum(jnp.where(energies < jnp.inf, energies, 0)), jnp.abs(value)
    if loss.has_constant:
        own = 0.01 * bent + jnp.sum(jnp.abs(at.gradient * point))
        if isinstance(loss, LinearModel):
            own = jnp.divide(*loss.pearson(loss.operator(x)))
        size = jnp.fmin(size, own + jnp.abs(problem.penalty(x)))
    energy = SLACK * size + bent
    if isinstance(loss, LinearModel):  # on separable classes all of that tends to zero
        zero = jnp.zeros_like(loss.target)
        energy += 0.01 * jnp.fmin(
            jnp.abs(loss.at_image(zero)), jnp.sum(jnp.abs(loss.slopes(zero) ** 2))
        )
    return size, energy, max_abs(images[0])


def check(
    problem: Problem, x: PyTree, last_step: Array, tol: Array, at_barrier: Any = None
) -> Check:
    """`problem` is in its working variables, and its `x0` is where the solve began.

    `at_barrier`, where no gradient is small, the residual is Newton's decrement.
    """
    loss, penalty, first = problem.loss, problem.penalty, to_reals(x)
    norms = None if problem.frame is None else problem.frame.norms
    by_values = bool(problem.solver.own_tolerances) and not problem.solver.splits
    blind = by_values and loss.gradient_scale(x) is None

    def on_face(walk: _Walk) -> _Walk:
        point, here = walk.point, from_reals(walk.point, x)
        at = (from_values if blind else from_gradients)(loss, here)
        value = (at.value + penalty(here)).astype(point.dtype)
        size, energy, curvature = _energy(problem, at, here, value)
        reach = jnp.maximum(max_abs(point), 1)
        if norms is None:  # where `f` is linear, move about as far as `x` is long
            curvature = jnp.maximum(curvature, epsilon(x) ** 0.5 * max_abs(at.gradient) / reach)
        step = face_step(penalty, curvature, last_step)
        z, J, subgradient = _prox_step(penalty, here, at.gradient, step)
        moves = ~walk.held
        face = FaceSystem(at.H, lambda u: moves * J(moves * u), step)

        # With no gradient to go by, a gain must show in the values.
        blurred = jnp.abs(value) > 2 * size if loss.has_constant and not blind else None
        lost = rounding(value if blurred is None else jnp.where(blurred, size, value))
        if at_barrier is not None:  # the last gains at a barrier show only in the gradients
            blurred, lost = (
                at_barrier | blurred,
                lost / jnp.where(at_barrier, 1e4, 1),
            )
        allowed = jnp.maximum(tol**2 * energy, lost)
        brief = _BRIEF_UNSCALED if norms is None else _BRIEF
        noise = 0 * step if norms is None else epsilon(x) * step * jnp.sqrt(size)
        damping = 0 if norms is None else 4 * epsilon(x)
        d, predicted, products = _newton(
            face, -step * subgradient * moves, noise, step * allowed, brief, damping
        )
        d = d * jnp.minimum(1, 1e3 * reach / max_abs(d)) if norms is None else d
        least, signs = step * allowed / predicted, jnp.where(point == 0, z, point)
        change_at = functools.partial(_change, problem, at, here, blurred)
        best, change, trials, blocks = _descended(
            problem, change_at, here, d, jnp.sign(signs), lost, step, least
        )
        gain = jnp.where(-change > lost, -change, 0)
        cost = at.cost(products + (3 if norms is None else 2)).plus(
            trials * (blurred is not None), trials, 1 + trials
        )
        scale = jnp.maximum(max_abs(at.gradient), max_abs(point) / step)
        return _Walk(
            best,
            walk.held | blocks,
            walk.gain + gain,
            jnp.where(
                jnp.any(blocks) | (at_barrier is not None and at_barrier & (gain > 0)),
                walk.faces + 1,
                _FACES,
            ),
            *select(walk.faces == 0, (energy, scale, subgradient, predicted / step), walk[4:8]),
            jax.tree.map(jnp.add, walk.stats, cost),
        )

    zero = jnp.zeros((), first.dtype)
    start = _Walk(
        first, jnp.zeros(first.shape, bool), zero, jnp.int32(0), zero, zero, first, zero, Stats()
    )
    walk = jax.lax.while_loop(lambda walk: walk.faces < _FACES, on_face, start)

    measure = jnp.where(walk.gain > 0, jnp.sqrt(walk.gain / walk.energy), 0)
    if norms is None:  # a minimum of 0 at 0 has no scale of its own
        reach = 100 * jnp.minimum(max_abs(problem.x0), 1)
        measure = jnp.fmin(measure, max_abs((first, walk.point)) / reach)
    else:  # each coordinate in its own column's units, even if the penalty allowed no rescaling
        sizes = jnp.abs(flatten(from_reals(walk.subgradient, x))).reshape(len(norms), -1)
        own = max_abs(jnp.where(norms > 0, jnp.max(sizes, axis=1) / norms, 0))
        measure = jnp.maximum(measure, jnp.where(own > 0, own / jnp.sqrt(2 * walk.energy), 0))
    test, residual = problem.options.test, zero + jnp.inf
    if isinstance(test, Stationarity):
        known = test.size_for_data(loss, x)
        scale = walk.scale if known is None else jnp.where(known > 0, known, walk.scale)
        residual = ratio(max_abs(walk.subgradient), scale).astype(zero.dtype)
    if at_barrier is not None:  # whose curvature falls along the step, so the decrement understates
        residual = jnp.where(
            at_barrier, 5 * jnp.sqrt(jnp.abs(walk.predicted) / walk.energy), residual
        )
    return Check(measure, from_reals(walk.point, x), walk.gain, residual, walk.stats)
