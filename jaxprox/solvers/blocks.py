"""What the block coordinate methods share: the partition, the order, and a view of one block."""

import numbers
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxprox._component import data, require_count, static
from jaxprox._trees import flatten, gather, matmul, scatter, size, unflatten
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import by_columns, has_columns
from jaxprox.losses.operators import Dense
from jaxprox.penalties.base import FlatPenalty, Penalty
from jaxprox.penalties.groups import Groups
from jaxprox.solvers.base import Solver

_ORDERS = ("cyclic", "shuffled", "greedy")
_DEFAULT_BLOCKS = 8


class Blockwise(Solver):
    """A solver whose iteration is a sweep over blocks of coordinates."""

    layout: int | str | None = static()
    order: str = static()
    labels: Groups | None = data(0)
    key: Array = data("never batched")

    def __init__(
        self,
        blocks: Any = None,
        order: Literal["cyclic", "shuffled", "greedy"] = "cyclic",
        *,
        key: PRNGKeyArray | None = None,
    ) -> None:
        name = type(self).__name__
        if order not in _ORDERS:
            raise ValueError(f"{name}: order must be one of {_ORDERS}, but is {order!r}.")
        if isinstance(blocks, str) and blocks != "leaves":
            raise ValueError(f"{name}: blocks must be a count, labels or 'leaves', not {blocks!r}.")
        if isinstance(blocks, numbers.Number):
            blocks = require_count(blocks, f"{name}: blocks")
        simple = isinstance(blocks, int | str | None)
        self.layout, self.labels = (blocks, None) if simple else (None, Groups.of(blocks))
        self.order, self.key = order, jax.random.key_data(jax.random.key(0) if key is None else key)

    def _adapted(self, loss: Loss) -> Loss:
        return by_columns(loss)

    def _members(self, x: PyTree, penalty: Penalty) -> Array:
        """A row of coordinates for each block, padded with their total number."""
        p, groups = size(x), self.labels
        if groups is None and self.layout is None:
            groups = getattr(penalty, "groups", None)
        if self.layout == "leaves":
            sizes = [size(leaf) for leaf in jax.tree.leaves(x)]
            groups, x = Groups.of(np.repeat(np.arange(len(sizes)), sizes)), flatten(x)
        elif groups is None:
            count = min(p, _DEFAULT_BLOCKS) if self.layout is None else int(self.layout)
            if count > p:
                raise ValueError(f"blocks is {count}, but x has only {p} coordinates.")
            groups, x = Groups.of(np.arange(p) * count // p), flatten(x)
        return groups.on(x).members()

    def _sequence(self, members: Array, sweep: Array, urgency: Array) -> Array:
        """The blocks of one sweep. The greedy order ranks them by `urgency` as the sweep begins."""
        if self.order == "greedy":
            return jnp.argsort(-jnp.sum(gather(jnp.abs(urgency), members) ** 2, axis=1))
        if self.order == "shuffled":
            key = jax.random.fold_in(jax.random.wrap_key_data(self.key), sweep)
            return jax.random.permutation(key, len(members))
        return jnp.arange(len(members))


def block_prox(penalty: Any, like: PyTree, x: Array, index: Array, v: Array, step: Array) -> Array:
    """The prox on one block of the flat `x`, for a penalty that does not couple blocks."""
    if isinstance(penalty, FlatPenalty) and penalty.separable:
        z = penalty._on(like)._at(jnp.minimum(index, len(x) - 1))._prox(v, step)
    else:
        z = gather(flatten(penalty.prox(unflatten(scatter(x, index, v), like), step)), index)
    return jnp.where(index < len(x), z, 0)


class Cursor(NamedTuple):
    """The flat variable during a sweep, with `f`, and `Ax` if the loss has columns."""

    whole: Array
    smooth: Array
    image: Array | None

    @classmethod
    def at(cls, loss: Any, x: PyTree, smooth: Array) -> "Cursor":
        return cls(
            flatten(x), smooth, loss._operator(x) if has_columns(loss) and x.ndim == 1 else None
        )


class BlockPoint(NamedTuple):
    x: Array  # the block's coordinates
    smooth: Array
    gradient: Array
    image: Array | None

    @property
    def trials(self) -> Array:
        """The bound on a search from here. A lane that has failed must not hold up its batch."""
        return jnp.where(jnp.isfinite(self.smooth), 200, 0)


class BlockView:
    """The loss as a function of one block. A linear model touches that block's columns alone."""

    def __init__(self, loss: Any, like: PyTree, cursor: Cursor, index: Array) -> None:
        self.loss, self.like, self.cursor, self.index = loss, like, cursor, index
        self.start = gather(cursor.whole, index)
        if cursor.image is not None:
            self.A, self.safe = loss._operator, jnp.minimum(index, len(cursor.whole) - 1)
            self.rows = self.A.stored_adjoint[self.safe] if isinstance(self.A, Dense) else None  # type: ignore[index]

    def _image(self, move: Array) -> Array:
        if self.rows is not None:
            return self.cursor.image + matmul(move, jnp.conj(self.rows))  # type: ignore[operator]
        return jax.lax.fori_loop(
            0,
            len(move),
            lambda i, y: self.A.plus_column(y, self.safe[i], move[i]),
            self.cursor.image,
        )

    def __call__(self, y: Array | None = None) -> BlockPoint:
        """The point with the block at `y`, or by default where it is."""
        loss, whole, index = self.loss, self.cursor.whole, self.index
        image = self.cursor.image
        if image is not None and y is not None:
            image = self._image(jnp.where(index < len(whole), y - self.start, 0))
        y = self.start if y is None else y
        if image is None:
            smooth, gradient = loss.value_and_grad(unflatten(scatter(whole, index, y), self.like))
            return BlockPoint(y, smooth, gather(flatten(gradient), index), None)
        slope = loss._weighted(loss._slope, image)
        if self.rows is not None:
            gradient = matmul(self.rows, slope)
        else:
            gradient = jax.lax.map(lambda j: self.A.column_product(j, slope), self.safe)
        smooth = jnp.sum(loss._weighted(loss._misfit, image))
        return BlockPoint(y, smooth, jnp.where(index < len(whole), gradient, 0), image)

    def moved(self, point: BlockPoint) -> Cursor:
        return Cursor(scatter(self.cursor.whole, self.index, point.x), point.smooth, point.image)
