"""Estimates of the Hessian or of an inverse Jacobian, on real vectors, for second-order methods."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Component, require_count, static
from jaxprox.core.tolerances import most_digits
from jaxprox.core.trees import Linear, arbitrary, epsilon, matmul, select
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import all_finite

_LEAST = 1e-4  # Powell's bound, which keeps the estimate invertible


def _is_curved(s: Array, r: Array) -> Array:
    """Whether a pair shows positive curvature, beyond rounding. Other pairs are skipped."""
    return matmul(s, r) > most_digits(s) * jnp.linalg.norm(s) * jnp.linalg.norm(r)


class Metric(Component):
    """Base class of Hessian estimates `G`."""

    @abc.abstractmethod
    def init(self, v: Array, curvature: Array) -> Any:
        """The memory of `G = curvature·I`, for vectors like `v`."""

    @abc.abstractmethod
    def update(self, memory: Any, s: Array, r: Array) -> Any:
        """The memory after a move `s` that changed the gradient by `r`."""

    @abc.abstractmethod
    def operator(self, memory: Any, gradient: Linear, v: Array) -> Linear:
        """The product with `G` at the point `v`."""

    def growth(self, old: Any, new: Any) -> Array:
        """The least `c` with `G_new ⪯ c·G_old`."""
        raise NotImplementedError


def _largest_ratio(old: Array, new: Array) -> Array:
    factor = linalg.cholesky(old)
    half = linalg.solve_triangular(factor, new, lower=True)
    return linalg.eigvalsh(linalg.solve_triangular(factor, half.T, lower=True))[-1]


class _Pairs(NamedTuple):
    """Moves of unit length, oldest first, and their changes of gradient. Unused rows are zero."""

    S: Array
    R: Array
    scale: Array


class LBFGS(Metric):
    """Limited-memory BFGS from the last `memory` moves. It takes `2·memory·p` numbers."""

    memory: int = static(default=10)

    def __check_init__(self) -> None:
        require_count(self.memory, "LBFGS: memory")

    def init(self, v: Array, curvature: Array) -> _Pairs:
        empty = jnp.zeros((self.memory, len(v)), v.dtype)
        return _Pairs(empty, empty, curvature)

    def update(self, memory: _Pairs, s: Array, r: Array) -> _Pairs:
        s, r = s / jnp.linalg.norm(s), r / jnp.linalg.norm(s)
        S, R = (
            jnp.concatenate([old[1:], new[None]]) for old, new in ((memory.S, s), (memory.R, r))
        )
        return select(_is_curved(s, r), _Pairs(S, R, matmul(r, r) / matmul(s, r)), memory)

    def operator(self, memory: _Pairs, gradient: Any = None, v: Any = None) -> Linear:
        """In the compact form of Byrd, Nocedal and Schnabel (1994), as `scale·I + UᵀU − VᵀV`."""
        S, R, scale = memory
        products = matmul(S, R.T)
        unused = jnp.diag(products) == 0
        roots = jnp.sqrt(jnp.where(unused, 1, jnp.diag(products)))
        U, below = R / roots[:, None], jnp.tril(products, -1) / roots[None]
        middle = scale * matmul(S, S.T) + matmul(below, below.T)
        middle += jnp.diag(jnp.where(unused, 1, 16 * epsilon(S) * jnp.diag(middle)))
        factor = linalg.cholesky(middle)
        V = linalg.solve_triangular(factor, scale * S + matmul(below, U), lower=True)
        U, V = select(jnp.all(jnp.isfinite(factor)), (U, V), (0 * U, 0 * U))
        return lambda d: scale * d + matmul(matmul(U, d), U) - matmul(matmul(V, d), V)

    def solve(self, memory: _Pairs, d: Array) -> Array:
        """`G⁻¹d`, by the compact form of the inverse."""
        S, R, scale = memory
        products = matmul(S, R.T)
        upper = jnp.triu(products) + jnp.diag(jnp.diag(products) == 0)
        first = linalg.solve_triangular(upper, matmul(S, d))
        rest = (d - matmul(first, R)) / scale
        pull = jnp.diag(products) * first - matmul(R, rest)
        return rest + matmul(linalg.solve_triangular(upper, pull, trans="T"), S)

    def growth(self, old: _Pairs, new: _Pairs) -> Array:
        # Both are multiples of the identity off their pairs' span. One more vector samples that.
        other = arbitrary(old.S[0])[None]
        basis = linalg.qr(jnp.concatenate([old.S, old.R, new.S[-1:], new.R[-1:], other]).T)[0]
        return _largest_ratio(
            *(matmul(jax.vmap(self.operator(m))(basis.T), basis) for m in (old, new))
        )


class BFGS(Metric):
    """Dense BFGS. It takes `p²` numbers, and suits a few hundred badly scaled coordinates."""

    def init(self, v: Array, curvature: Array) -> Array:
        return curvature * jnp.eye(len(v), dtype=v.dtype)

    def update(self, memory: Array, s: Array, r: Array) -> Array:
        image = matmul(memory, s)
        new = memory + jnp.outer(r, r / matmul(s, r)) - jnp.outer(image, image / matmul(s, image))
        return jnp.where(_is_curved(s, r) & _is_curved(s, image), new, memory)

    def operator(self, memory: Array, gradient: Any = None, v: Any = None) -> Linear:
        return lambda d: matmul(memory, d)

    def growth(self, old: Array, new: Array) -> Array:
        return _largest_ratio(old, new)


class ExactHessian(Metric):
    """Exact Hessian products, which make the method proximal Newton. Each counts as a gradient."""

    def init(self, v: Array, curvature: Array) -> None:
        return None

    def update(self, memory: None, s: Array, r: Array) -> None:
        return None

    def operator(self, memory: None, gradient: Linear, v: Array) -> Linear:
        return jax.linearize(gradient, v)[1]


class _Updates(NamedTuple):
    """`H = I + UᵀV`."""

    U: Array
    V: Array
    used: Array


class Broyden(Component):
    """The good update, with Powell's modification. It starts again after `memory` pairs."""

    memory: int = static()

    def __check_init__(self) -> None:
        require_count(self.memory, "memory")

    def init(self, v: Array, curvature: Array) -> _Updates:
        empty = jnp.zeros((self.memory, len(v)), v.dtype)
        return _Updates(empty, empty, jnp.int32(0))

    def solve(self, memory: _Updates, d: Array) -> Array:
        return d + matmul(matmul(memory.V, d), memory.U)

    def update(self, memory: _Updates, s: Array, r: Array) -> _Updates:
        old = select(memory.used < self.memory, memory, self.init(s, s))
        s, image = s / jnp.linalg.norm(s), self.solve(old, r) / jnp.linalg.norm(s)
        along = matmul(s, image)
        least = jnp.where(along < 0, -_LEAST, _LEAST)
        theta = jnp.where(jnp.abs(along) >= _LEAST, 1, (1 - least) / (1 - along))
        u = theta * (s - image) / (1 - theta + theta * along)
        v = s + matmul(matmul(old.U, s), old.V)
        new = _Updates(old.U.at[old.used].set(u), old.V.at[old.used].set(v), old.used + 1)
        return select(all_finite((u, v)), new, memory)
