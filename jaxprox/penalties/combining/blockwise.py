"""A penalty that is applied to each block of an array."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.closure import hoist_closures
from jaxprox.core.component import Condition, all_conditions, require_count, static
from jaxprox.core.inputs import as_variable
from jaxprox.core.spread import spread
from jaxprox.core.trees import flatten, real_dtype, replace, unflatten
from jaxprox.penalties.base import Link, Penalty, Split, check_prox_arguments
from jaxprox.penalties.combining.sums import Combined, bracketed


class Blockwise(Combined):
    """`x ↦ Σ h(block)`, over the runs of `size` entries along one axis of each leaf of `x`.

    With `units`, a tree like `x`, each block has `h` in its own units.
    """

    size: int | None = static()
    axis: int = static()
    units: PyTree = None

    def __init__(self, penalty: Penalty, size: int | None = None, axis: int = -1) -> None:
        if not isinstance(axis, numbers.Integral):
            raise TypeError(f"blockwise: axis must be an integer, but is {axis!r}.")
        self._hold(penalty)
        self.size = None if size is None else require_count(size, "blockwise: size")
        self.axis, self.units = int(axis), None

    def __repr__(self) -> str:
        return f"{bracketed(self.parts[0])}.blockwise(size={self.size}, axis={self.axis})"

    def _block_length(self, shape: tuple[int, ...]) -> int:
        if not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"blockwise: x has shape {shape}, so it has no axis {self.axis}.")
        if self.size is not None and shape[self.axis] % self.size:
            raise ValueError(
                f"blockwise: x has shape {shape}, and size={self.size} does not divide its axis "
                f"{self.axis}."
            )
        return self.size or shape[self.axis]

    def as_rows(self, leaf: Array) -> Array:
        """A matrix with a row for each block."""
        length = self._block_length(leaf.shape)
        return jnp.moveaxis(leaf, self.axis, -1).reshape(-1, length)

    def _sample_blocks(self, x: PyTree) -> list[Array]:
        """A block of zeros of each length and type that `x` has."""
        kinds = {(self._block_length(a.shape), a.dtype): None for a in jax.tree.leaves(x)}
        return [jnp.zeros(*kind) for kind in kinds]

    def _over_blocks(self, apply: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        """For each leaf, `apply(h, block of x, blocks of the others)`, stacked over its blocks."""
        h = self.parts[0]

        def of_block(units: Array | None, *blocks: Array) -> Any:
            return apply(h if units is None else h.in_units(units), *blocks)

        def of_leaf(leaf: Array, units: Array | None, *rest: Array) -> Any:
            return jax.vmap(of_block)(*jax.tree.map(self.as_rows, (units, leaf, *rest)))

        units = jax.tree.map(lambda _: None, x) if self.units is None else self.units
        return jax.tree.map(of_leaf, x, units, *others)

    def _map_blocks(self, apply: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        """The same for an `apply` that gives a block, with those put back in their places."""

        def put_back(leaf: Array, rows: Array | None) -> Array | None:
            shape = jnp.moveaxis(leaf, self.axis, -1).shape
            return None if rows is None else jnp.moveaxis(rows.reshape(shape), -1, self.axis)

        return jax.tree.map(put_back, x, self._over_blocks(apply, x, *others))

    def _map_with_step(self, name: str, x: PyTree, step: Any, *others: PyTree) -> PyTree:
        """A prox of each block. A step for each coordinate is cut into blocks too."""
        steps = spread(step, x, "step")
        if not steps.ndim:
            return self._map_blocks(lambda h, v, *z: getattr(h, name)(v, step, *z), x, *others)
        steps = unflatten(steps, jax.tree.map(jnp.real, x))
        return self._map_blocks(lambda h, *blocks: getattr(h, name)(*blocks), x, steps, *others)

    def __call__(self, x: PyTree) -> Array:
        values = self._over_blocks(lambda h, block: h(block), x := as_variable(x))
        return jnp.sum(flatten(values)).astype(real_dtype(x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        check_prox_arguments(self, x := as_variable(x), step)
        return self._map_with_step("prox", x, step)

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        return self._map_with_step("local_prox", x, step, solution)

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        masks = self._map_blocks(lambda h, block: h.free_coordinates(block), x)
        return masks if jax.tree.leaves(masks) else None

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        lams = self._over_blocks(lambda h, *blocks: h.zeroing_lam(*blocks), gradient, steps)
        return jnp.max(flatten(lams))

    def nearest_units(self, wanted: PyTree) -> PyTree:
        return self._map_blocks(lambda h, block: h.nearest_units(block), wanted)

    def in_units(self, units: PyTree) -> "Blockwise":
        return replace(self, units=units if self.units is None else otu.tree_mul(self.units, units))

    def split(self) -> Split:
        """Each term of `h` is applied to every block, or to the block's image."""
        direct, links = self.parts[0].split()
        if not links:
            return Split(self)
        plain = replace(self, units=None)

        def over_blocks(link: Link) -> Link:
            def images(x: PyTree) -> PyTree:
                x = x if self.units is None else otu.tree_mul(self.units, x)
                return plain._over_blocks(lambda _, block: flatten(link.image(block)), x)

            return Link(Blockwise(link.penalty), images)

        direct = None if direct is None else self.with_part(0, direct)
        return Split(direct, tuple(map(over_blocks, links)))

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        for block in () if x is None else self._sample_blocks(x):
            yield from all_conditions(self.parts, block)

    def hoisted(self, x: PyTree) -> "Blockwise":
        first, *others = (hoist_closures(self._parts, block) for block in self._sample_blocks(x))
        if len({jax.tree.structure(one) for one in (first, *others)}) > 1:
            raise ValueError(
                "blockwise: a function of your own needs blocks of one length. Give a size, or a "
                "penalty for each leaf."
            )
        return replace(self, _parts=first)

    is_polyhedral = False

    @property
    def separable(self) -> bool:
        return self._parts[0].separable

    @property
    def fixed_at_any_step(self) -> bool:
        return self._parts[0].fixed_at_any_step
