"""Newton steps on an augmented Lagrangian, for when a splitting method is slow.

Each term is replaced by its Moreau envelope around the present multipliers. That function has a
gradient, and a Hessian almost everywhere, so Newton's method minimises it whatever its condition.
Then the multipliers move, and the envelopes are made tighter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import epsilon, select
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.splitting.terms import Terms

# Bounds on Newton's steps in all, on those at one set of multipliers, and on the lengths of each.
_STEPS, _INNER_STEPS, _TRIALS = 600, 150, 40
_TIGHTENING = 5.0  # the factor on `ρ` each time the multipliers move, which multiplies their rate


class _Walk(NamedTuple):
    v: Array
    centre: Array
    duals: list[Array]  # the direct term's comes first
    tightness: Array
    inner: Array
    steps: Array
    done: Array


def _length(slope_at: Any, first: Array) -> Array:
    """Where a convex function's slope, which starts at `first`, has nearly vanished, up to 1."""

    def trial(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, t, _, count = carry
        slope = slope_at(t)
        flat = jnp.abs(slope) <= 0.1 * -first
        low, high = jnp.where((slope <= 0) | flat, t, low), jnp.where(slope <= 0, high, t)
        onward = jnp.where(low > 0, jnp.sqrt(low * high), high / 16)
        return low, high, onward, flat | (low == 1), count + 1

    zero = jnp.zeros_like(first)
    start: tuple[Array, ...] = (zero, zero + 1, zero + 1, ~(first < 0), jnp.int32(0))
    return jax.lax.while_loop(lambda c: ~c[3] & (c[4] < _TRIALS), trial, start)[0]


def refine_by_newton(
    terms: Terms, v: Array, duals: list[Array], weights: list[Array], tol: float
) -> tuple[Array, list[Array], Array]:
    """A better point, its multipliers, and the steps taken.

    The `duals` and `weights`, which are the `ρ` to begin with, have the direct term's first.
    """
    every, eps = (terms.direct, *terms.links), epsilon(v)
    most = 1 / half_digits(v)

    def at(walk: _Walk, v: Array) -> tuple[Array, list[Array]]:
        new = []
        for term, y, weight in zip(every, walk.duals, weights, strict=True):
            rho = weight * walk.tightness
            w = term.forward(v) + y / rho
            new.append(rho * (w - term.prox(w, 1 / rho)))
        held = weights[0] / walk.tightness * (v - walk.centre)
        return terms.value_and_grad(v)[1] + new[0] + terms.pull(new[1:]) + held, new

    def step(walk: _Walk) -> _Walk:
        g, bend, _ = jax.linearize(lambda v: at(walk, v), walk.v, has_aux=True)
        H = jax.vmap(bend)(jnp.eye(len(v), dtype=v.dtype))
        scale = jax.lax.rsqrt(jnp.diagonal(H))
        H = H * scale[:, None] * scale[None] + 8 * eps * jnp.eye(len(v), dtype=v.dtype)
        d = -scale * linalg.cho_solve(linalg.cholesky(H), scale * g)
        t = _length(lambda t: jnp.sum(at(walk, walk.v + t * d)[0] * d), jnp.sum(g * d))
        moved = jnp.where(t > 0, walk.v + t * d, walk.v)
        left, new = at(walk, moved)
        # How far the multipliers move, in the measure in which the method contracts.
        shifts = (
            jnp.sum((a - b) ** 2) / w for a, b, w in zip(new, walk.duals, weights, strict=True)
        )
        shift = sum(shifts, weights[0] * jnp.sum((moved - walk.centre) ** 2)) / walk.tightness
        size = sum(jnp.sum(y * y) / w for y, w in zip(new, weights, strict=True))
        size += weights[0] * jnp.sum(moved * moved)
        lost = max_abs(t * d) <= 4 * eps * max_abs(moved)
        solved = jnp.abs(jnp.sum(left * d)) * t <= 1e-4 * shift
        solved &= (t == 1) | (-jnp.sum(g * d) <= 1e-2 * shift)
        ends = solved | lost | ~(t > 0) | (walk.inner >= _INNER_STEPS)
        tighter = jnp.minimum(walk.tightness * jnp.where(solved, _TIGHTENING, 1), most)
        done = (shift * walk.tightness <= tol**2 * size) | ~solved
        outer = _Walk(moved, moved, new, tighter, 0 * walk.inner, walk.steps + 1, done)
        return select(ends, outer, walk._replace(v=moved, inner=walk.inner + 1, steps=outer.steps))

    zero = jnp.int32(0)
    start = _Walk(v, v, duals, jnp.full((), _TIGHTENING, v.dtype), zero, zero, jnp.array(False))
    walk = jax.lax.while_loop(lambda walk: ~walk.done & (walk.steps < _STEPS), step, start)
    return walk.centre, walk.duals, walk.steps
