"""The set `Gx ≤ h`, projected on by the dual active-set method of Goldfarb and Idnani."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.inputs import as_numeric
from jaxprox.core.trees import epsilon, flatten, is_traced, matmul, max_abs, replace, select
from jaxprox.penalties.constraints.sets import Set, slack
from jaxprox.penalties.units import powers_of_two
from jaxprox.runtime import linalg


class _Walk(NamedTuple):
    x: Array
    rows: Array  # those that hold with equality come first, and the rest are past the end
    pulls: Array  # their multipliers
    entering: Array
    pull: Array
    moves: Array


def _excess(G: Array, h: Array, x: Array) -> Array:
    """How far each row is broken, beyond rounding."""
    error = slack(x) * (matmul(jnp.abs(G), jnp.abs(x)) + jnp.abs(h)) + epsilon(x) * max_abs(x)
    return matmul(G, x) - h - error


def _rows(G: Array, rows: Array) -> Array:
    return G.at[rows].get(mode="fill", fill_value=0)


def _walked(G: Array, h: Array, v: Array) -> _Walk:
    """A pass moves to meet one broken row, unless another must be let go first."""
    m, room = len(G), min(G.shape)

    def worst(x: Array, rows: Array) -> Array:
        excess = _excess(G, h, x).at[rows].set(0, mode="drop")
        return jnp.where(jnp.max(excess) > 0, jnp.argmax(excess), m).astype(jnp.int32)

    def move(walk: _Walk) -> _Walk:
        used, normal = walk.rows < m, G[walk.entering]
        Q, R = linalg.qr(_rows(G, walk.rows).T)
        inside = jnp.where(used, matmul(normal, Q), 0)
        z, rates = normal - matmul(Q, inside), linalg.solve_triangular(R + jnp.diag(~used), inside)
        length = jnp.sum(z * z)
        broken = jnp.sum(normal * walk.x) - h[walk.entering]
        meets = jnp.where(length > (8 * slack(v)) ** 2, broken / length, jnp.inf)
        frees = jnp.where(used & (rates > slack(v)), walk.pulls / rates, jnp.inf)
        t, enters = jnp.minimum(meets, jnp.min(frees)), meets <= jnp.min(frees)
        # A row that the others imply can seem broken by rounding. If it truly is, the set is empty.
        implied = (t == jnp.inf) & (broken <= epsilon(v) ** 0.5 * (max_abs(v) + max_abs(walk.x)))
        x, pulls, pull = walk.x - t * z, walk.pulls - t * rates, walk.pull + t
        place = jnp.where(enters, jnp.argmin(used), jnp.argmin(frees))
        rows = walk.rows.at[place].set(jnp.where(enters, walk.entering, m))
        pulls, order = pulls.at[place].set(enters * pull), jnp.argsort(rows == m, stable=True)
        entering = jnp.where(enters, worst(x, rows), walk.entering)
        onward = _Walk(x, rows[order], pulls[order], entering, ~enters * pull, walk.moves + 1)
        return select(implied, walk._replace(entering=jnp.int32(m)), onward)

    none, zero = jnp.full(room, m, jnp.int32), jnp.zeros((), v.dtype)
    start = _Walk(v, none, jnp.zeros(room, v.dtype), worst(v, none), zero, jnp.int32(0))
    return jax.lax.while_loop(lambda w: (w.entering < m) & (w.moves < 20 * m + 100), move, start)


class Polyhedron(Set):
    """`Gx ≤ h`, for a dense `m × p` matrix.

    The projection is exact, and factors a matrix for each row that it meets. For hundreds of such
    rows, or a sparse `G`, `Box(upper=h).of(G)` is quicker.
    """

    G: Parameter = parameter(per=None, rank=2)
    h: Parameter = parameter(per=None, rank=1)

    _real_only: ClassVar[bool] = True

    def __init__(self, G: Any, h: Any) -> None:
        G = as_numeric(G.toarray() if hasattr(G, "toarray") else G, "Polyhedron: G")
        h = as_numeric(h, "Polyhedron: h")
        if G.ndim not in (2, 3) or G.size == 0:
            raise ValueError(f"Polyhedron: G must be a non-empty matrix, but has shape {G.shape}.")
        rows = G.shape[-2]
        h = h[:, 0] if h.shape == (rows, 1) else h + np.zeros(rows, h.dtype) if h.ndim == 0 else h
        if h.shape[-1] != rows:
            raise ValueError(f"Polyhedron: h has shape {h.shape}, but G has {rows} rows.")
        self.G, self.h = G, h

    def __check_init__(self) -> None:
        G, h = self.G, self.h
        if is_traced(self) or (G.ndim, h.ndim) != (2, 1) or np.all(h >= 0):
            return
        from scipy.optimize import linprog  # slow to import

        sound = np.isfinite(G).all() and np.isfinite(h).all() and np.isrealobj(G)
        if sound and linprog(np.zeros(G.shape[1]), G, h, bounds=(None, None)).status == 2:
            raise ValueError("Polyhedron: the set is empty, as no x has Gx ≤ h.")

    def _unit_rows(self, v: Array) -> tuple[Array, Array]:
        if self.G.shape[1:] != v.shape:
            raise ValueError(
                f"Polyhedron: G has shape {self.G.shape}, but x has {v.size} coordinates."
            )
        lengths = jnp.linalg.norm(jax.lax.stop_gradient(self.G), axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        return self.G / lengths[:, None], self.h / lengths

    def _project(self, v: Array) -> Array:
        G, h = self._unit_rows(v)
        walk = _walked(*jax.lax.stop_gradient((G, h, v)))
        N = _rows(G, walk.rows)
        # The projection on the face has the derivatives. Its rows are made orthonormal with
        # constants, and two Newton–Schulz steps invert what a change in `G` makes of that.
        empty, eye = jnp.diag(walk.rows == len(G)).astype(v.dtype), jnp.eye(len(N), dtype=v.dtype)
        R = linalg.qr(jnp.concatenate([jax.lax.stop_gradient(N).T, empty]), mode="r")
        whitener = linalg.solve_triangular(R, eye, trans=1)
        rows, excess = matmul(whitener, N), matmul(whitener, matmul(N, v) - _rows(h, walk.rows))
        gram = matmul(rows, rows.T) + empty
        inverse = matmul(2 * eye - gram, 2 * eye - matmul(gram, 2 * eye - gram))
        x = v - matmul(matmul(inverse, excess), rows)
        return jnp.where(walk.entering < len(G), jnp.nan, walk.x + (x - jax.lax.stop_gradient(x)))

    def _prox(self, v: Array, step: Array) -> Array:
        return self._settled(self._project(v))

    def _contains(self, v: Array) -> Array:
        return jnp.all(_excess(*self._unit_rows(v), v) <= 16 * slack(v) * max_abs(v))

    nearest_units = staticmethod(powers_of_two)

    def in_units(self, units: PyTree) -> Self:
        self._unit_rows(flatten(units))
        return replace(self, G=self.G * flatten(units)[None])
