"""Penalties in rescaled variables `v = x/u`, with a unit `u` for each coordinate."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import flatten, unflatten
from jaxprox.penalties.groups import Partition, norms

_ROOT_STEPS = 60  # a bound only: Newton's method rises to the root in a dozen steps or fewer


def _power_of_two(exponent: Array) -> Array:
    return jnp.ldexp(jnp.ones_like(exponent), jnp.round(exponent).astype(jnp.int32))


def powers_of_two(wanted: PyTree) -> PyTree:
    """Units that round nothing, so that a bound still holds. Similar ones become equal."""
    exponents = jnp.log2(flatten(wanted))
    typical = jnp.mean(exponents)
    return unflatten(_power_of_two(jnp.round(typical) + jnp.round(exponents - typical)), wanted)


def one_unit(wanted: PyTree) -> PyTree:
    unit = _power_of_two(jnp.log2(jnp.min(flatten(wanted))))
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, unit), wanted)


def relative(units: Array, groups: Partition) -> tuple[Array, Array]:
    """Each unit over the largest of its group, with a square that is not zero, and that largest."""
    top = groups.max(units)
    return jnp.maximum(units / groups.expand(top), jnp.finfo(units.dtype).tiny ** 0.4), top


def _toward_sphere(t: Array, a: Array, base: Array, rate: Array, groups: Partition) -> Array:
    """Newton's step from `t` on `1/‖a/(base + rate·t)‖ = 1`, for each group."""
    divisor = base + rate * groups.expand(t)
    divisor = jnp.where(divisor > 0, divisor, 1)
    squares = jnp.square(a / divisor)
    total, slope = groups.sum(squares), groups.sum(squares * (rate / divisor))
    moves = (slope > 0) & ((total > 1) | (t > 0))
    total, slope = jnp.where(moves, total, 1), jnp.where(moves, slope, 1)
    return jnp.maximum(t + (jnp.sqrt(total) - 1) * total / slope, 0)


@jax.custom_jvp
def _as_root(t: Array, given: list[Array], groups: Partition) -> Array:
    """`t`, with its derivative in `given`. At the root, a Newton step has the root's derivative."""
    return t


@_as_root.defjvp
def _as_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    t, (_, given, groups) = _as_root(*primals), primals

    def step(a: Array, base: Array, rate: Array) -> Array:
        return _toward_sphere(t, a, base, rate, groups)

    return t, jax.jvp(step, given, tangents[1])[1]


def onto_sphere(a: Array, base: Array, rate: Array, groups: Partition) -> Array:
    """For each group, the least `t ≥ 0` with `‖a/(base + rate·t)‖ ≤ 1`.

    `1/‖·‖` is concave in `t`, so Newton's method rises to the root from a bound below it.
    """
    given = list(jnp.broadcast_arrays(a, base, rate))
    a, base, rate = jax.lax.stop_gradient(given)
    first = jnp.maximum(
        groups.max((a - base) / rate), (norms(a, groups) - groups.max(base)) / groups.max(rate)
    )
    first = jnp.where(first > 0, first, 0)
    t = jax.lax.while_loop(
        lambda c: jnp.any(c[0] > c[1] * (1 + half_digits(a))) & (c[2] < _ROOT_STEPS),
        lambda c: (jnp.maximum(_toward_sphere(c[0], a, base, rate, groups), c[0]), c[0], c[2] + 1),
        (first, jnp.full_like(first, -1), 0),
    )[0]
    return _as_root(t, given, groups)


def onto_weighted_simplex(y: Array, total: Array, units: Array) -> Array:
    """The `x ≥ 0` with `Σx = total` that is nearest `y` in the norm `‖(x − y)/units‖`.

    By Michelot's method (1986): lower the coordinates in use, and drop those that fall below zero.
    """
    rate = jnp.square(jnp.maximum(units / jnp.max(units), jnp.finfo(units.dtype).tiny ** 0.4))

    def lower_to_total(y: Array, total: Array, used: Array) -> Array:
        share = jnp.where(used, rate, 0) / jnp.sum(jnp.where(used, rate, 0))
        return jnp.where(used, y - share * (jnp.sum(jnp.where(used, y, 0)) - total), 0)

    def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = (lower_to_total(*jax.lax.stop_gradient((y, total)), carry[0]) > 0) & carry[0]
        kept = jnp.where(jnp.any(kept), kept, carry[0])
        return kept, jnp.any(kept != carry[0])

    used = jax.lax.while_loop(lambda c: c[1], drop, (jnp.ones(y.shape, bool), jnp.array(True)))[0]
    x = jnp.maximum(
        lower_to_total(lower_to_total(y, total, used), total, used), 0
    )  # twice, for what cancelled
    return x * (total / jnp.sum(x))
