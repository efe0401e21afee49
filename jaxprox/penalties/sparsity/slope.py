"""The sorted ℓ1 norm."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy.special import ndtri

from jaxprox.core.component import Condition, Parameter, parameter
from jaxprox.core.trees import flatten, real_dtype, replace, size
from jaxprox.penalties.base import FlatPenalty
from jaxprox.penalties.shrinking import magnitude, with_magnitude
from jaxprox.penalties.structured.taut_string import taut_string

_FALSE_DISCOVERIES = 0.1  # the rate that the default sequence controls on orthogonal columns


def _order(sizes: Array) -> Array:
    return jnp.argsort(-jax.lax.stop_gradient(sizes))


class Slope(FlatPenalty):
    """`λ·Σ sᵢ|x|₍ᵢ₎`, where `|x|₍₁₎` is the largest size. It gives similar columns equal sizes.

    Args:
        lam: `λ`.
        sequence: `s`, with an entry for each coordinate, non-increasing. The default is Benjamini
            and Hochberg's, `Φ⁻¹(1 − 0.1·i/(2p))`.
    """

    lam: Parameter = parameter(1.0, at_least=0)
    sequence: Parameter = parameter(None, per=None, rank=1, at_least=0)

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        if self.sequence is not None:
            yield jnp.ndim(self.sequence) > 0, "sequence must have an entry for each coordinate"
            yield self.sequence[..., 1:] <= self.sequence[..., :-1], "sequence must not increase"

    def on(self, x: PyTree, groups: int | None = None) -> Self:
        flat, p = super().on(x), size(x)
        if flat.sequence is None:
            usual = -ndtri(_FALSE_DISCOVERIES * np.arange(1, p + 1) / (2 * p))
            return replace(flat, sequence=jnp.asarray(usual, real_dtype(x)))
        if flat.sequence.shape != (p,):
            raise ValueError(
                f"Slope: sequence has shape {flat.sequence.shape}, but x has {p} coordinates."
            )
        return flat

    def _value(self, v: Array) -> Array:
        sizes = magnitude(v)
        return self.lam * jnp.sum(self.sequence * sizes[_order(sizes)])

    def _prox(self, v: Array, step: Array) -> Array:
        sizes, thresholds = magnitude(v), step * self.lam * self.sequence
        order = _order(sizes)
        pooled = taut_string(sizes[order] - thresholds, 0, jnp.inf, split_ties=True)
        kept = jnp.where((pooled <= 0) & (thresholds[0] > 0), 0, pooled)
        return with_magnitude(v, jnp.zeros_like(sizes).at[order].set(kept, unique_indices=True))

    def zeroing_lam(self, gradient: PyTree, steps: Any) -> Array:
        sizes = -jnp.sort(-jnp.abs(flatten(gradient)))
        return jnp.max(jnp.cumsum(sizes) / jnp.cumsum(self.on(gradient).sequence))

    convex = True
