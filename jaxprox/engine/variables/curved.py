"""Units for a loss that has no columns to take them from. They come from its curvature.

A time of 1e-6 beside an amplitude of 1e6, or a coordinate near the barrier of `x·log x`, is
millions of times stiffer than the rest, and would set the scale of any Newton system. So the check
and the derivatives shrink it by the root of its curvature.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.trees import Linear, flatten, is_complex, unflatten
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs

_STIFF = 64  # times the curvature of the largest coordinate. Conjugate gradients cope with less.
_SWEEPS = 6  # each at least halves the digits by which two units are still off


class Shrunk(Loss):
    """`v ↦ f(units·v)`."""

    loss: Loss
    units: PyTree

    def __call__(self, v: PyTree) -> Array:
        return self.loss(otu.tree_mul(self.units, v))

    def value_and_grad(self, v: PyTree) -> tuple[Array, PyTree]:
        value, gradient = self.loss.value_and_grad(otu.tree_mul(self.units, v))
        return value, otu.tree_mul(self.units, gradient)


def needs_units(loss: Loss, penalty: Penalty, x: PyTree) -> bool:
    """Whether `curvature_units` applies."""
    return not Frame.applies(loss) and penalty.has_prox and not is_complex(x)


def curvature_units(H: Linear, penalty: Penalty, x: PyTree) -> PyTree:
    """Powers of two up to 1 that even out the Hessian `H`, as far as the penalty can take them.

    This is Ruiz's equilibration (2001), with each row's size from two products with random signs.
    A coordinate is shrunk only if it is `_STIFF`, and no further than it is small.
    """
    sizes = jnp.abs(flatten(x))
    signs = np.random.default_rng(0).choice([-1, 1], (2, len(sizes))).astype(sizes.dtype)
    signs[1] *= 1 + np.cos(np.arange(len(sizes)) ** 2) / 2  # so that the two never cancel alike
    smallest = jnp.minimum(_STIFF**0.5 * sizes / max_abs(sizes), 1)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units, count = carry
        rows = jnp.max(jnp.abs(jax.lax.map(lambda s: units * H(units * s), signs)), axis=0)
        wanted = jnp.fmax(units * jnp.sqrt(_STIFF * rows[jnp.argmax(sizes)] / rows), smallest)
        shrinks = (rows != 0) & (wanted > 0) & (wanted < units / 2)
        return jnp.where(shrinks, wanted, units), jnp.where(jnp.any(shrinks), count + 1, _SWEEPS)

    start = jnp.ones_like(sizes), jnp.int32(0)
    units = jax.lax.while_loop(lambda carry: carry[1] < _SWEEPS, sweep, start)[0]
    units = flatten(penalty.nearest_units(unflatten(units, x)))
    exponents = jnp.frexp(units)[1]
    return unflatten(jnp.ldexp(jnp.ones_like(units), exponents - jnp.max(exponents)), x)
