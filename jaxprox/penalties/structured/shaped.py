"""The base class of penalties that need to know the shape of `x`."""

from typing import Self

import jax
from jaxtyping import PyTree

from jaxprox.core.component import static
from jaxprox.core.trees import replace
from jaxprox.penalties.base import FlatPenalty


class Shaped(FlatPenalty):
    """A penalty on one array. After `on`, `_shape` is that array's."""

    _shape: tuple[int, ...] = static(default=(), init=False)

    def _misfit(self, shape: tuple[int, ...]) -> str | None:
        """What the penalty needs, if an array of this shape is not that."""
        return None if len(shape) == 2 else "a matrix"

    def on(self, x: PyTree, groups: int | None = None) -> Self:
        leaves = jax.tree.leaves(x)
        needs = self._misfit(leaves[0].shape) if len(leaves) == 1 else "one array"
        if needs:
            shapes = jax.tree.map(lambda leaf: leaf.shape, x)
            raise ValueError(f"{type(self).__name__} needs {needs}, but x has shape {shapes}.")
        return replace(super().on(x, groups), _shape=leaves[0].shape)
