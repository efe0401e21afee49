"""The evidence on a point of a scaled convex sum: its errors, and whether none solves it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.convex.form import Face, Form
from jaxprox.convex.sizes import Sizes, own_rho, row_terms
from jaxprox.convex.terms import Stack
from jaxprox.core.tolerances import half_digits, most_digits, rounding, third_of_digits, vanishing
from jaxprox.core.trees import epsilon, ratio
from jaxprox.qp.active_set import ActiveSet, Corrected, solved_by
from jaxprox.qp.form import QP
from jaxprox.qp.pins import Pins
from jaxprox.qp.verdict import Beyond, measure_errors
from jaxprox.runtime.reductions import inner, max_abs, maxima_and_sums

# The certificate of a curved term is found by iteration, so float64 does not get all its digits.
_UNBALANCED, _FAR = 1e-6, 1e4


class Seen(NamedTuple):
    x: Array  # the point that was measured, and the multipliers that its active set allows
    allowed: Array
    z: Array  # the nearest point on the graph
    y: Array
    rows: Array  # these two are relative, to compare with `tol`
    gradient: Array
    squares: Array  # `‖∇f + Cᵀy‖²` and `‖Cx − z‖²`, at that point on the graph


def _size_and_staleness(
    form: Form, qp: QP, x: Array, of_terms: Array, work: Array, usual: Sizes
) -> tuple[Any, Any]:
    """For a loss that `qp` only models: the objective's size, and the step's share if it is large.

    After such a step the curvature and the forces may be quite other than those that judge it.
    """
    if form.smooth is None:
        return jnp.inf, 0
    sizes = jnp.maximum(abs(x), third_of_digits(x) * usual.reach)
    least = epsilon(x) * inner(sizes, qp.magnitudes().curve(sizes))  # for a minimum of zero
    size = abs(form.smooth.value_and_grad(qp.within_bounds(x))[0]) + of_terms + least
    share = ratio(work, size)
    return size, jnp.where(share > third_of_digits(x), share, 0)


def measure(
    form: Form,
    Q: Array,
    pins: Pins,
    face: Face,
    inverse: Array,
    found: Corrected,
    usual: Sizes,
    work: Array,
) -> Seen:
    """How far `found` is from a solution, after a Newton step with the Hessian `Q` on `face`.

    A curved term gets the subgradient of its nearest point on the graph, and its miss is the
    distance to that point, over the size of its terms. With those subgradients as the prices of
    their rows, the rest is the test of a QP. `work` is what the step did to the model of the loss.
    """
    x = pins.placed(face.active.held, face.active.bounds(form.qp), found.x)
    qp, terms = form.model(x, Q), row_terms(form, x)
    gradient = form.gradient(x)
    stiffness = usual.stiffness(qp, gradient, x, found.y)
    lag = jnp.minimum(usual.reach, max_abs(face.y) / face.rho)  # a length, even if `x` is zero
    slack = third_of_digits(x) * lag
    z, rho = qp.times(x), own_rho(form, terms + slack, found.y, stiffness, face.rho / epsilon(x))
    y = form.multipliers(z, found.y, rho)
    missed, slope = (y - found.y) / rho, gradient + qp.adjoint(y)

    is_curved, d = jnp.arange(len(y)) < form.curved, -solved_by(inverse, slope)
    d = jnp.where(abs(d) > rounding(lag), d, 0)
    own = {"lower": z, "upper": z, "below": abs(y), "above": abs(y)}
    priced = qp._replace(**{k: jnp.where(is_curved, v, getattr(qp, k)) for k, v in own.items()})
    side = jnp.where(is_curved, jnp.sign(y).astype(jnp.int8), face.active.side)
    dz = qp.times(d)[: form.curved]
    size, stale = _size_and_staleness(form, qp, x, inner(abs(y), terms), work, usual)
    least = jnp.where(is_curved & (y != 0), rho * terms, 0)
    beyond = Beyond(face.rho * inner(dz, face.of_curved(dz)), least, size)
    active, measured = ActiveSet(face.active.held, side), found._replace(x=x, dx=d)
    errors = measure_errors(priced, pins, active, face.rho, measured, usual.reach, beyond)

    (length, step), (left,) = maxima_and_sums([x, found.first], [slope * slope])
    blur = rounding(length + half_digits(x) * step + lag)
    misses = jnp.where(is_curved, ratio(jnp.maximum(abs(missed) - blur, 0), terms), 0)
    (rows,), (apart,) = maxima_and_sums([misses], [missed * missed])
    rows = jnp.maximum(rows, errors.rows)
    worst = jnp.maximum(errors.gradient, stale)
    return Seen(x, errors.y, z - missed, y, rows, worst, jnp.stack([left, apart]))


def proves_infeasible(form: Form, z: Array, dy: Array, length: Array) -> Array:
    """Whether the direction `dy` of the multipliers, at the rows `z`, leads to a certificate.

    The projection `p` of a point far along it, on the domain of the terms, leaves a normal `v`. So
    every feasible `x` has `⟨Cᵀv, x⟩ ≤ ⟨v, p⟩`. There is none if `Cᵀv = 0` and `⟨v, p⟩ < 0`. Here
    `Cᵀv` must be only rounding beside `v`, and too short to let in an `x` of hundreds of `length`.
    """
    qp, far = form.qp, length * min(1 / third_of_digits(z), _FAR)
    w = z + far / max_abs(dy) * dy
    beyond = w - jnp.clip(w, *qp.constraints)
    v = form.on_curved(Stack.beyond_prox, beyond, w, 1 / vanishing(w))
    (largest,), (support, supports) = maxima_and_sums([v], [v * (w - v), abs(v * w)])
    pull = qp.adjoint(v)
    (unbalanced,), (lever,) = maxima_and_sums([pull], [abs(pull)])
    is_balanced = unbalanced <= max(10 * most_digits(w), _UNBALANCED) * largest
    return is_balanced & (support < -lever * far - rounding(supports))


def has_fled(qp: QP, gradient: Array, x: Array, usual: Sizes) -> Array:
    """Whether `x` is so far downhill, with no curvature, that every bound is rounding beside it."""
    (length,), (bend, fall) = maxima_and_sums([x], [x * qp.curve(x), -x * gradient])
    return (epsilon(x) * length > usual.furthest) & (fall > 0) & (bend <= half_digits(x) * fall)
