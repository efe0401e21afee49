"""A different penalty on each part of a pytree."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.closure import hoist_closures
from jaxprox.core.component import Condition, all_conditions
from jaxprox.core.inputs import as_variable
from jaxprox.core.trees import real_dtype, replace
from jaxprox.penalties.base import Penalty, Split, as_mask
from jaxprox.penalties.sparsity.separable import Zero


def is_part(node: Any) -> bool:
    return node is None or isinstance(node, Penalty)


class PerLeaf(Penalty):
    """The sum of one penalty for each leaf, or subtree, of `x`.

    `penalties` is a tree prefix of `x`, as in `{"w": L1(0.1), "b": None}`; `None` is no penalty.
    `minimize` takes such a tree directly, too.
    """

    penalties: PyTree

    def __init__(self, penalties: PyTree) -> None:
        if not all(map(is_part, jax.tree.leaves(penalties, is_leaf=is_part))):
            raise TypeError(f"penalty must be a Penalty or a tree of them, but is {penalties!r}.")
        self.penalties = penalties

    def map_parts(self, apply: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        """`apply(penalty, part of x, ...)` for each part that has coordinates."""
        structure: Any
        parts, structure = jax.tree.flatten(self.penalties, is_leaf=is_part)
        try:
            pieces = [structure.flatten_up_to(tree) for tree in (x, *others)]
        except ValueError:
            raise ValueError(
                f"The penalties have the tree structure {structure}, which does not match that of "
                f"x, {jax.tree.structure(x)}."
            ) from None
        return structure.unflatten(
            apply(part or Zero(), own, *rest) if jax.tree.leaves(own) else own
            for part, own, *rest in zip(parts, *pieces, strict=True)
        )

    def __call__(self, x: PyTree) -> Array:
        x = as_variable(x)
        values = jax.tree.leaves(self.map_parts(lambda penalty, part: penalty(part), x))
        return sum(values, jnp.zeros((), real_dtype(x)))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        x = as_variable(x)
        if jax.tree_util.all_leaves([step]) and jnp.ndim(step) == 0:
            return self.map_parts(lambda penalty, part: penalty.prox(part, step), x)
        return self.map_parts(lambda penalty, part, steps: penalty.prox(part, steps), x, step)

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        found: list[Condition] = []
        if x is not None:
            self.map_parts(lambda penalty, part: found.extend(all_conditions(penalty, part)), x)
        yield from found

    def hoisted(self, x: PyTree) -> "PerLeaf":
        return replace(self, penalties=self.map_parts(hoist_closures, x))

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        return self.map_parts(lambda penalty, v, z: penalty.local_prox(v, step, z), x, solution)

    def free_coordinates(self, x: PyTree) -> PyTree:
        def of(penalty: Penalty, part: PyTree) -> PyTree:
            free = penalty.free_coordinates(part)
            return as_mask(False, part) if free is None else free

        return self.map_parts(of, x)

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        def of(penalty: Any, *part: PyTree) -> Array | None:
            return None if isinstance(penalty, Zero) else penalty.zeroing_lam(*part)

        return jnp.max(jnp.stack(jax.tree.leaves(self.map_parts(of, gradient, steps))))

    def nearest_units(self, wanted: PyTree) -> PyTree:
        return self.map_parts(lambda penalty, part: penalty.nearest_units(part), wanted)

    def in_units(self, units: PyTree) -> "PerLeaf":
        return replace(self, penalties=self.map_parts(lambda h, part: h.in_units(part), units))

    def split(self) -> Split:
        structure: Any
        parts, structure = jax.tree.flatten(self.penalties, is_leaf=is_part)
        splits = [Split(None) if part is None else part.split() for part in parts]
        links = tuple(
            link.after(functools.partial(lambda i, x: structure.flatten_up_to(x)[i], i))
            for i, own in enumerate(splits)
            for link in own.links
        )
        if not links:
            return Split(self)
        return Split(PerLeaf(structure.unflatten(own.direct for own in splits)), links)

    @property
    def constrains(self) -> bool:
        return any(part.constrains for part in self._parts())

    @property
    def fixed_at_any_step(self) -> bool:
        return all(part.fixed_at_any_step for part in self._parts())

    @property
    def is_set(self) -> bool:
        return all(part.is_set for part in self._parts())

    def _parts(self) -> list[Penalty]:
        return [part for part in jax.tree.leaves(self.penalties, is_leaf=is_part) if part]

    @property
    def convex(self) -> bool:
        return all(part.convex for part in self._parts())

    @property
    def separable(self) -> bool:
        return all(part.separable for part in self._parts())


def as_penalty(penalty: Any) -> Penalty:
    """`penalty` itself, `Zero()` for `None`, or `PerLeaf` for a tree of penalties."""
    if isinstance(penalty, Penalty):
        return penalty
    return Zero() if penalty is None else PerLeaf(penalty)
