"""Penalties and sets that act on the singular values or eigenvalues of a matrix.

Each prox keeps some values, lowers those by one amount, and drops the rest. Singular vectors have
no derivative where values repeat, but the whole map has, to any order. So it is written with the
sign and the square root of a Hermitian matrix, whose derivatives solve Sylvester equations.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.tolerances import vanishing
from jaxprox.core.trees import epsilon, flatten, matmul, unflatten
from jaxprox.penalties.constraints.sets import Set
from jaxprox.penalties.structured.shaped import Shaped
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import inner, max_abs


def _adjoint(X: Array) -> Array:
    return jnp.conj(X).T


def _sylvester(M: Array, right: Array, V: Array, values: Array) -> Array:
    """The `Z` with `MZ + ZM = right`, where `M = V·diag(values)·Vᴴ`. It has derivatives in `M`."""
    total = values[:, None] + values[None]
    scale = jnp.where(total > 0, 1 / total, 0)

    def in_basis(V: Array, right: Array) -> Array:
        return matmul(matmul(V, matmul(matmul(_adjoint(V), right), V) * scale), _adjoint(V))

    return jax.lax.custom_linear_solve(
        lambda Z: matmul(M, Z) + matmul(Z, M),
        right,
        solve=lambda _, right: in_basis(V, right),
        transpose_solve=lambda _, right: in_basis(jnp.conj(V), right),
    )


def _from_eigenpairs(V: Array, values: Array) -> Array:
    return matmul(V * values[None], _adjoint(V))


@jax.custom_jvp
def _sign(W: Array, V: Array, values: Array) -> Array:
    """The sign of `W = V·diag(values)·Vᴴ`, as a function of `W`. That of zero is −1."""
    return _from_eigenpairs(V, jnp.where(values > 0, 1, -1).astype(values.dtype))


@_sign.defjvp
def _sign_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (W, V, values), dW, S = primals, tangents[0], _sign(*primals)
    return S, _sylvester(matmul(S, W), dW - matmul(matmul(S, dW), S), V, jnp.abs(values))


@jax.custom_jvp
def _roots(G: Array, V: Array, roots: Array) -> tuple[Array, Array]:
    """The square root of `G = V·diag(roots²)·Vᴴ` and its inverse, as functions of `G`."""
    return _from_eigenpairs(V, roots), _from_eigenpairs(V, 1 / roots)


@_roots.defjvp
def _roots_jvp(primals: Any, tangents: Any) -> Any:
    root, inverse = _roots(*primals)
    change = _sylvester(root, tangents[0], *primals[1:])
    return (root, inverse), (change, -matmul(matmul(inverse, change), inverse))


def _kept_part(X: Array, s: Array, Vh: Array, kept: Array) -> tuple[Array, Array]:
    """`U·diag(s)·Vᴴ` and `U·Vᴴ` over the `kept` values of a tall `X`, as smooth functions of it."""
    size = jnp.where(s[0] > 0, s[0], 1)
    X, s, V, eye = X / size, s / size, _adjoint(Vh), jnp.eye(len(s), dtype=X.dtype)
    cut = (jnp.min(jnp.where(kept, s * s, 3)) + jnp.max(jnp.where(kept, -1, s * s))) / 2
    sides = jnp.where(kept, jnp.maximum(s * s - cut, vanishing(s)), s * s - cut)
    projector = (eye + _sign(matmul(_adjoint(X), X) - cut * eye, V, sides)) / 2
    part = matmul(X, projector)
    gram = matmul(_adjoint(part), part) + eye - projector
    return size * part, matmul(part, _roots(gram, V, jnp.where(kept & (s > 0), s, 1))[1])


def _truncate_spectrum(X: Array, cut: Array, most: Array, shift: Array) -> Array:
    """Keeps at most `most` singular values above `cut`, less `shift`."""
    if X.shape[0] < X.shape[1]:
        return _truncate_spectrum(X.T, cut, most, shift).T
    U, s, Vh = linalg.svd(jax.lax.stop_gradient(X), full_matrices=False)
    kept = (~(s <= cut) | (cut == 0)) & (jnp.arange(len(s)) < most)
    return _rebuilt(X, shift, U, s, Vh, kept)


@jax.custom_jvp
def _rebuilt(X: Array, shift: Array, U: Array, s: Array, Vh: Array, kept: Array) -> Array:
    return matmul(U * jnp.where(kept, s - shift, 0)[None], Vh)


@_rebuilt.defjvp
def _rebuilt_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def smooth(X: Array, shift: Array) -> Array:
        part, polar = _kept_part(X, *primals[3:])
        return part - shift * polar

    return _rebuilt(*primals), jax.jvp(smooth, primals[:2], tangents[:2])[1]


def _singular_values(X: Array) -> Array:
    return linalg.svd(X, compute_uv=False)


def _is_visible(s: Array, X: Array) -> Array:
    return s > (16 + max(X.shape)) * epsilon(X) * s[0]


@jax.custom_jvp
def _nuclear(X: Array) -> Array:
    return jnp.sum(_singular_values(X))


@_nuclear.defjvp
def _nuclear_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    X, dX = (M.T if M.shape[0] < M.shape[1] else M for M in (*primals, *tangents))
    _, s, Vh = linalg.svd(jax.lax.stop_gradient(X), full_matrices=False)
    return _nuclear(X), inner(_kept_part(X, s, Vh, _is_visible(s, X))[1], dX)


def _rank(X: Array) -> Array:
    return jnp.sum(_is_visible(_singular_values(jax.lax.stop_gradient(X)), X))


class NuclearNorm(Shaped):
    """`λ` times the sum of the singular values of a matrix."""

    lam: Parameter = parameter(1.0, at_least=0)

    def _value(self, v: Array) -> Array:
        return self.lam * _nuclear(v.reshape(self._shape))

    def _prox(self, v: Array, step: Array) -> Array:
        threshold = step * self.lam
        return _truncate_spectrum(
            v.reshape(self._shape), threshold, jnp.int32(len(v)), threshold
        ).ravel()

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        return _singular_values(flatten(gradient).reshape(self.on(gradient)._shape))[0]

    convex = True


class Rank(Shaped):
    """`λ` times the rank of a matrix, which is at most `max_rank`. It is not convex.

    A singular value counts if it is more than rounding error beside the largest.
    """

    lam: Parameter = parameter(0.0, at_least=0)
    max_rank: Parameter = parameter(None, at_least=0, whole=True)

    lam_only_chooses: ClassVar[bool] = True

    def _most(self, v: Array) -> Array:
        return jnp.asarray(len(v) if self.max_rank is None else self.max_rank)

    def _value(self, v: Array) -> Array:
        rank = _rank(v.reshape(self._shape))
        return jnp.where(rank <= self._most(v), self.lam * rank.astype(self.lam.dtype), jnp.inf)

    def _prox(self, v: Array, step: Array) -> Array:
        cut = jnp.sqrt(jax.lax.stop_gradient(2 * step * self.lam))
        return _truncate_spectrum(v.reshape(self._shape), cut, self._most(v), 0 * cut).ravel()

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        flat, v = self.on(x), flatten(x)
        most = jnp.where(flat.lam > 0, _rank(flatten(solution).reshape(flat._shape)), flat._most(v))
        zero = jnp.zeros_like(flat.lam)
        return unflatten(_truncate_spectrum(v.reshape(flat._shape), zero, most, zero).ravel(), x)

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        top = _singular_values(flatten(gradient).reshape(self.on(gradient)._shape))[0]
        return top * top * max_abs(steps) / 2


@jax.custom_jvp
def _positive_part(X: Array, V: Array, values: Array) -> Array:
    return _from_eigenpairs(V, jnp.maximum(values, 0))


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def smooth(X: Array) -> Array:
        return (X + matmul(_sign(X, *primals[1:]), X)) / 2

    return _positive_part(*primals), jax.jvp(smooth, primals[:1], tangents[:1])[1]


class PositiveSemidefinite(Shaped, Set):
    """The symmetric, or Hermitian, matrices with no negative eigenvalue."""

    def _misfit(self, shape: tuple[int, ...]) -> str | None:
        return None if len(shape) == 2 and shape[0] == shape[1] else "a square matrix"

    def _project(self, v: Array) -> Array:
        X = v.reshape(self._shape)
        X = (X + _adjoint(X)) / 2
        values, V = linalg.eigh(jax.lax.stop_gradient(X))
        X = _positive_part(X, V, values)
        return ((X + _adjoint(X)) / 2).ravel()

    def _contains(self, v: Array) -> Array:
        X = jax.lax.stop_gradient(v).reshape(self._shape)
        values = linalg.eigvalsh(X)
        error = (16 + len(X)) * epsilon(X) * max_abs(values)
        return (values[0] >= -error) & (max_abs(X - _adjoint(X)) <= error)
