"""Lower and upper bounds on each coordinate, either of which may be absent."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, parameter
from jaxprox.core.spread import spread
from jaxprox.core.trees import flatten


def bound() -> Any:
    return parameter(None, per="coordinate", rank="x or scalar", may_be_infinite=True)


def clip(v: Array, lower: Array | None, upper: Array | None) -> Array:
    """As `jnp.clip`, but a coordinate on a bound follows the bound when differentiated."""
    if lower is not None:
        v = jnp.where(v <= lower, lower, v)
    if upper is not None:
        v = jnp.where(v >= upper, upper, v)
    return v


def bounds_of(flat: Any, v: Array) -> tuple[Array, Array]:
    """The bounds that a penalty puts on each coordinate of `v`. An absent one is infinite."""
    box, far = (
        (getattr(flat, "lower", None), getattr(flat, "upper", None)),
        jnp.full_like(v, jnp.inf),
    )
    return clip(-far, *box), clip(far, *box)


def bounds_in_units(penalty: Any, units: PyTree) -> dict[str, Array]:
    """The bounds on `x/units`, by name."""
    edges = {name: getattr(penalty, name) for name in ("lower", "upper")}
    return {n: spread(e, units, n) / flatten(units) for n, e in edges.items() if e is not None}


def is_unbounded(flat: Any, v: Array) -> Array:
    lower, upper = bounds_of(flat, v)
    return (lower == -jnp.inf) & (upper == jnp.inf)


def is_between(v: Array, lower: Array | None, upper: Array | None) -> Array:
    inside = jnp.ones(v.shape, bool)
    if lower is not None:
        inside &= v >= lower
    if upper is not None:
        inside &= v <= upper
    return inside


def box_conditions(lower: Any, upper: Any, x: PyTree | None) -> Iterator[Condition]:
    for leaf in jax.tree.leaves(lower):
        yield leaf < np.inf, "the box is empty, as lower is +infinity"
    for leaf in jax.tree.leaves(upper):
        yield leaf > -np.inf, "the box is empty, as upper is -infinity"
    if lower is None or upper is None:
        return
    message = "the box is empty, as lower exceeds upper"
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    alike = len({jax.tree.structure(lower), jax.tree.structure(upper)}) == 1 or 1 in (
        len(lows),
        len(highs),
    )
    pairs = [
        (lows[i % len(lows)], highs[i % len(highs)]) for i in range(max(len(lows), len(highs)))
    ]
    if alike and all(a.shape == b.shape or 0 in (a.ndim, b.ndim) for a, b in pairs):
        yield from ((low <= high, message) for low, high in pairs)
    elif x is not None:  # only `x` tells how bounds of different shapes line up
        yield spread(lower, x, "lower") <= spread(upper, x, "upper"), message
