"""The perspective relaxation of a batch of nodes, and the dual bound at any of its iterates.

Each free coordinate's term is replaced by its convex envelope (Hazimeh, Mazumder and Saab 2022),
and a count by a price `μ` on each. ADMM solves that on a working set, with one inverse for all the
nodes. The bound is then taken on all the columns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array

from jaxprox.core.trees import matmul, with_precision
from jaxprox.runtime.linalg import solve_each
from jaxprox.runtime.programs import program
from jaxprox.subsets.proofs.model import FREE, IN, OUT, ColumnCosts, Rows

_OVERSHOOT = 1.6  # ADMM is quickest over-relaxed by 1.5 to 1.8


class Relaxation(NamedTuple):
    """What all nodes share. `table` has the working set's columns, and then the free basis."""

    A: Any
    rows: Rows
    terms: ColumnCosts
    outside: Any  # a mask of the columns that are not in the working set
    table: Any
    own: ColumnCosts  # on the working set. An empty place has the box [0, 0].
    inverse: Any  # of the bound on the Hessian, plus `rho`
    thin: Any  # in its place, with few rows: it is `1/rho` less the product of this pair
    rho: Any
    most: Any
    scale: Any
    eps: Any
    steps: Any = None
    rough: bool = False  # whether the iterates are in float32. The bound never is.


class Bounds(NamedTuple):
    """Of a batch of nodes."""

    dual: Any
    primal: Any  # of the relaxation
    value: Any  # of the true objective
    x: Any
    mu: Any
    worth: Any  # forcing a free coordinate out raises `dual` by this, and in by its negative
    share: Any  # how far each coordinate is in, from 0 to 1
    missed: Any  # what the columns outside take from `dual`
    wanted: Any  # the same, for each column


def _row(terms: ColumnCosts) -> ColumnCosts:
    return jax.tree.map(lambda a: a[None], terms)


def _envelope(terms: ColumnCosts, c: Array, price: Array) -> tuple[Array, Array, Array]:
    """On the side of `c`: the envelope's knee, its slope up to there, and the edge of the box."""
    near = jnp.maximum(jnp.where(c > 0, terms.lower, -terms.upper), 0)
    far = jnp.maximum(jnp.where(c > 0, terms.upper, -terms.lower), 0)
    knee = jnp.clip(
        jnp.sqrt(price / jnp.maximum(terms.l2, jnp.finfo(c.dtype).tiny ** 0.5)), near, far
    )
    return knee, jnp.where(knee > 0, price / knee, 0) + terms.l2 * knee + terms.l1, far


def _share(terms: ColumnCosts, z: Array, price: Array) -> Array:
    return jnp.where(z == 0, 0, jnp.minimum(jnp.abs(z) / _envelope(terms, z, price)[0], 1))


def _prox(terms: ColumnCosts, marks: Array, c: Array, price: Array, step: Array) -> Array:
    knee, slope, far = _envelope(terms, c, price)
    size = jnp.abs(c)
    paid = jnp.maximum(size - step * terms.l1, 0) * (1 / (1 + 2 * step * terms.l2))
    free = jnp.clip(size - step * slope, 0, jnp.clip(paid, knee, far))
    inside = jnp.clip(jnp.where(c > 0, paid, -paid), terms.lower, terms.upper)
    return jnp.where(marks == IN, inside, jnp.where(marks == OUT, 0, jnp.where(c > 0, free, -free)))


def _conjugate(terms: ColumnCosts, v: Array) -> Array:
    """The most that a coordinate in use can make of the pull `v`, less its price."""
    pull = v - jnp.clip(v, -terms.l1, terms.l1)
    z = pull * (0.5 / jnp.maximum(terms.l2, jnp.finfo(v.dtype).tiny ** 0.5))
    z = jnp.clip(z, terms.lower, terms.upper)
    return z * (v - terms.l2 * z) - terms.l1 * jnp.abs(z) - terms.price


def _slopes(rows: Rows, image: Array) -> Array:
    if rows.weights is None:
        return image - rows.target[None]
    signs = rows.target[None]
    return -rows.weights[None] * signs * jax.nn.sigmoid(-signs * (image + rows.offset[None]))


def _misfit(rows: Rows, image: Array) -> Array:
    if rows.weights is None:
        return jnp.sum((image - rows.target[None]) ** 2, axis=1) / 2
    return matmul(jax.nn.softplus(-rows.target[None] * (image + rows.offset[None])), rows.weights)


def _dual_point(rows: Rows, image: Array) -> tuple[Array, Array]:
    """A `u` that is orthogonal to the unpenalised columns, and `−f*(−u)`."""
    u = -_slopes(rows, image)
    if rows.weights is None:
        return u, jnp.sum(u * (rows.target[None] - u / 2), axis=1)
    unit, Q = (rows.weights * rows.target)[None], rows.basis
    if Q.shape[1]:
        bend = rows.weights[None] * (u / unit) * (1 - u / unit)
        hessian = jax.vmap(lambda bend: matmul(Q.T * bend[None], Q))(bend)
        u -= bend * matmul(solve_each(hessian, matmul(u, Q)[..., None])[..., 0], Q.T)
    wrong = u / unit  # outside [0, 1] the entropy is NaN, and so is no bound
    entropy = -matmul(xlogy(wrong, wrong) + xlog1py(1 - wrong, -wrong), rows.weights)
    return u, entropy - matmul(u, rows.offset)


def _threshold(worth: Array, room: Any) -> Array:
    """The price at which about `room` of each row are worth it. Any price gives a valid bound."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        many = jnp.sum(worth > middle, axis=1, keepdims=True) > room
        return jnp.where(many, middle, ends[0]), jnp.where(many, ends[1], middle)

    top = jnp.maximum(jnp.max(worth, axis=1, keepdims=True), 0)
    return jax.lax.fori_loop(0, 24, halve, (jnp.zeros_like(top), top))[1]


def _prices(shared: Relaxation, mu: Array) -> Array:
    """Each coordinate's price, with `μ` for the count."""
    own = _row(shared.own)
    return own.price if shared.most is None else own.price + mu * own.counted


def _run_admm(shared: Relaxation, marks: Array, room: Any, memory: Array) -> tuple[Array, ...]:
    """ADMM's two points and `μ`, in the precision of `shared`."""
    rows, table, rho, own = shared.rows, shared.table, shared.rho, _row(shared.own)
    width, memory = marks.shape[1], memory.astype(table.dtype)
    open_, pull = (marks == FREE) & own.counted, matmul(table, rows.target)[None]

    def gradient(x: Array) -> Array:
        return matmul(_slopes(rows, matmul(x, table)), table.T)

    def solve_system(r: Array) -> Array:
        if shared.thin is None:
            return matmul(r, shared.inverse)
        return r * (1 / rho) - matmul(matmul(r, shared.thin[0]), shared.thin[1])

    def iterate(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, z, y, mu = carry
        if rows.weights is None:
            x = solve_system(pull + rho * (z - y))
        else:
            x = x + solve_system(rho * (z - y - x) - gradient(x))
        c, price = _OVERSHOOT * x + (1 - _OVERSHOOT) * z + y, _prices(shared, mu)
        z = c.at[:, :width].set(_prox(own, marks, c[:, :width], price, 1 / rho))
        if shared.most is not None:
            taken = jnp.sum(open_ * _share(own, z[:, :width], price), axis=1, keepdims=True)
            factor = jnp.clip(taken / jnp.maximum(room, 1).astype(mu.dtype), 0.5, 2)
            mu = jnp.maximum(mu * factor, 1e-9 * shared.scale)
        return x, z, c - z, mu

    z, mu = memory[:, 1 : 1 + len(table) - width], memory[:, :1]
    z = jnp.concatenate([memory[:, 1 + len(table) - width :], z], axis=1)
    x, z, _, mu = jax.lax.fori_loop(0, shared.steps, iterate, (z, z, -gradient(z) / rho, mu))
    return x, z, mu


@program
def bound_nodes(shared: Relaxation, nodes: tuple[Array, Array]) -> Bounds:
    """The bounds of a batch. `nodes` is the marks, and each node's `μ` and last point."""
    rows, table, own, marks = shared.rows, shared.table, _row(shared.own), nodes[0]
    width, counts = marks.shape[1], shared.most is not None
    open_ = (marks == FREE) & own.counted
    room = (
        shared.most - jnp.sum((marks == IN) & own.counted, axis=1, keepdims=True) if counts else 0
    )
    marks = jnp.where(open_ & (room <= 0), OUT, marks) if counts else marks
    working = with_precision(shared, np.dtype(np.float32)) if shared.rough else shared
    x, z, mu = (a.astype(table.dtype) for a in _run_admm(working, marks, room, nodes[1]))

    u, dual = _dual_point(rows, matmul(x, table))
    worth = _conjugate(own, matmul(u, table[:width].T))
    level = _threshold(jnp.where(open_, worth, 0), room) if counts else 0 * mu
    others = _conjugate(_row(shared.terms), matmul(u, shared.A))
    others = shared.outside[None] * jnp.maximum(others - level * shared.terms.counted[None], 0)
    if counts:
        others = jnp.where((room <= 0) & shared.terms.counted[None], 0, others)
    paid = jnp.sum(jnp.where(marks == IN, worth, 0), axis=1) + (level * room)[:, 0]
    worth = jnp.where(marks == FREE, worth - level * own.counted, 0)
    missed, gained = jnp.sum(others, axis=1), jnp.sum(jnp.maximum(worth, 0), axis=1)
    noise = shared.eps * (
        shared.scale + jnp.abs(paid) + gained + missed + jnp.sum(z * z, axis=1) * shared.rho
    )

    if shared.rough:  # rounding may have put it just outside the box
        held = z[:, :width]
        z = z.at[:, :width].set(jnp.where(held == 0, 0, jnp.clip(held, own.lower, own.upper)))
    v, price = z[:, :width], _prices(shared, mu)
    share, misfit = (
        jnp.where(marks == IN, 1, _share(own, v, price)),
        _misfit(rows, matmul(z, table)),
    )
    ridge, lasso = own.l2 * v * v, own.l1 * jnp.abs(v)
    primal = misfit + jnp.sum(lasso + share * own.price + ridge / jnp.where(share > 0, share, 1), 1)
    value = misfit + jnp.sum(lasso + ridge + (v != 0) * own.price, axis=1)
    feasible = jnp.all((v == 0) | (own.lower <= v) & (v <= own.upper), axis=1)
    if counts:
        feasible &= jnp.sum((v != 0) & own.counted, axis=1) <= shared.most
    dual = dual - paid - gained - missed - noise
    value, wanted = jnp.where(feasible, value, jnp.inf), others.astype(jnp.float32)
    return Bounds(dual, primal, value, z, mu, worth, share, missed, wanted)
