"""The variables in which a table's columns are centred and of one size.

With `x = u·v`, column `j` has norm 1. If a constant column has a free coefficient, that
coefficient also takes up the other columns' means and the mean of the response. Neither changes
the problem, and both take away the bad conditioning of a raw table.
"""

from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored
from jaxprox.core.trees import (
    flatten,
    is_complex,
    matmul,
    real_dtype,
    replace,
    select,
    stop_gradient,
    unflatten,
)
from jaxprox.losses.base import Loss
from jaxprox.losses.columns import centre_and_scale, moments, stored_matrix, with_stored
from jaxprox.losses.linear import LinearModel
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs


@jax.custom_batching.custom_vmap
def _pool_weights(entry: Array, weights: Array, free: Any) -> tuple[Array, Any]:
    """Under `vmap`, lanes that share `A` get one answer, and so go on sharing one copy of it."""
    return weights, free


@_pool_weights.def_vmap
def _pooled_over_lanes(lanes: int, batched: Any, entry: Array, weights: Array, free: Any) -> Any:
    if batched[0]:
        return (weights, free), tuple(batched[1:])
    if batched[1]:
        shares = weights / jnp.sum(weights, axis=1, keepdims=True)
        usable = jnp.all(shares >= 0, axis=1)
        mass = jnp.nanmedian(jnp.where(usable, jnp.sum(weights, axis=1), jnp.nan))
        weights = mass * jnp.mean(shares, axis=0, where=usable[:, None])
    pooled = _pool_weights(entry, weights, jnp.all(free, axis=0) if batched[2] else free)
    return pooled, jax.tree.map(lambda _: False, pooled)


class Frame(Stored):
    """A change of variables. With no `unit` it changes nothing. Vectors follow `A`'s columns.

    Attributes:
        norms: Of the columns in the new variables. `None` if the loss has no stored matrix.
        unit: `u`.
        intercept: 1 at the free constant column, if there is one. `None` if there cannot be.
        shift: Each column's mean, over the intercept's constant.
        factors: `unit`, or 0 for a column of which centring leaves only rounding.
        weights: The row weights that all this was measured with.
        level: What the intercept takes from the response.
        A: The matrix in the new variables.
        column: The intercept's column.
    """

    norms: Any = None
    unit: Any = None
    intercept: Any = None
    shift: Any = None
    factors: Any = None
    weights: Any = None
    level: Any = None
    A: Any = None
    column: Any = None

    @staticmethod
    def applies(loss: Loss) -> TypeGuard[LinearModel]:
        return isinstance(loss, LinearModel) and stored_matrix(loss.A) is not None

    @classmethod
    def of(cls, loss: Loss, penalty: Penalty, x: PyTree, centre: bool = True) -> "Frame":
        """The frame of a loss's stored matrix. It changes nothing if there is none.

        With `centre`, the first constant column that the penalty leaves free takes up the others'
        means. Each unit is 1 over its column's norm, or the nearest to that which the penalty can
        take.
        """
        loss, penalty, x = stop_gradient((loss, penalty, x))
        if not cls.applies(loss):
            return cls()
        A: Any = stored_matrix(loss.A)
        jax.eval_shape(loss, x)  # so that a wrong shape is reported by the loss
        p, real = A.matrix.shape[1], real_dtype(x)
        free = penalty.free_coordinates(x) if centre and not is_complex(x) else None
        free = None if free is None else jnp.all(flatten(free).reshape(p, -1), axis=1)
        entry = jnp.ravel(jax.tree.leaves(A.matrix)[0])[:1]
        weights, free = _pool_weights(entry, loss.row_weights(), free)
        mean, spread = moments(A, weights, centred=free is not None)
        norms, intercept, shift, kept = spread, None, None, jnp.array(True)
        if free is not None:
            fits = free & (spread == 0) & (mean != 0)
            intercept = fits & (jnp.arange(p) == jnp.argmax(fits))
            constant, moved = jnp.sum(jnp.where(intercept, mean, 0)), jnp.any(fits) & ~intercept
            shift = jnp.where(moved, mean / constant, 0)
            norms = jnp.where(moved, spread, jnp.hypot(spread, mean * jnp.sum(weights) ** 0.5))
            intercept, kept = intercept.astype(real), (norms > 0) | (constant == 1)
        # A column of zeros gets the longest unit, as nothing holds its coefficient back.
        sound = (norms > 0) & (norms < jnp.inf)
        least = jnp.min(jnp.where(sound, norms, jnp.inf))
        wanted = 1 / jnp.where(sound, norms, jnp.where(least < jnp.inf, least, 1))
        reach = jnp.finfo(real).tiny ** 0.45  # the square of a unit must not underflow
        wanted = cls(unit=jnp.clip(wanted, reach, 1 / reach)).units(x)
        unit = flatten(penalty.nearest_units(wanted)).reshape(p, -1)[:, 0]
        return cls(norms * unit, unit, intercept, shift, unit * kept, weights)

    def with_matrix(self, loss: Any) -> "Frame":
        """With `A` and `column`, which have the derivatives of the loss's matrix."""
        if self.unit is None:
            return self
        A: Any = stored_matrix(loss.A)
        column = None if self.intercept is None else A(self.intercept)
        matrix = centre_and_scale(A, self.weights, column, self.shift, self.factors)
        return replace(self, A=with_stored(loss.A, matrix), column=column)

    def applied(self, loss: Any) -> tuple[Loss, "Frame"]:
        """The loss in the new variables, and the frame that maps its `x`, which holds no data."""
        if self.unit is None:
            return loss, self
        loss, level = replace(loss, A=self.A), None
        if self.intercept is not None and loss.depends_on_residual:
            pull = loss.row_weights() * jnp.sign(self.column)
            level = matmul(pull, loss.target) / matmul(pull, self.column)
            level = jax.lax.stop_gradient(jnp.where(jnp.isfinite(level), level, 0))
            target = loss.target - jnp.multiply.outer(self.column, level)
            loss = replace(loss, **{loss.target_name: target})
        return loss, Frame(self.norms_for(loss), self.unit, self.intercept, self.shift, level=level)

    def norms_for(self, loss: Any) -> Array:
        """`norms`, at the total row weight of a loss that shares this frame with others."""
        if self.weights is None:
            return self.norms
        share = jnp.sum(loss.row_weights()) / jnp.sum(self.weights)
        return self.norms * jnp.sqrt(jax.lax.stop_gradient(share))

    def _rows(self, x: PyTree) -> Array:
        return flatten(x).reshape(len(self.unit), -1)

    def _to_intercept(self, rows: Array) -> Array:
        """What centring moves to the intercept's coefficient."""
        moved = (0 if self.level is None else self.level.ravel()) - matmul(self.shift, rows)
        return jnp.where(self.intercept[:, None] > 0, moved[None], 0)

    def units(self, x: PyTree) -> PyTree:
        """`unit`, shaped as `x`."""
        units = jnp.broadcast_to(self.unit[:, None], self._rows(x).shape)
        return unflatten(units.ravel(), jax.tree.map(jnp.real, x))

    def outward(self, v: PyTree) -> PyTree:
        if self.unit is None:
            return v
        rows = self._rows(v) * self.unit[:, None]
        return unflatten(
            (rows if self.intercept is None else rows + self._to_intercept(rows)).ravel(), v
        )

    def inward(self, x: PyTree) -> PyTree:
        if self.unit is None:
            return x
        rows = self._rows(x)
        rows = rows if self.intercept is None else rows - self._to_intercept(rows)
        return unflatten((rows / self.unit[:, None]).ravel(), x)

    def pulled(self, gradient: PyTree) -> PyTree:
        """A gradient in `x`, as one in the new variables."""
        if self.unit is None:
            return gradient
        rows = self._rows(gradient)
        if self.intercept is not None:
            rows = rows - jnp.outer(self.shift, matmul(self.intercept, rows))
        return unflatten((rows * self.unit[:, None]).ravel(), gradient)

    def start(self, x: PyTree) -> PyTree:
        """`inward`, but zero becomes the mean response, which is the same under any shift of it."""
        return self.inward(x) if self.level is None else select(max_abs(x) == 0, x, self.inward(x))

    @property
    def step_unit(self) -> Any:
        """A step of 1 in the new variables is at most this in the user's."""
        return (
            1
            if self.unit is None
            else jnp.max(jnp.where(self.norms > 0, self.unit, jnp.min(self.unit))) ** 2
        )

    def rounding(self, v: PyTree) -> Any:
        """About how far rounding `outward(v)` moves the predictions, as a norm."""
        if self.intercept is None:
            return 0
        terms = jnp.max(matmul(jnp.abs(self.shift * self.unit), jnp.abs(self._rows(v))))
        return (
            jnp.finfo(terms.dtype).eps
            / 4
            * terms
            * jnp.sum(self.intercept * self.norms / self.unit)
        )
