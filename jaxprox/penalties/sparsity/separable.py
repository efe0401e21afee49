"""Continuous penalties that are a sum over coordinates."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.spread import spread
from jaxprox.core.trees import flatten, replace, unflatten
from jaxprox.penalties.base import FlatPenalty, Pieces, as_mask, free_mask, times_weights
from jaxprox.penalties.shrinking import magnitude, shrink, soft_threshold, with_magnitude
from jaxprox.qp.form import Rows
from jaxprox.runtime.reductions import total


class Separable(FlatPenalty):
    """A sum of one term for each coordinate."""

    @abc.abstractmethod
    def terms(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def pieces(self) -> Pieces: ...

    def _value(self, v: Array) -> Array:
        return total(self.terms(v))

    def nearest_units(self, wanted: PyTree) -> PyTree:
        return wanted

    separable = True


class Zero(Separable):
    """`h = 0`, for a smooth problem."""

    def terms(self, v: Array) -> Array:
        return jnp.zeros_like(v.real)

    def pieces(self) -> Pieces:
        return [(0, 0)]

    def _prox(self, v: Array, step: Array) -> Array:
        return v

    def free_coordinates(self, x: PyTree) -> PyTree:
        return as_mask(True, x)

    def in_units(self, units: PyTree) -> "Zero":
        return self

    is_set = True
    convex = True


class Weighted(Separable):
    """A separable penalty with strength `lam`, times a weight for each coordinate."""

    lam: Parameter = parameter(1.0, per="coordinate", at_least=0)
    weights: Parameter = parameter(None, kw_only=True, per="coordinate", rank="x", at_least=0)

    zeroing_lam = FlatPenalty._least_lam

    @property
    def strengths(self) -> Array:
        return times_weights(self.lam, self.weights)

    def entry_lams(self, gradient: Array, step: Array) -> Array:
        """For each coordinate, the least `lam·weight` at which a step from zero stays at zero."""
        return jnp.abs(gradient)

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        return as_mask(free_mask(self.on(x)), x)


class Folded(Weighted):
    """A penalty that is concave on each side of zero."""

    @abc.abstractmethod
    def _knots(self) -> list[Array]:
        """The sizes at which one of the `pieces` ends and the next begins."""

    def piece_at(self, v: Array) -> tuple[Array, Array]:
        """For each coordinate, the piece that it lies on. At zero only the slope counts."""
        (slope, curvature), *others = self.pieces()
        for knot, (a, b) in zip(self._knots(), others, strict=True):
            beyond = jnp.abs(v) >= knot
            slope, curvature = jnp.where(beyond, a, slope), jnp.where(beyond, b, curvature)
        return slope, jnp.where(v == 0, 0, curvature)

    def local_prox(self, x: PyTree, step: Any, solution: PyTree) -> PyTree:
        (slope, curvature), step = self.on(x).piece_at(flatten(solution)), spread(step, x, "step")
        stiffness = 1 + step * curvature
        shrunk = soft_threshold(flatten(x), step * slope)
        return unflatten(shrunk / jnp.where(stiffness == 0, 1, stiffness), x)

    fixed_at_any_step = True


class L1(Weighted):
    """The Lasso penalty `λ·Σ wᵢ|xᵢ|`.

    Args:
        lam: `λ`: a number, an array shaped like `x`, or a tree that matches `x`.
        weights: One for each coordinate. Zero leaves a coordinate unpenalised.
    """

    def terms(self, v: Array) -> Array:
        return self.strengths * magnitude(v)

    def pieces(self) -> Pieces:
        return [(self.strengths, 0)]

    def _prox(self, v: Array, step: Array) -> Array:
        return soft_threshold(v, step * self.strengths)

    def rows(self, x: Array) -> list[Rows]:
        price = self.on(x).strengths
        return [Rows(None, 0, 0, price, price)]

    def in_units(self, units: PyTree) -> "L1":
        return replace(self, weights=times_weights(flatten(units), self.on(units).weights))

    convex = True


class ElasticNet(Weighted):
    """`λ·Σ wᵢ(ρ|xᵢ| + ½(1 − ρ)|xᵢ|²)`, with `ρ = l1_ratio` as in scikit-learn.

    `l1_ratio=0` is ridge regression. `lam` and `weights` are as for `L1`.
    """

    l1_ratio: Parameter = parameter(0.5, per="coordinate", at_least=0, at_most=1)

    def terms(self, v: Array) -> Array:
        squares = (v * jnp.conj(v)).real
        return self.strengths * (self.l1_ratio * magnitude(v) + 0.5 * (1 - self.l1_ratio) * squares)

    def pieces(self) -> Pieces:
        return [(self.strengths * self.l1_ratio, self.strengths * (1 - self.l1_ratio))]

    def _prox(self, v: Array, step: Array) -> Array:
        strength = step * self.strengths
        return soft_threshold(v, strength * self.l1_ratio) / (1 + strength * (1 - self.l1_ratio))

    def entry_lams(self, gradient: Array, step: Array) -> Array:
        # No finite λ zeroes a ridge solution; the floor gives the one that nearly does.
        return jnp.abs(gradient) / jnp.where(self.l1_ratio > 0, self.l1_ratio, 1e-3)

    convex = True


class MCP(Folded):
    """The minimax concave penalty: `λ|x| − x²/(2γ)` up to `|x| = γλ`, then `γλ²/2`.

    `lam` and `weights` are as for `L1`; a weight multiplies `λ`. `gamma` is positive.
    """

    gamma: Parameter = parameter(3.0, per="coordinate", above=0)

    def terms(self, v: Array) -> Array:
        size = jnp.minimum(magnitude(v), self.gamma * self.strengths)
        return size * (self.strengths - size / (2 * self.gamma))

    def pieces(self) -> Pieces:
        return [(self.strengths, -1 / self.gamma), (0, 0)]

    def _knots(self) -> list[Array]:
        return [self.gamma * self.strengths]

    def _prox(self, v: Array, step: Array) -> Array:
        size, lam, gamma = magnitude(v), self.strengths, self.gamma
        is_convex = step < gamma
        firm = shrink(size, step * lam) / jnp.where(is_convex, 1 - step / gamma, jnp.inf)
        # With a long step the inner piece is concave, and only its ends compete: a hard threshold.
        edge = lam * jnp.where(is_convex, gamma, jnp.sqrt(step * gamma))
        return jnp.where((size <= edge) & (lam > 0), with_magnitude(v, firm), v)

    def entry_lams(self, gradient: Array, step: Array) -> Array:
        return jnp.abs(gradient) * jnp.sqrt(jnp.maximum(1, step / self.gamma))


class SCAD(Folded):
    """The smoothly clipped absolute deviation: slope `λ` up to `|x| = λ`, falling to 0 at `γλ`.

    `lam` and `weights` are as for `L1`; a weight multiplies `λ`. `gamma` exceeds 1.
    """

    gamma: Parameter = parameter(3.7, per="coordinate", above=1)

    def terms(self, v: Array) -> Array:
        size = jnp.minimum(magnitude(v), self.gamma * self.strengths)
        return self.strengths * size - jnp.maximum(size - self.strengths, 0) ** 2 / (
            2 * (self.gamma - 1)
        )

    def pieces(self) -> Pieces:
        return [
            (self.strengths, 0),
            (self.gamma * self.strengths / (self.gamma - 1), 1 / (1 - self.gamma)),
            (0, 0),
        ]

    def _knots(self) -> list[Array]:
        return [self.strengths, self.gamma * self.strengths]

    def _prox(self, v: Array, step: Array) -> Array:
        size, lam, gamma = magnitude(v), self.strengths, self.gamma
        is_convex = step < gamma - 1
        soft = shrink(size, step * lam)
        middle = ((gamma - 1) * size - step * gamma * lam) / jnp.where(
            is_convex, gamma - 1 - step, 1
        )
        # With a long step the middle piece is concave, so the other two are compared.
        soft_cost = step * self.terms(soft) + 0.5 * (size - soft) ** 2
        stays = jnp.where(is_convex, size > gamma * lam, step * self.terms(size) < soft_cost)
        shrunk = jnp.where(is_convex & (soft > lam), middle, soft)
        return jnp.where(stays | (lam == 0), v, with_magnitude(v, shrunk))

    def entry_lams(self, gradient: Array, step: Array) -> Array:
        return jnp.abs(gradient) * jnp.sqrt(jnp.maximum(1, step / (self.gamma + 1)))
