"""The loss and the penalty as functions of one block, while the other coordinates stand still."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import flatten, gather, scatter, unflatten
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense
from jaxprox.losses.restricted import Submatrix
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.protocols import Coordinatewise, Sectioned
from jaxprox.runtime.reductions import inner, max_abs
from jaxprox.solvers.parts.points import Pair

_PUSHES = 100  # a bound on the dual ascent, whose result is kept only if it gains


def image_of(loss: Any, x: PyTree) -> Array | None:
    """`Ax`, if the loss is a linear model whose columns can be used a few at a time."""
    return loss.operator(x) if has_columns(loss) and x.ndim == 1 else None


def sweep_counts(image: Array | None, blocks: int, trials: Array) -> tuple[Any, Any]:
    """The gradients and values of a sweep of `BlockView` trials, and of the test after it."""
    if image is None:
        return blocks + trials + 1, blocks + trials + 1
    return blocks + 1, trials + 1


class Cursor(NamedTuple):
    """The flat variable during a sweep, with `f` and `image_of` there."""

    whole: Array
    smooth: Array
    image: Any


class BlockPoint(NamedTuple):
    x: Array  # the block's coordinates
    smooth: Array
    gradient: Any
    image: Any

    @property
    def trials(self) -> Array:
        """The bound on a search from here. A lane that has failed must not hold up its batch."""
        return jnp.where(jnp.isfinite(self.smooth), 200, 0)


class BlockView:
    """The loss on the coordinates `index`. A linear model touches their columns alone."""

    def __init__(self, loss: Any, like: PyTree, cursor: Cursor, index: Array) -> None:
        self.loss, self.like, self.cursor, self.index = loss, like, cursor, index
        self.start, self.real = gather(cursor.whole, index), index < len(cursor.whole)
        self.by_columns = cursor.image is not None
        self.table: Submatrix | None = None  # a sparse matrix is read a column at a time
        if self.by_columns:
            self.A, self.safe = loss.operator.by_columns(), jnp.where(self.real, index, 0)
            if isinstance(self.A, Dense):
                self.table = Submatrix.dense(self.A, index)

    def _image(self, y: Array) -> Array:
        move = jnp.where(self.real, y - self.start, 0)
        if self.table is not None:
            return self.cursor.image + self.table.times(move)

        def add(i: Array, image: Array) -> Array:
            return self.A.plus_column(image, self.safe[i], move[i])

        return jax.lax.fori_loop(0, len(move), add, self.cursor.image)

    def _whole(self, y: Array) -> PyTree:
        return unflatten(scatter(self.cursor.whole, self.index, y), self.like)

    def value(self, y: Array) -> BlockPoint:
        """The point with the block at `y`, with no gradient."""
        if not self.by_columns:
            return BlockPoint(y, self.loss(self._whole(y)), None, None)
        image = self._image(y)
        return BlockPoint(y, self.loss.at_image(image), None, image)

    def value_along(self, j: Array, end: Array) -> Array:
        """`f` with the one coordinate `j` of the whole variable at `end`."""
        whole, _, image = self.cursor
        if not self.by_columns:
            return self.loss(unflatten(whole.at[j].set(end), self.like))
        return self.loss.at_image(self.A.plus_column(image, j, end - whole[j]))

    def __call__(self, y: Array | None = None) -> BlockPoint:
        """The point with the block at `y`, or by default where it is, and the block's gradient."""
        if not self.by_columns:
            y = self.start if y is None else y
            smooth, gradient = self.loss.value_and_grad(self._whole(y))
            return BlockPoint(y, smooth, gather(flatten(gradient), self.index), None)
        point = BlockPoint(self.start, self.cursor.smooth, None, self.cursor.image)
        point = point if y is None else self.value(y)
        slope = self.loss.slopes(point.image)
        if self.table is not None:
            gradient = self.table.adjoint(slope)
        else:
            gradient = jax.lax.map(lambda j: self.A.column_product(j, slope), self.safe)
        return point._replace(gradient=jnp.where(self.real, gradient, 0))

    def trial(self, here: BlockPoint, y: Array) -> tuple[BlockPoint, Pair]:
        """The point at `y` with no gradient, and the curvature on the way there.

        For a linear model the images give that curvature, which spares a product. Then `rr` is
        only the part along the move.
        """
        if not self.by_columns:
            point = self(y)
            return point._replace(gradient=None), Pair.between(here, point)
        point = self.value(y)
        change = self.loss.slopes(point.image) - self.loss.slopes(here.image)
        ss, sr = jax.lax.stop_gradient(
            (inner(y - here.x, y - here.x), inner(point.image - here.image, change))
        )
        return point, Pair(ss, sr, jnp.where(ss > 0, sr**2 / ss, 0))

    def moved(self, point: BlockPoint) -> Cursor:
        return Cursor(scatter(self.cursor.whole, self.index, point.x), point.smooth, point.image)


class BlockPenalty(Penalty):
    """The penalty on the coordinates `index`. With no `slopes`, it must not couple blocks."""

    penalty: Any
    like: PyTree
    whole: Array
    index: Array
    slopes: Array | None = None  # an estimate of the whole gradient

    def _with(self, y: Array) -> PyTree:
        return unflatten(scatter(self.whole, self.index, y), self.like)

    def __call__(self, y: Array) -> Array:
        return self.penalty(self._with(y))

    def prox(self, y: Array, step: Any) -> Array:
        penalty, real = self.penalty, self.index < len(self.whole)
        if isinstance(penalty, Sectioned):
            z = penalty.on(self.like).section(self.whole, self.index).prox(y, step)
        elif penalty.separable and isinstance(penalty, Coordinatewise):
            z = penalty.on(self.like).at(jnp.where(real, self.index, 0)).prox(y, step)
        elif self.slopes is not None:
            z = self._coupled_prox(y, step, self.slopes)
        else:
            z = gather(flatten(penalty.prox(self._with(y), step)), self.index)
        return jnp.where(real, z, 0)

    def _coupled_prox(self, y: Array, step: Array, slopes: Array) -> Array:
        """By dual ascent: push the other coordinates until the whole prox leaves them in place."""

        def push(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            w, last, _, count = carry
            z = flatten(self.penalty.prox(unflatten(w, self.like), step))
            own = gather(z, self.index)
            moves = max_abs(own - last) > 1e-3 * max_abs(own - start)
            return scatter(w + self.whole - z, self.index, y), own, moves | (count == 0), count + 1

        start, w = gather(self.whole, self.index), self.whole - step * slopes
        first: tuple[Any, ...] = scatter(w, self.index, y), start, True, 0
        z = jax.lax.while_loop(lambda c: c[2] & (c[3] < _PUSHES), push, first)[1]
        gains = step * self(z) + inner(z - y, z - y) / 2
        return jnp.where(gains <= step * self(start) + inner(start - y, start - y) / 2, z, start)
