"""The root of an increasing function of one number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import epsilon


def increasing_root(
    function: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    stride: Array,
    low: Any = -jnp.inf,
    wanted: Any = True,
    limit: int = 200,
) -> Array:
    """A `t` above `low` at which `function` is zero. It has no derivatives.

    `function(t)` is the value, its slope, and the error within which it counts as zero. Newton's
    step is taken if it stays inside the bracket, and if not the bracket is halved. Toward an open
    end the steps are of `stride`, which grows. On linear pieces the result is exact.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, stride, count, _ = carry
        value, slope, error = function(t)
        low, high = jnp.where(value < 0, t, low), jnp.where(value < 0, high, t)
        newton, is_open = t - value / slope, high - low == jnp.inf
        other = jnp.where(is_open, t + jnp.where(value < 0, stride, -stride), low / 2 + high / 2)
        trusted = (low < newton) & (newton < high) & (is_open | (count % 8 < 7))
        tight = high - low <= 2 * epsilon(t) * jnp.abs(t)
        done = (jnp.abs(value) <= error) | (newton == t) | tight | (count >= limit)
        onward = jnp.where(done, t, jnp.where(trusted, newton, other))
        return onward, low, high, jnp.where(trusted, stride, 4 * stride), count + 1, ~done

    ends = jnp.full_like(start, low), jnp.full_like(start, jnp.inf)
    first: tuple[Array, ...] = (start, *ends, stride, jnp.int32(0), jnp.asarray(wanted))
    return jax.lax.while_loop(lambda carry: carry[-1], step, first)[0]
