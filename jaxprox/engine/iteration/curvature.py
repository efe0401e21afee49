"""A loss's value, gradient and Hessian products at a point, by the best means that it allows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import Linear, epsilon, from_reals, max_abs, to_reals
from jaxprox.engine.iteration.face import real_gradient
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel
from jaxprox.solvers.base import Stats


class Derivatives(NamedTuple):
    """On real vectors. The counts say what differences cost."""

    value: Array
    gradient: Array
    H: Linear
    values_for_gradient: int = 0
    gradients_for_product: int = 0

    def cost(self, products: Array) -> Stats:
        """Of these derivatives and some products. An exact product evaluates nothing anew."""
        gradients = 1 + self.gradients_for_product * products
        if self.values_for_gradient:
            return Stats().plus(0, gradients * self.values_for_gradient + 1)
        return Stats().plus(gradients, gradients)


def _by_differences(gradient: Linear, point: Array, width: Array) -> Linear:
    def H(d: Array) -> Array:
        size = max_abs(d / width)
        sides = jnp.outer(jnp.array([1, -1], d.dtype), d / jnp.where(size > 0, size, 1))
        ahead, behind = jax.lax.map(gradient, point[None] + sides)
        return (ahead - behind) * (size / 2)

    return H


def _scale(point: Array) -> Array:
    size = max_abs(point)
    return jnp.maximum(jnp.abs(point), jnp.where(size > 0, jnp.minimum(size, 1), 1))


def from_values(loss: Loss, x: PyTree) -> Derivatives:
    """By central differences, for a loss that must not be differentiated."""
    point = to_reals(x)
    scale = _scale(point) / 8

    def gradient(v: Array) -> Array:
        def along(j: Array) -> Array:
            ends = v[j] + epsilon(v) ** (1 / 3) * scale[j] * jnp.array([1, -1], v.dtype)
            above, below = jax.lax.map(lambda end: loss(from_reals(v.at[j].set(end), x)), ends)
            return (above - below) / (ends[0] - ends[1])

        return jax.lax.map(along, jnp.arange(len(v)))

    H = _by_differences(gradient, point, epsilon(x) ** 0.25 * scale)
    return Derivatives(loss(x), gradient(point), H, 2 * len(point), 2)


def from_gradients(loss: Loss, x: PyTree) -> Derivatives:
    if isinstance(loss, LinearModel):
        A, image = loss.operator, loss.operator(x)
        bend = loss.bend(image)
        gradient = to_reals(A.adjoint(loss.slopes(image), x))
        return Derivatives(
            loss.at_image(image),
            gradient,
            lambda d: to_reals(A.adjoint(bend(A(from_reals(d, x))), x)),
        )

    def both(v: Array) -> tuple[Array, Array]:
        value, gradient = loss.value_and_grad(from_reals(v, x))
        return to_reals(gradient), value

    point = to_reals(x)
    try:  # reverse mode passes through a `custom_vjp`, which forward mode does not
        gradient, pull_back, value = jax.vjp(both, point, has_aux=True)
        product = jax.jit(lambda d: pull_back(d)[0])
        product.eval_shape(point)
        return Derivatives(value, gradient, product)
    except (TypeError, ValueError, NotImplementedError):  # the loss has no second derivative
        width = epsilon(x) ** (1 / 3) * _scale(point)
        gradient, value = both(point)
        H = _by_differences(lambda v: real_gradient(loss, v, x), point, width)
        return Derivatives(value, gradient, H, 0, 2)
