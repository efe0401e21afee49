"""Penalties and sets that act on the singular values or eigenvalues of a matrix.

Each prox keeps some values, lowers those by one amount, and drops the rest. The derivative of a
factorisation is infinite where values repeat, but that of the whole map is not, so it is written
out here.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.trees import epsilon, flatten, matmul, max_abs, unflatten
from jaxprox.penalties.constraints.sets import Set
from jaxprox.penalties.structured.shaped import Shaped


def _adjoint(X: Array) -> Array:
    return jnp.conj(X).T


def _quotient(top: Array, bottom: Array, otherwise: Any) -> Array:
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def _divided_differences(old: Array, new: Array, kept: Array) -> Array:
    mixed = _quotient(new[:, None] - new[None], old[:, None] - old[None], 0.5)
    return jnp.where(kept[:, None] == kept[None], kept[:, None], mixed)


def _factored(X: Array, cut: Array, most: Array, shift: Array) -> tuple[Array, ...]:
    U, s, Vh = jnp.linalg.svd(X, full_matrices=False)
    kept = (~(s <= cut) | (cut == 0)) & (jnp.arange(len(s)) < most)
    return U, s, Vh, kept, jnp.where(kept, s - shift, 0)


@jax.custom_jvp
def _truncated(X: Array, cut: Array, most: Array, shift: Array) -> Array:
    """Keeps at most `most` singular values above `cut`, less `shift`."""
    U, _, Vh, _, new = _factored(X, cut, most, shift)
    return matmul(U * new[None], Vh)


@_truncated.defjvp
def _truncated_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (U, s, Vh, kept, new), dX = _factored(*primals), tangents[0]
    right, left = matmul(dX, _adjoint(Vh)), matmul(_adjoint(U), dX)
    P, share = matmul(_adjoint(U), right), _quotient(new, s, kept)
    twist = _quotient(new[:, None] + new[None], s[:, None] + s[None], kept[:, None] & kept[None])
    core = (P + _adjoint(P)) / 2 * _divided_differences(s, new, kept)
    core += (P - _adjoint(P)) / 2 * twist - jnp.diag(kept * tangents[3])
    change = matmul(matmul(U, core) + (right - matmul(U, P)) * share[None], Vh)
    change += matmul(U * share[None], left - matmul(P, Vh))
    return matmul(U * new[None], Vh), change


def _singular_values(X: Array) -> Array:
    return jnp.linalg.svd(X, compute_uv=False)


def _rank(X: Array) -> Array:
    s = _singular_values(jax.lax.stop_gradient(X))
    return jnp.sum(s > (16 + max(X.shape)) * epsilon(X) * s[0])


class NuclearNorm(Shaped):
    """`λ` times the sum of the singular values of a matrix."""

    lam: Parameter = parameter(1.0, at_least=0)

    def _value(self, v: Array) -> Array:
        return self.lam * jnp.sum(_singular_values(v.reshape(self._shape)))

    def _prox(self, v: Array, step: Array) -> Array:
        threshold = step * self.lam
        return _truncated(v.reshape(self._shape), threshold, jnp.int32(len(v)), threshold).ravel()

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        return _singular_values(flatten(gradient).reshape(self.on(gradient)._shape))[0]

    @property
    def convex(self) -> bool:
        return True


class Rank(Shaped):
    """`λ` times the rank of a matrix, which is at most `max_rank`. It is not convex.

    A singular value counts if it is more than rounding error beside the largest.
    """

    lam: Parameter = parameter(0.0, at_least=0)
    max_rank: Parameter = parameter(None, at_least=0, whole=True)

    def _most(self, v: Array) -> Array:
        return jnp.asarray(len(v) if self.max_rank is None else self.max_rank)

    def _value(self, v: Array) -> Array:
        rank = _rank(v.reshape(self._shape))
        return jnp.where(rank <= self._most(v), self.lam * rank.astype(self.lam.dtype), jnp.inf)

    def _prox(self, v: Array, step: Array) -> Array:
        cut = jnp.sqrt(jax.lax.stop_gradient(2 * step * self.lam))
        return _truncated(v.reshape(self._shape), cut, self._most(v), 0 * cut).ravel()

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        flat, v = self.on(x), flatten(x)
        most = jnp.where(flat.lam > 0, _rank(flatten(solution).reshape(flat._shape)), flat._most(v))
        zero = jnp.zeros_like(flat.lam)
        return unflatten(_truncated(v.reshape(flat._shape), zero, most, zero).ravel(), x)

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        top = _singular_values(flatten(gradient).reshape(self.on(gradient)._shape))[0]
        return top * top * max_abs(steps) / 2


@jax.custom_jvp
def _positive_part(X: Array) -> Array:
    values, U = jnp.linalg.eigh(X)
    return matmul(U * jnp.maximum(values, 0)[None], _adjoint(U))


@_positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, U = jnp.linalg.eigh(*primals)
    new, P = jnp.maximum(values, 0), matmul(_adjoint(U), matmul(tangents[0], U))
    core = P * _divided_differences(values, new, values > 0)
    return matmul(U * new[None], _adjoint(U)), matmul(matmul(U, core), _adjoint(U))


class PositiveSemidefinite(Shaped, Set):
    """The symmetric, or Hermitian, matrices with no negative eigenvalue."""

    def _misfit(self, shape: tuple[int, ...]) -> str | None:
        return None if len(shape) == 2 and shape[0] == shape[1] else "a square matrix"

    def _project(self, v: Array) -> Array:
        X = v.reshape(self._shape)
        X = _positive_part((X + _adjoint(X)) / 2)
        return ((X + _adjoint(X)) / 2).ravel()

    def _contains(self, v: Array) -> Array:
        X = jax.lax.stop_gradient(v).reshape(self._shape)
        values = jnp.linalg.eigvalsh(X)
        error = (16 + len(X)) * epsilon(X) * max_abs(values)
        return (values[0] >= -error) & (max_abs(X - _adjoint(X)) <= error)
