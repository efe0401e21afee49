"""Solves symmetric linear systems from products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import Linear, epsilon
from jaxprox.runtime.reductions import inner, max_abs, sums

_FLAT = 16  # times `ε`: a system of norm 1 takes what it shrinks this far for its null space


class Iterate(NamedTuple):
    """Where conjugate gradients stand on `Ax = b`."""

    x: Array
    left: Array  # `b − Ax`
    largest: Array  # the largest entry of that
    direction: Array
    size: Array  # `⟨left, M·left⟩` before the last step, for the preconditioner `M`
    gain: Array  # the fall in `½⟨x, Ax⟩ − ⟨b, x⟩`
    steps: Array
    curved: Array  # whether every direction had enough curvature


def conjugate_gradients(
    apply: Linear,
    rhs: Array,
    goes_on: Callable[[Iterate], Any],
    precondition: Linear = lambda r: r,
    least: Any = 0,
    last_length: Callable[[Array, Array, Array], Any] = lambda size, bent, count: 0,
) -> Iterate:
    """Hestenes and Stiefel's method, from zero, for as long as `goes_on` says.

    It ends at a direction `d` with `⟨d, Ad⟩ ≤ least·‖d‖²`, after a step along it of `last_length`.
    """

    def iterate(now: Iterate) -> Iterate:
        z = precondition(now.left)
        size = inner(z, now.left)
        direction = z + size / now.size * now.direction
        image = apply(direction)
        bent, square = sums(direction * image, direction * direction)
        floor = least * square
        curved = (bent > floor) & (size > 0)
        last = last_length(size, jnp.maximum(jnp.abs(bent), floor), now.steps)
        length = jnp.where(curved, size / bent, last)
        x, left = now.x + length * direction, now.left - length * image
        gain = now.gain + length * size / 2
        return Iterate(x, left, max_abs(left), direction, size, gain, now.steps + 1, curved)

    none, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    start = Iterate(none, rhs, max_abs(rhs), none, zero + 1, zero, jnp.int32(0), jnp.array(True))
    return jax.lax.while_loop(lambda now: now.curved & goes_on(now), iterate, start)


def is_sound(apply_x: Array, x: Array, rhs: Array, tol: Any) -> Array:
    """Whether `x` solves a system of norm about 1, and not by dividing by its rounding errors."""
    missed, length, size = map(jnp.sqrt, sums((apply_x - rhs) ** 2, x * x, rhs * rhs))
    return (missed <= tol * size) & (8 * epsilon(x) * length <= size)


def least_squares(apply: Linear, rhs: Array, tol: Any, limit: int) -> tuple[Array, Array]:
    """The shortest `x` that brings `Ax` nearest `rhs`, and `rhs − Ax`, by CGLS.

    `A` is symmetric, and of norm about 1, so what it shrinks to rounding counts as its null space.
    """
    flat, goal = _FLAT * epsilon(rhs), tol * jnp.linalg.norm(rhs)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, left, direction, last, count, _ = carry
        slope = apply(left)
        size, missed = sums(slope * slope, left * left)
        missed = jnp.sqrt(missed)
        direction = slope + size / last * direction
        image = apply(direction)
        moves = (jnp.sqrt(size) > flat * missed) & (missed > goal) & (count < limit)
        length = jnp.where(moves, size / inner(image, image), 0)
        return x + length * direction, left - length * image, direction, size, count + 1, moves

    none, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
    start: tuple[Array, ...] = (none, rhs, none, one, jnp.int32(0), jnp.array(True))
    x, left, *_ = jax.lax.while_loop(lambda carry: carry[-1], iterate, start)
    return x, left


def minres(apply: Linear, rhs: Array, tol: float, limit: int) -> Array:
    """Paige and Saunders's method: Lanczos vectors, and Givens rotations of their matrix."""

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, v, v_old, beta, w, w_old, c, c_old, s, s_old, left, count = carry
        image = apply(v)
        alpha = jnp.sum(v * image)
        image = image - alpha * v - beta * v_old
        onward = jnp.linalg.norm(image)
        lead = c * alpha - c_old * s * beta
        pivot = jnp.maximum(jnp.hypot(lead, onward), jnp.finfo(rhs.dtype).tiny)
        w_new = (v - (s * alpha + c_old * c * beta) * w - s_old * beta * w_old) / pivot
        c_new, s_new = lead / pivot, onward / pivot
        state = image / jnp.where(onward > 0, onward, 1), v, onward, w_new, w, c_new, c, s_new, s
        return x + c_new * left * w_new, *state, -s_new * left, count + 1

    size, none = jnp.linalg.norm(rhs), jnp.zeros_like(rhs)
    zero, first = 0 * size, rhs / jnp.where(size > 0, size, 1)
    start: tuple[Array, ...] = (none, first, none, zero, none, none, zero + 1, zero + 1, zero, zero)
    return jax.lax.while_loop(
        lambda c: (jnp.abs(c[10]) > tol * size) & (c[11] < limit),
        iterate,
        (*start, size, jnp.int32(0)),
    )[0]
