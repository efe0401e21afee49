"""Least squares on a support, with the tables that give the exact effect of every move.

With `G = AᵀA + diag(ridge)` and support `S`, the tables are `H = G_SS⁻¹`, `W = H·G_S:`, the
correlations `q = Aᵀ(b − Ax)`, and `d`, the squared norm of what `S` leaves of each column. A move
changes each by rank one or two. The support sits in slots of a fixed number; `p` marks an empty
one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import gather, matmul, scatter
from jaxprox.losses.matrices import Matrix
from jaxprox.losses.restricted import Submatrix
from jaxprox.runtime import linalg
from jaxprox.subsets.items import negligible, ridge


class Design(NamedTuple):
    """The data of a least-squares problem. `rows` are the roots of the sample weights."""

    A: Matrix
    rows: Array
    b: Array
    ridge: Array
    diagonal: Array
    tilt: Any = None  # a linear term

    @classmethod
    def of(cls, loss: Any, penalty: Any, v: Array) -> "Design":
        A, weights, extra = loss.operator, loss.row_weights(), ridge(penalty, v)
        rows = jnp.sqrt(weights)
        return cls(A, rows, rows * loss.b, extra, A.squared_norms(weights) + extra)

    @property
    def floor(self) -> Array:
        """A column with less than this left of it lies in the span of the support."""
        return negligible(self.b) * self.diagonal

    def columns(self, index: Array) -> Array:
        """The columns `index`, as rows."""
        return Submatrix.dense(self.A, index).columns * self.rows[None]

    def correlate(self, y: Array) -> Array:
        """The inner products of `y` with all columns."""
        return self.A.adjoint(self.rows * y, self.diagonal)


class Fit(NamedTuple):
    slots: Array
    x: Array
    misfit: Array  # with the ridge term
    residual: Array
    columns: Array
    Q: Array
    R: Array


def fit(design: Design, slots: Array) -> Fit:
    """The least-squares fit by QR, less any column that the earlier ones span."""
    p, n = len(design.diagonal), len(design.b)

    def factor(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        slots = carry[0]
        columns = design.columns(slots)
        below = jnp.where(slots < p, jnp.sqrt(gather(design.ridge, slots)), 1)
        Q, R = linalg.qr(jnp.concatenate([columns.T, jnp.diag(below)]))
        spanned = (jnp.diag(R) ** 2 <= gather(design.floor, slots)) & (slots < p)
        return jnp.where(spanned, p, slots), jnp.any(spanned), columns, Q[:n], R

    k, real = len(slots), design.b.dtype
    start: Any = (slots, True, *(jnp.zeros(shape, real) for shape in ((k, n), (n, k), (k, k))))
    slots, _, columns, Q, R = jax.lax.while_loop(lambda c: c[1], factor, start)
    pull = matmul(design.b, Q)
    if design.tilt is not None:
        pull -= linalg.solve_triangular(R, gather(design.tilt, slots), trans=1)
    x = jnp.where(slots < p, linalg.solve_triangular(R, pull), 0)
    residual = design.b - matmul(x, columns)
    misfit = 0.5 * (jnp.sum(residual**2) + jnp.sum(gather(design.ridge, slots) * x**2))
    return Fit(slots, x, misfit, residual, columns, Q, R)


class Tables(NamedTuple):
    slots: Array
    x: Array
    columns: Array
    H: Array
    W: Array
    q: Array
    d: Array

    @classmethod
    def of(cls, design: Design, fit: Fit) -> "Tables":
        p = len(design.diagonal)
        used = fit.slots < p
        inverse = linalg.solve_triangular(fit.R, jnp.diag(used.astype(fit.x.dtype))) * used[:, None]
        # Two products: under `vmap`, XLA's compiler for an A100 fails on one with joined operands.
        Z, pull = (
            jax.vmap(design.correlate)(fit.Q.T) * used[:, None],
            design.correlate(fit.residual),
        )
        inside = scatter(jnp.zeros(p, bool), fit.slots, True)
        W = jnp.where(inside[None], fit.slots[:, None] == jnp.arange(p)[None], matmul(inverse, Z))
        q = jnp.where(inside, 0, pull - (0 if design.tilt is None else design.tilt))
        d = jnp.where(inside, 0, design.diagonal - jnp.sum(Z**2, axis=0))
        return cls(fit.slots, fit.x, fit.columns, matmul(inverse, inverse.T), W, q, d)

    @property
    def stiffness(self) -> Array:
        """`1/H_ii`, or zero for an empty slot. Dropping slot `i` costs `x_i²/2` times this."""
        diagonal = jnp.diag(self.H)
        return jnp.where(diagonal > 0, 1 / diagonal, 0)

    def exchange(self, design: Design, out: Array, into: Array) -> "Tables":
        """Drop slot `out` and add column `into`. An index past the end leaves that half out."""
        k, p = self.W.shape
        stays = jnp.arange(k) != out
        stiffness, dropped = gather(self.stiffness, out), gather(self.x, out)
        h, u = self.H[jnp.minimum(out, k - 1)], self.W[jnp.minimum(out, k - 1)]
        slots = jnp.where(stays, self.slots, p)
        x = jnp.where(stays, self.x - h * (stiffness * dropped), 0)
        H = (self.H - jnp.outer(h, h * stiffness)) * jnp.outer(stays, stays)
        q, d = self.q + u * (stiffness * dropped), self.d + u * u * stiffness
        lost = h * stiffness

        # `e` combines the support and the new column into what is left of that column.
        place = (jnp.arange(k) == jnp.argmax(slots == p)) & (into < p)
        e = jnp.where(place, 1, stays * (lost * gather(u, into) - gather(self.W, into)))
        inside = scatter(jnp.zeros(p, bool), slots, True)
        slots = jnp.where(place, into, slots)
        columns = jnp.where(place[:, None], design.columns(into[None]), self.columns)
        left = matmul(e, columns)
        pivot = jnp.sum(left**2) + jnp.sum(gather(design.ridge, slots) * e**2)
        r = scatter(jnp.where(inside, 0, design.correlate(left)), into, pivot)
        scale = jnp.where(into < p, 1 / pivot, 0)
        pull = scale * gather(q, into)
        W = jnp.where(stays[:, None], self.W - jnp.outer(lost, u), 0) + jnp.outer(scale * e, r)
        d = scatter(d - scale * r * r, into, 0)
        return Tables(slots, x + pull * e, columns, H + jnp.outer(e, scale * e), W, q - pull * r, d)
