"""The form of a quadratic program, and the scaling that it is solved under.

    minimise  ½xᵀQx + qᵀx + Σᵢ belowᵢ·(lowerᵢ − zᵢ)₊ + aboveᵢ·(zᵢ − upperᵢ)₊,   where z = Cx.

An infinite price makes a bound a constraint. So one kind of row states an equation, an inequality,
a bound on `x`, and the ℓ1 or pinball term of a linear map.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.tolerances import half_digits, rounding
from jaxprox.core.trees import matmul, ratio
from jaxprox.runtime.reductions import inner, largest_in_scale, max_abs, typical

_SWEEPS = 4  # of equilibration
NO_BOUND = 1e19  # from here on a bound stands for infinity, as 1e20 does in MPS files and OSQP
_EQUATION_WEIGHT = 30.0  # an equation is always active, so ADMM holds it more firmly


class Rows(NamedTuple):
    """Some rows of a `QP`. A `matrix` of `None` is the identity. Numbers apply to every row."""

    matrix: Any = None
    lower: Any = -np.inf
    upper: Any = np.inf
    below: Any = np.inf
    above: Any = np.inf

    def height(self, size: int) -> int:
        return size if self.matrix is None else len(self.matrix)

    def shifted(self, by: Array) -> "Rows":
        """The rows for `x − by`."""
        by = by if self.matrix is None else matmul(self.matrix, by)
        lower = self.lower + by
        return self._replace(lower=lower, upper=lower if self.is_equation else self.upper + by)

    def after(self, K: Array) -> "Rows":
        """The rows for `Kx`."""
        return self._replace(matrix=K if self.matrix is None else matmul(self.matrix, K))

    def broken(self, x: Array) -> Array:
        """The largest share by which a constraint is broken, of the size of its terms and bound."""
        z = x if self.matrix is None else matmul(self.matrix, x)
        inside = jnp.clip(z, self.lower, self.upper)
        sizes = abs(x) + half_digits(x) * largest_in_scale(
            abs(x)
        )  # for a row whose terms are all 0
        sizes = sizes if self.matrix is None else matmul(jnp.abs(self.matrix), sizes)
        return max_abs(ratio(z - inside, sizes + jnp.abs(inside)))

    @property
    def is_equation(self) -> bool:
        return self.lower is self.upper and self.below is self.above is np.inf


def places(blocks: Sequence[Rows], size: int) -> list[slice]:
    """Where each block's rows are in the `QP`, which puts those with a matrix first."""
    found, start = {}, 0
    for i in sorted(range(len(blocks)), key=lambda i: blocks[i].matrix is None):
        found[i] = slice(start, start := start + blocks[i].height(size))
    return [found[i] for i in range(len(blocks))]


class QP(NamedTuple):
    """`C` is `matrix`, and below it as many copies of the identity as there are rows left.

    For least squares, `Q` is `rootᵀroot`, and `½‖root·x − target‖²` stands for `½xᵀQx`. Gradients
    are then taken from the residual, which keeps the digits that `Q` has lost. `levels` has a
    column for each equation that `_centre_on_equations` has taken out of `root`, and
    `level_rows` says which.
    """

    Q: Array
    q: Array
    matrix: Array
    lower: Array
    upper: Array
    below: Array
    above: Array
    firmness: Array  # the weight of each row in ADMM
    root: Any = None
    target: Any = None
    levels: Any = None
    level_rows: Any = None

    @classmethod
    def of(
        cls, Q: Array, q: Array, blocks: Sequence[Rows], root: Any = None, target: Any = None
    ) -> "QP":
        blocks, n = sorted(blocks, key=lambda rows: rows.matrix is None), len(q)

        def column(values: Any) -> Array:
            parts = zip(values, blocks, strict=True)
            return jnp.concatenate(
                [jnp.broadcast_to(jnp.asarray(a, q.dtype), (rows.height(n),)) for a, rows in parts]
            )

        matrices = [jnp.asarray(b.matrix, q.dtype) for b in blocks if b.matrix is not None]
        matrix = jnp.concatenate(matrices) if matrices else jnp.zeros((0, n), q.dtype)
        lower, upper, below, above = (column(rows[i] for rows in blocks) for i in range(1, 5))
        firmness = column(_EQUATION_WEIGHT if rows.is_equation else 1 for rows in blocks)
        qp = cls(Q, q, matrix, lower, upper, below, above, firmness, root, target)
        pairs = zip(blocks, places(blocks, n), strict=True)
        lone = [at.start for b, at in pairs if b.is_equation and np.shape(b.matrix)[:1] == (1,)]
        return qp._centre_on_equations(lone) if lone and root is not None else qp

    def _centre_on_equations(self, rows: list[int]) -> "QP":
        """The same problem, with what is constant under some equations taken out of `root`.

        Where `aᵀx = β`, the residual `Rx − t` equals `(R − uaᵀ)x − (t − uβ)` for any `u`. On a
        simplex that removes a mean which all columns share, and with it a curvature that drowns
        the rest. `u` makes the columns shortest, each beside its own length.
        """
        root, target, levels = self.root, self.target, []
        for row in rows:
            a, squares = self.matrix[row], jnp.sum(root * root, axis=0)
            shares = jnp.where(squares > 0, a / _positive(squares), 0)
            u = jax.lax.stop_gradient(matmul(root, shares) / _positive(matmul(shares, a)))
            root, target = root - jnp.outer(u, a), target - u * self.lower[row]
            levels.append(u)
        own = {"levels": jnp.stack(levels, axis=1), "level_rows": jnp.array(rows)}
        return self._replace(Q=matmul(root.T, root), root=root, target=target, **own)

    def given_multipliers(self, x: Array, y: Array) -> Array:
        """`y` as the multipliers of the problem before `_centre_on_equations`."""
        if self.levels is None:
            return y
        return y.at[self.level_rows].add(-matmul(self.residual(x, self.target), self.levels))

    def value(self, x: Array) -> Array:
        """The smooth part of the objective."""
        if self.root is None:
            return inner(x, self.curve(x) / 2 + self.q)
        left = self.residual(x, self.target)
        return inner(left, left) / 2 + inner(x, self.q)

    @property
    def copies(self) -> int:
        return (len(self.lower) - len(self.matrix)) // len(self.q)

    def by_coordinate(self, y: Array) -> Array:
        """The entries for the copies of the identity, a copy in each row."""
        return y[len(self.matrix) :].reshape(self.copies, len(self.q))

    def times(self, x: Array) -> Array:
        """`Cx`."""
        return jnp.concatenate([matmul(x, self.matrix.T), *[x] * self.copies])

    def adjoint(self, y: Array) -> Array:
        """`Cᵀy`."""
        return sum(self.by_coordinate(y), matmul(y[: len(self.matrix)], self.matrix))

    def curve(self, d: Array) -> Array:
        """`Qd`."""
        return matmul(d, self.Q) if self.root is None else matmul(self.residual(d, 0), self.root)

    def residual(self, x: Array, target: Any) -> Array:
        return matmul(x, self.root.T) - target

    def gradient(self, x: Array) -> Array:
        if self.root is None:
            return self.curve(x) + self.q
        return matmul(self.residual(x, self.target), self.root) + self.q

    @property
    def cost(self) -> Array:
        """The gradient at zero."""
        return self.q if self.root is None else self.q - matmul(self.target, self.root)

    def rows_from(self, start: int) -> "QP":
        """Without the first rows of its matrix."""
        names = ("matrix", "lower", "upper", "below", "above", "firmness")
        return self._replace(**{name: getattr(self, name)[start:] for name in names})

    @property
    def constraints(self) -> tuple[Array, Array]:
        """The lower and upper bounds that have an infinite price."""
        lower = jnp.where(self.below == jnp.inf, self.lower, -jnp.inf)
        return lower, jnp.where(self.above == jnp.inf, self.upper, jnp.inf)

    def within_bounds(self, x: Array) -> Array:
        """The nearest point that the copies of the identity allow."""
        for low, high in zip(*map(self.by_coordinate, self.constraints), strict=True):
            x = jnp.where(x < low, low, jnp.where(x > high, high, x))
        return x

    def lagrangian_of_rows(self, x: Array, y: Array) -> Array:
        """The rows' part of the Lagrangian: a number with its derivatives in their data."""
        past = self.times(x) - jnp.where(y > 0, self.upper, jnp.where(y < 0, self.lower, 0))
        prices = jnp.where(y > 0, self.above, jnp.where(y < 0, -self.below, 0))
        prices = jnp.where(jnp.isfinite(prices), prices, 0)
        return inner(y, past) + inner(prices, jax.lax.stop_gradient(past))

    def magnitudes(self) -> "QP":
        """With `|Q|` and `|C|`, whose products give the size of the terms of each entry."""
        return self._replace(Q=jnp.abs(self.Q), matrix=jnp.abs(self.matrix), root=None)

    def without_token_bounds(self) -> "QP":
        """With infinity for the bounds that only stand for it."""
        lower = jnp.where(self.lower <= -NO_BOUND, -jnp.inf, self.lower)
        return self._replace(
            lower=lower, upper=jnp.where(self.upper >= NO_BOUND, jnp.inf, self.upper)
        )

    def without_idle_rows(self, reach: Array) -> "QP":
        """With no bounds on a row of zeros that holds but for rounding, as `0 ≤ −1e-17` does."""
        is_zero = self.magnitudes().times(jnp.ones_like(self.Q[0])) == 0
        idle = is_zero & (jnp.maximum(self.lower, -self.upper) <= rounding(reach))
        room = jnp.where(idle, jnp.inf, jnp.zeros_like(self.lower))
        return self._replace(lower=self.lower - room, upper=self.upper + room)

    @property
    def is_sound(self) -> Array:
        """For each row, whether it states a convex function that is finite somewhere."""
        ordered = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return ordered & (self.below >= 0) & (self.above >= 0)


def _positive(sizes: Array) -> Array:
    return jnp.where(sizes > 0, sizes, 1)


class Scaling(NamedTuple):
    """`x = columns·x̂`, `ẑ = rows·z`, and the objective is taken over `cost`.

    It reads only `Q` and `C`, so the lanes that share those share it, and the scaled matrices.
    """

    columns: Array
    rows: Array
    cost: Array

    @classmethod
    def of(cls, qp: QP, pooled: Callable[[Array], Array] = lambda sizes: sizes) -> "Scaling":
        """Ruiz's equilibration (2001): rows get norm 1, and columns a like size in `Q` and `C`.

        Rows of the matrix that must share a factor, as a cone's do, get their mean from `pooled`.
        """
        largest = _positive(pooled(matmul(jnp.abs(qp.matrix), jnp.ones_like(qp.Q[0]))))
        squares, diagonal = (qp.matrix / largest[:, None]) ** 2, jnp.abs(jnp.diagonal(qp.Q))

        def sweep(_: Array, d: Array) -> Array:  # `d` holds the squares of the column factors
            in_rows = d * matmul(1 / _positive(pooled(matmul(squares, d))), squares)
            sizes = d * diagonal / typical(d * diagonal) + in_rows * (len(d) / max(len(squares), 1))
            return d / _positive(sizes)

        d = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(diagonal))
        rows = jax.lax.rsqrt(_positive(pooled(matmul(squares, d)))) / largest
        rows = jnp.concatenate([rows, *[jax.lax.rsqrt(d)] * qp.copies])
        return cls(jnp.sqrt(d), rows, _positive(matmul(d, diagonal) / len(d)))

    def applied(self, qp: QP) -> QP:
        columns, rows, cost = self
        scaled = qp._replace(
            Q=qp.Q * jnp.outer(columns, columns / cost),
            q=qp.q * (columns / cost),
            matrix=qp.matrix * rows[: len(qp.matrix), None] * columns[None],
            lower=qp.lower * rows,
            upper=qp.upper * rows,
            below=qp.below / (rows * cost),
            above=qp.above / (rows * cost),
        )
        if qp.root is None:
            return scaled
        share = jax.lax.rsqrt(cost)
        return scaled._replace(root=qp.root * (share * columns)[None], target=share * qp.target)
