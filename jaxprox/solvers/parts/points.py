"""Evaluated points, what two of them say of the curvature between, and momentum along them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.tolerances import most_digits
from jaxprox.core.trees import computed_if, flatten, select
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import all_finite, inner, max_abs, sums

_FLAT_GROWTH = 10.0  # of a step along which `f` is linear, so that it soon reaches a bound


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
    return jnp.abs(difference) <= 2 * most_digits(value) * jnp.abs(value)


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


def next_t(t: Array, ratio: ArrayLike = 1) -> Array:
    """`t⁺ = (1 + √(1 + 4·ratio·t²))/2`."""
    return (1 + jnp.sqrt(1 + 4 * ratio * t**2)) / 2


def _evaluate_at(loss: Loss, y: PyTree, known: Point) -> Point:
    smooth, gradient = loss.value_and_grad(y)
    return known._replace(x=y, smooth=smooth, gradient=gradient)


def evaluated_if(wanted: Array, loss: Loss, y: PyTree, known: Point) -> Point:
    """The point `y`, or `known` at no cost. Its `value` is not brought up to date."""
    return computed_if(wanted, _evaluate_at, (loss, y, known), known)


def extrapolate(
    loss: Loss, x: Point, *toward: tuple[Array, Point], wanted: ArrayLike = True
) -> tuple[Point, Array]:
    """The point `y = x + Σ c·(other − x)`, and how many times `f` was evaluated for it.

    A quadratic's gradient is affine, so there it is free. If `f(y)` is not finite, or `y` is not
    `wanted`, the result is `x`. Its `value` is not brought up to date: `h(y)` is the caller's.
    """

    def combine(field: str) -> PyTree:
        total = own = getattr(x, field)
        for weight, other in toward:
            total = otu.tree_add_scale(total, weight, otu.tree_sub(getattr(other, field), own))
        return total

    y = combine("x")
    moves = jnp.any(jnp.stack([weight != 0 for weight, _ in toward])) & wanted
    if loss.is_quadratic:
        gradient = combine("gradient")
        smooth = x.smooth + inner(otu.tree_add(gradient, x.gradient), otu.tree_sub(y, x.x)) / 2
        point = x._replace(x=y, smooth=smooth, gradient=gradient)
    else:
        point = evaluated_if(moves, loss, y, x)
    usable = moves & all_finite((point.smooth, point.gradient))
    return select(usable, point, x), moves & (not loss.is_quadratic)
