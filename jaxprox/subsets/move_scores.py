"""Scores every add, drop and swap at once, on a quadratic model of the objective at a point.

The model is exact for least squares, except that a full refit ignores kinks and bounds on the
items that stay. So callers check the best-scored moves against the true objective.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import behaves_as
from jaxprox.core.trees import gather, matmul, scatter
from jaxprox.losses.glm import Logistic, Poisson
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.losses.restricted import Restricted, Submatrix
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime import linalg
from jaxprox.runtime.linalg import solve_each
from jaxprox.subsets.flat_problem import SubsetProblem
from jaxprox.subsets.items import Items, negligible, ridge, shrinkage_slope
from jaxprox.subsets.refit import add_damping

_EXACT = jax.lax.Precision.HIGHEST


def _own_curvature(loss: Any, v: Array, members: Array) -> Array:
    """Each item's block of the Hessian. A loss with no columns pays a product a coordinate."""
    if has_columns(loss) and members.shape[1] == 1 and not loss.is_coupled:
        return loss.hessian_diagonal(v)[members][..., None]
    image = loss.operator(v) if has_columns(loss) else None

    def block(index: Array) -> Array:
        return Restricted.of(loss, v, index, image).hessian(gather(v, index))

    return jax.lax.map(block, members, batch_size=min(len(members), 64))


def hessian_rows(loss: Any, v: Array, index: Array) -> tuple[Array, Array]:
    """The gradient, and the rows `index` of the Hessian."""
    if not has_columns(loss):
        gradient, curve = jax.linearize(lambda v: loss.value_and_grad(v)[1], v)
        return gradient, jax.vmap(curve)(jax.nn.one_hot(index, len(v), dtype=v.dtype))
    A, image = loss.operator, loss.operator(v)
    bent = jax.vmap(loss.bend(image))(Submatrix.dense(A, index).columns)
    return A.adjoint(loss.slopes(image), v), jax.vmap(lambda y: A.adjoint(y, v))(bent)


def small_inverse(matrix: Array, definite: bool = False) -> Array:
    if matrix.shape[-1] == 1:
        return 1 / matrix
    if matrix.ndim > 2:
        identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
        return solve_each(matrix, jnp.broadcast_to(identity, matrix.shape))
    if not definite:
        return linalg.inv(matrix)
    factor = linalg.cholesky(matrix)
    return linalg.cho_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype))


def _entry_gains(penalty: Any, items: Items, v: Array, pull: Array, D: Array, own: Array) -> Array:
    """How far each item can lower `½⟨z, Dz⟩ − ⟨pull, z⟩` plus its own terms, from zero."""
    if isinstance(penalty, L0):
        usable = D[:, 0, 0] + ridge(penalty, v) > negligible(v) * own[:, 0, 0]
        step = 1 / jnp.maximum(D[:, 0, 0], negligible(v) * jnp.where(usable, own[:, 0, 0], 1))
        step = jnp.where(jnp.isfinite(step), step, 1)
        return jnp.where(usable, penalty.candidate(pull[:, 0] * step, step)[1] / step, 0)
    D += jax.vmap(jnp.diag)(gather(ridge(penalty, v), items.members))
    z = solve_each(D + add_damping(own) - own, pull[..., None])[..., 0]
    z = gather(penalty.candidate(scatter(v, items.members, z))[0], items.members)
    return jnp.sum(z * (pull - 0.5 * jnp.einsum("uab,ub->ua", D, z, precision=_EXACT)), axis=1)


def score_moves(problem: SubsetProblem, items: Items, v: Array, slots: Array, full: bool) -> Array:
    """The predicted change in the objective: a row for each slot, and a column for each item.

    The last row drops nothing, and the last column adds nothing. With `full` the whole support is
    refitted after the move, and without it only the item that enters.
    """
    loss, penalty = problem.loss, problem.penalty
    p, k, width = len(v), len(slots), items.members.shape[1]
    index = items.coordinates(slots, p)
    flat = index.ravel()
    gradient, rows = hessian_rows(loss, v, flat)
    inner = gather(rows, flat) + jnp.diag(gather(ridge(penalty, v), flat))

    def by_unit(matrix: Array) -> Array:
        return gather(matrix, items.members).reshape(k, width, items.total, width)

    def blocks(matrix: Array) -> Array:
        return matrix.reshape(k, width, k, width)[jnp.arange(k), :, jnp.arange(k)]

    x, own = gather(v, index), _own_curvature(loss, v, items.members)
    coupling, stiffness, left = by_unit(rows), blocks(inner), own
    if full:
        H = small_inverse(add_damping(inner), behaves_as(loss, LeastSquares, Logistic, Poisson))
        stiffness, W = small_inverse(blocks(H)), by_unit(matmul(H, rows))
        left = own - jnp.einsum("iaub,iauc->ubc", coupling, W, precision=_EXACT)
        coupling = jnp.einsum("iab,ibuc->iauc", stiffness, W, precision=_EXACT)
    slope = gather(gradient + shrinkage_slope(penalty, v), index)
    costs = jnp.sum(x * (0.5 * jnp.einsum("iab,ib->ia", stiffness, x, precision=_EXACT) - slope), 1)

    pull = -gather(gradient, items.members)
    pulls = pull[None] + jnp.einsum("iaub,ia->iub", coupling, x, precision=_EXACT)
    Ds = jnp.broadcast_to(left, (k, *left.shape))
    if full:
        Ds = Ds + jnp.einsum("iaub,iauc->iubc", W, coupling, precision=_EXACT)
    gains = jax.vmap(lambda pull, D: _entry_gains(penalty, items, v, pull, D, own))(
        jnp.concatenate([pulls, pull[None]]), jnp.concatenate([Ds, left[None]])
    )

    prices = items.prices(slots)
    swaps = (costs + prices.swap_out)[:, None] + prices.swap_in[None]
    entries = jnp.concatenate([swaps, prices.add[None]]) - gains
    entries = jnp.where(scatter(items.active(v), slots, True)[None], jnp.inf, entries)
    table = jnp.column_stack([entries, jnp.append(costs + prices.drop, jnp.inf)])
    return jnp.where(jnp.isnan(table), jnp.inf, table)
