"""A loss's value, gradient and Hessian products at a point, by the best means that it allows."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.closure import has_loops
from jaxprox.core.tolerances import second_difference_step, third_of_digits
from jaxprox.core.trees import Linear, from_reals, to_reals
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Stats

_FEW = 12  # coordinates. A check takes about this many products, so a whole Hessian costs no more


class Derivatives(NamedTuple):
    """On real vectors. The counts say what differences cost."""

    value: Array
    gradient: Array
    H: Linear
    values_for_gradient: int = 0
    gradients_for_product: int = 0
    gradients_for_matrix: int = 0

    def in_units(self, units: Array) -> "Derivatives":
        """Those of `v ↦ f(units·v)`."""
        return self._replace(gradient=units * self.gradient, H=lambda d: units * self.H(units * d))

    def cost(self, products: Array) -> Stats:
        """Of these derivatives and some products. An exact product evaluates nothing anew."""
        gradients = 1 + self.gradients_for_matrix + self.gradients_for_product * products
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
            ends = v[j] + third_of_digits(v) * scale[j] * jnp.array([1, -1], v.dtype)
            above, below = jax.lax.map(lambda end: loss(from_reals(v.at[j].set(end), x)), ends)
            return (above - below) / (ends[0] - ends[1])

        return jax.lax.map(along, jnp.arange(len(v)))

    H = _by_differences(gradient, point, second_difference_step(x) * scale)
    return Derivatives(loss(x), gradient(point), H, 2 * len(point), 2)


def _as_matrix(columns: Array) -> Linear:
    return lambda d: jnp.sum(d[:, None] * columns, axis=0)


def _all_by_differences(both: Callable[[Array], Any], point: Array, widths: Array) -> Derivatives:
    """With the whole Hessian, from one loop over `point` and a pair of points on each axis."""
    n = len(point)
    moves = jnp.concatenate([jnp.zeros_like(point)[None], jnp.diag(widths), -jnp.diag(widths)])
    gradients, values = jax.lax.map(both, point[None] + moves)
    columns = (gradients[1 : n + 1] - gradients[n + 1 :]) / (2 * widths[:, None])
    return Derivatives(values[0], gradients[0], _as_matrix((columns + columns.T) / 2), 0, 0, 2 * n)


def from_gradients(loss: Loss, x: PyTree, start: PyTree) -> Derivatives:
    """By differentiating the gradient, or by its differences where that fails or is dear.

    Each use of a product compiles the loss again. So with `_FEW` coordinates the whole Hessian is
    made at once, which takes about as many products as a check would.
    """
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
    is_small = len(point) <= _FEW
    # The second derivative of a loop, such as an ODE solver's, takes many times as long to compile.
    if not has_loops(loss):
        # Reverse mode passes through a `custom_vjp`, which forward mode does not.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            gradient, pull_back, value = jax.vjp(both, point, has_aux=True)
            product = jax.jit(lambda d: pull_back(d)[0])
            product.eval_shape(point)
            if not is_small:
                return Derivatives(value, gradient, product)
            columns = jax.vmap(product)(jnp.eye(len(point), dtype=point.dtype))
            return Derivatives(value, gradient, _as_matrix(columns))
    # A coordinate that was small at the start too is in small units, and gets a short difference.
    own = jnp.maximum(jnp.abs(point), jnp.abs(to_reals(start)))
    widths = third_of_digits(x) * jnp.minimum(_scale(point), jnp.where(own > 0, own, jnp.inf))
    if is_small:
        return _all_by_differences(both, point, widths)
    (gradient, value), H = both(point), _by_differences(lambda v: both(v)[0], point, widths)
    return Derivatives(value, gradient, H, 0, 2)
