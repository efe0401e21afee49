"""Evaluated points, and what two of them say about the curvature between."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.trees import all_finite, epsilon, flatten, inner, max_abs, sums
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty

_FLAT_GROWTH = 10.0


class Point(NamedTuple):
    """A point with `f` and its gradient. The other fields are those of `State`."""

    x: PyTree
    value: Array
    smooth: Array
    gradient: PyTree
    step_size: Array
    stationarity: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & all_finite(self.gradient)


def rounding(value: Array) -> Array:
    """How far two objective values near `value` can differ and still mean the same."""
    return 8 * epsilon(value) * jnp.abs(value)


def evaluate(loss: Loss, penalty: Penalty, x: PyTree, step: Array, normal: PyTree = None) -> Point:
    """The point `x`. `normal` is a subgradient of the penalty there, if one is known."""
    smooth, gradient = loss.value_and_grad(x)
    unknown = jnp.full_like(smooth, jnp.inf)
    stationarity = unknown if normal is None else max_abs(otu.tree_add(gradient, normal))
    value = (smooth + penalty(x)).astype(smooth.dtype)
    return Point(x, value, smooth, gradient, step, jax.lax.stop_gradient(stationarity))


def proximal_trial(loss: Loss, penalty: Penalty, base: Any, step: Array) -> Point:
    """The point `z = prox(v, step)`, where `v = x − step·∇f(x)`.

    `∇f(z) + (v − z)/step` is a subgradient at `z`. It is formed from `v` as rounded: the usual
    form in `x` and `∇f(x)` gives zero whenever a step is too short to move `x`.
    """
    v = otu.tree_add_scale(base.x, -step, base.gradient)
    z = penalty.prox(v, step)
    return evaluate(loss, penalty, z, step, otu.tree_scale(1 / step, otu.tree_sub(v, z)))


class Pair(NamedTuple):
    """The inner products of a move `s = Δx` and its change of gradient `r = Δg`."""

    ss: Array
    sr: Array
    rr: Array

    @classmethod
    def between(cls, old: Any, new: Any) -> "Pair":
        s = flatten(otu.tree_sub(new.x, old.x))
        r = flatten(otu.tree_sub(new.gradient, old.gradient))
        s, r = jax.lax.stop_gradient((s, r))
        return cls(*sums(*((jnp.conj(a) * b).real for a, b in ((s, s), (s, r), (r, r)))))

    @property
    def long(self) -> Array:
        """The Barzilai–Borwein step `BB1`."""
        return self.ss / self.sr

    @property
    def short(self) -> Array:
        """The Barzilai–Borwein step `BB2`."""
        return self.sr / self.rr

    def safeguard(self, step: Array, last: Array) -> Array:
        """`step` where the curvature is positive, and a stand-in elsewhere.

        That is `‖s‖/‖r‖` for negative curvature, the last step for an empty pair, and a longer
        one where `f` is linear.
        """
        geometric = jnp.where(self.rr > 0, jnp.sqrt(self.ss / self.rr), _FLAT_GROWTH * last)
        chosen = jnp.where(self.sr > 0, step, geometric)
        return jnp.where((self.ss > 0) & (chosen > 0), chosen, last)


def _cancels(difference: Array, value: Array) -> Array:
    """Whether a difference of values near `value` has too few digits left to be trusted."""
    return jnp.abs(difference) <= epsilon(value) ** 0.7 * jnp.abs(value)


def bend(loss: Loss, old: Any, new: Any, pair: Pair) -> Array:
    """`f(new) − f(old) − ⟨∇f(old), new − old⟩`.

    Where the values cancel, the trapezium rule on the gradients keeps the digits. For a quadratic
    it is exact.
    """
    if loss.is_quadratic:
        return 0.5 * pair.sr
    direct = new.smooth - old.smooth - inner(old.gradient, otu.tree_sub(new.x, old.x))
    return jax.lax.stop_gradient(jnp.where(_cancels(direct, old.smooth), 0.5 * pair.sr, direct))


def gain_ratio(old: Any, new: Any, bent: Array, modelled: Array) -> Array:
    """The actual fall in `F` over a model's, where `f` is `bent` and the model has `modelled`."""
    predicted = old.value - new.value + bent - modelled
    # Once the values are lost in rounding, the model's curvature alone gives the size of its fall.
    lost = _cancels(predicted, jnp.abs(old.value) + jnp.abs(old.smooth))
    predicted = jnp.where(lost, jnp.abs(modelled), predicted)
    ratio = jnp.where(bent == modelled, 1, 1 - (bent - modelled) / predicted)
    return jnp.where(new.is_finite & (predicted >= 0), ratio, -jnp.inf)
