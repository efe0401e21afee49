"""Units for a function whose curvature grows without limit at a bound, as that of `x·log x` does.

A coordinate near such a bound is millions of times stiffer than the rest, and would set the scale
of any Newton system. So the check and the derivatives shrink it by the root of its curvature.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.trees import is_real_vector, stop_gradient
from jaxprox.engine.iteration.curvature import from_gradients
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty

_STIFF = 64  # times the curvature of the largest coordinate


class Shrunk(Loss):
    """`v ↦ f(units·v)`."""

    loss: Loss
    units: Array

    def __call__(self, v: Array) -> Array:
        return self.loss(self.units * v)


def barrier_units(loss: Loss, penalty: Penalty, x: PyTree) -> Array | None:
    """Powers of two up to 1, for a function on a polyhedron. `None` for any other problem."""
    bounded = penalty.is_set and penalty.is_polyhedral and penalty.has_prox
    if (
        not bounded
        or loss.is_quadratic
        or not loss.has_constant
        or Frame.applies(loss)
        or not is_real_vector(x)
    ):
        return None
    loss, x = stop_gradient((loss, x))
    signs = np.random.default_rng(0).choice(np.array([-1, 1], x.dtype), len(x))
    curvature = jnp.abs(from_gradients(loss, x).H(jnp.asarray(signs)))
    share = _STIFF * curvature[jnp.argmax(jnp.abs(x))] / curvature
    # Only a coordinate that is as much smaller as it is stiffer can be at a barrier.
    share = jnp.maximum(share, _STIFF * jnp.abs(x) / jnp.max(jnp.abs(x)))
    share = jnp.where((share > 0) & (share < 1) & (x != 0), share, 1)
    return jax.lax.stop_gradient(jnp.ldexp(jnp.ones_like(x), (jnp.frexp(share)[1] - 1) // 2))
