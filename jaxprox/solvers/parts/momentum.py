"""Nesterov's momentum, and extrapolated points."""

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.trees import all_finite, computed_if, inner, select
from jaxprox.losses.base import Loss
from jaxprox.solvers.parts.points import Point


def next_t(t: Array, ratio: ArrayLike = 1) -> Array:
    """`t⁺ = (1 + √(1 + 4·ratio·t²))/2`."""
    return (1 + jnp.sqrt(1 + 4 * ratio * t**2)) / 2


def _evaluated(loss: Loss, y: PyTree, known: Point) -> Point:
    smooth, gradient = loss.value_and_grad(y)
    return known._replace(x=y, smooth=smooth, gradient=gradient)


def evaluated_if(wanted: Array, loss: Loss, y: PyTree, known: Point) -> Point:
    """The point `y`, or `known` at no cost. Its `value` is not brought up to date."""
    return computed_if(wanted, _evaluated, (loss, y, known), known)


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
