"""Sets given by linear equations and inequalities."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Component, Condition, Parameter, data, parameter, static
from jaxprox.core.inputs import as_numeric, require_finite, working_dtype
from jaxprox.core.spread import spread
from jaxprox.core.trees import (
    epsilon,
    flatten,
    gather,
    is_complex,
    is_traced,
    matmul,
    real_dtype,
    replace,
    scatter,
    with_precision,
)
from jaxprox.penalties.constraints.sets import Set, slack
from jaxprox.penalties.units import powers_of_two
from jaxprox.qp.form import Rows
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import inner, max_abs


class OneEquation(Set):
    """A set that is defined by `⟨a, x⟩ − b`."""

    a: Parameter = parameter(per="coordinate", rank="x or scalar", may_be_complex=True)
    b: Parameter = parameter()

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        nonzero = [(leaf != 0).any() for leaf in jax.tree.leaves(self.a)]
        yield functools.reduce(operator.or_, nonzero), "the normal a must not be zero"

    def _measure(self, v: Array) -> tuple[Array, Array, Array]:
        """The rescaled normal, the excess `⟨a, v⟩ − b`, and the rounding error in that."""
        scale = jax.lax.stop_gradient(max_abs(self.a))
        a, b = jnp.broadcast_to(self.a / scale, v.shape), self.b / scale
        return a, inner(a, v) - b, slack(v) * (inner(jnp.abs(a), jnp.abs(v)) + jnp.abs(b))

    def _prox(self, v: Array, step: Array) -> Array:
        return self._settled(self._project(v))

    nearest_units = staticmethod(powers_of_two)

    def _row(self, x: Array) -> tuple[Array, Array]:
        flat = self.on(x)
        return jnp.broadcast_to(flat.a, x.shape)[None], flat.b

    def multiplier(self, x: Array, ys: list[Array]) -> Array:
        return ys[0][0]

    def as_multiplier(self, x: Array, subgradient: Array, step: Array) -> Array:
        a = self._row(x)[0][0]
        direction = a / max_abs(a)
        return inner(direction, subgradient) / inner(direction, a)

    def in_units(self, units: PyTree) -> Self:
        return replace(self, a=spread(self.a, units, f"{type(self).__name__}: a") * flatten(units))


class Hyperplane(OneEquation):
    """`⟨a, x⟩ = b`. The normal `a` is shaped like `x`, or is one number for all coordinates."""

    def _project(self, v: Array) -> Array:
        a, excess, _ = self._measure(v)
        return v - a * (excess / inner(a, a))

    def _contains(self, v: Array) -> Array:
        _, excess, error = self._measure(v)
        return jnp.abs(excess) <= error

    def rows(self, x: Array) -> list[Rows]:
        a, b = self._row(x)
        return [Rows(a, b, b)]


class HalfSpace(OneEquation):
    """`⟨a, x⟩ ≤ b`. The normal `a` is shaped like `x`, or is one number for all coordinates."""

    def _project(self, v: Array) -> Array:
        a, excess, _ = self._measure(v)
        return v - a * (jnp.where(excess <= 0, 0, excess) / inner(a, a))

    def _contains(self, v: Array) -> Array:
        _, excess, error = self._measure(v)
        return excess <= error

    def rows(self, x: Array) -> list[Rows]:
        a, b = self._row(x)
        return [Rows(a, upper=b)]

    def section(self, v: Array, index: Array) -> "HalfSpace":
        """The half-space that is left to the coordinates `index` when the others stay at `v`."""
        a = jnp.broadcast_to(self.a, v.shape)
        own, room = gather(a, index), self.b - inner(a, scatter(v, index, 0))
        bites = jnp.any(own != 0)
        room = jnp.where(bites, jnp.maximum(room, inner(own, gather(v, index))), jnp.inf)
        return replace(self, a=jnp.where(bites, own, 1), b=room)


def one_for_each_row(owner: str, name: str, matrix: Any, label: str, bound: Any) -> Any:
    """The right-hand side that goes with a matrix, which may have no rows. Both may be batches."""
    if matrix.ndim not in (2, 3) or not matrix.shape[-1]:
        raise ValueError(
            f"{owner}: {name} must be a non-empty matrix, but has shape {matrix.shape}."
        )
    rows = matrix.shape[-2]
    bound = bound[:, 0] if bound.shape == (rows, 1) else bound
    bound = bound + np.zeros(rows, bound.dtype) if bound.ndim == 0 else bound
    if bound.shape[-1] != rows:
        raise ValueError(f"{owner}: {label} has shape {bound.shape}, but {name} has {rows} rows.")
    return bound


class _Factored(Component):
    """`Ax = b` as `rows·x = whitener·b`, where the rows are orthonormal or zero.

    `blind·b` is the part of `scales·b` that no `x` can produce.
    """

    rows: Any = data(2)
    whitener: Any = data(2)
    blind: Any = data(2)
    scales: Any = data(1)
    eps: float = static()
    matrix: Any = data(2)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "matrix" not in state:  # an older pickle holds only the factors
            scales = state["scales"]
            basis = np.linalg.pinv(state["whitener"] / scales[..., None, :])
            state = state | {"matrix": basis @ state["rows"] / scales[..., None]}
        super().__setstate__(state)

    @classmethod
    def of(cls, A: Any) -> "_Factored":
        eps = float(jnp.finfo(working_dtype(A.dtype)).eps)
        if is_traced(A):
            xp: Any = jnp
            times: Any = matmul
            A = A.astype(working_dtype(A.dtype))
            fixed = jax.lax.stop_gradient(A)
        else:
            xp, times = np, np.matmul
            A = fixed = np.asarray(A, complex if is_complex(A) else float)
        if not A.shape[-2]:
            return cls(A, A[..., :0], A[..., :0], A[..., 0].real, eps, A)
        largest = abs(fixed).max(axis=-1)
        scales = 1 / xp.where(largest > 0, largest, 1)
        svd: Any = functools.partial(
            linalg.svd if xp is jnp else np.linalg.svd, full_matrices=False
        )
        svd = jax.vmap(svd) if xp is jnp and A.ndim == 3 else svd
        U, spectrum, _ = svd(fixed * scales[..., None])
        kept = spectrum > 4 * max(A.shape[-2:]) ** 0.5 * eps * spectrum[..., :1]
        basis = U.conj().mT * kept[..., None]
        whitener = basis / xp.where(kept, spectrum, 1)[..., None] * scales[..., None, :]
        blind = (xp.eye(A.shape[-2], dtype=U.dtype) - times(U, basis)) * scales[..., None, :]
        return cls(times(whitener, A), whitener, blind, scales, eps, A)


class Affine(Set):
    """`Ax = b`, for a dense `m × p` matrix, which is factored once. Rows may be redundant."""

    A: _Factored
    b: Parameter = parameter(per=None, rank=1, may_be_complex=True)

    def __init__(self, A: Any, b: Any) -> None:
        A = as_numeric(A.toarray() if hasattr(A, "toarray") else A, "Affine: A")
        b = as_numeric(b, "Affine: b")
        require_finite(A, "Affine: A")
        self.b = one_for_each_row("Affine", "A", A, "b", b)
        self.A = _Factored.of(A)

    @property
    def matrix(self) -> Any:
        """`A` as it was given."""
        return self.A.matrix

    def with_matrix(self, A: Any) -> "Affine":
        return replace(self, A=_Factored.of(A))

    def rows(self, x: Array) -> list[Rows]:
        self._equations(x)
        b = self.on(x).b
        return [Rows(jnp.asarray(self.matrix, x.dtype), b, b)]

    def multiplier(self, x: Array, ys: list[Array]) -> Array:
        return ys[0]

    def as_multiplier(self, x: Array, subgradient: Array, step: Array) -> Array:
        """The whitener is a constant, so it takes a second pass to get the derivative in `A`."""
        A = with_precision(self.A, x.dtype)
        y = jnp.zeros_like(A.scales)
        for _ in range(2):
            y += matmul(matmul(A.rows, subgradient - matmul(y, A.matrix)), A.whitener)
        return y

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        A, b = self.A, self.b
        missed = abs((A.blind * b[..., None, :]).sum(axis=-1)).max(axis=-1, initial=0)
        allowed = A.eps**0.5 * abs(A.scales * b).max(axis=-1, initial=0)
        yield missed <= allowed, "the set is empty, as the equations Ax = b are inconsistent"

    def _equations(self, v: Array) -> tuple[Array, Array]:
        rows, whitener = with_precision((self.A.rows, self.A.whitener), real_dtype(v))
        if rows.shape[1:] != v.shape:
            raise ValueError(f"Affine: A has {rows.shape[-1]} columns, but x has {v.size} entries.")
        if is_complex(rows) and not is_complex(v):
            raise TypeError("Affine: A is complex, so x must be complex too.")
        return rows, matmul(whitener, self.b)

    def _project(self, v: Array) -> Array:
        rows, target = self._equations(v)
        return v - matmul(matmul(rows, v) - target, jnp.conj(rows))

    def _prox(self, v: Array, step: Array) -> Array:
        # A change in A leaves the rows slightly oblique. Three passes correct for that to second
        # order, which gives the derivatives in A without those of its factorisation.
        return self._settled(self._project(self._project(self._project(v))))

    def _contains(self, v: Array) -> Array:
        rows, target = self._equations(v)
        error = slack(v) * (matmul(jnp.abs(rows), jnp.abs(v)) + jnp.abs(target))
        return jnp.all(jnp.abs(matmul(rows, v) - target) <= error + 16 * epsilon(v) * max_abs(v))
