"""A partition of the coordinates into groups, and reductions over it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Component, Stored, data, static
from jaxprox.core.inputs import require_unmasked
from jaxprox.core.spread import spread
from jaxprox.core.trees import is_traced, size


def _is_label_list(node: Any) -> bool:
    return isinstance(node, list) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))


class Groups(Component):
    """The group of each coordinate, numbered from 0 in the sorted order of the user's labels.

    Traced labels hide how many groups there are. Then `count` is an upper bound, and `padded` says
    that the last groups may be empty.
    """

    labels: Any = data("never batched")
    count: int = static()
    largest: int = static()  # a bound on the labels in one group
    padded: bool = static()

    @classmethod
    def of(cls, labels: Any) -> "Groups":
        if isinstance(labels, Groups):
            return labels
        require_unmasked(labels, "groups")
        xp: Any = jnp if is_traced(labels) else np
        leaves, structure = jax.tree.flatten(labels, is_leaf=_is_label_list)
        try:
            leaves = [xp.asarray(leaf) for leaf in leaves]
        except ValueError:
            leaves = []
        if not sum(leaf.size for leaf in leaves) or isinstance(labels, int | float):
            raise ValueError("groups must hold one label for each coordinate, as in [0, 0, 1].")
        flat = xp.concatenate([leaf.ravel() for leaf in leaves])
        if xp is jnp:
            numbers = jnp.unique(flat, return_inverse=True, size=flat.size)[1]
            count = largest = flat.size
        else:
            if np.any(flat != flat) or (flat.dtype.kind == "O" and any(a is None for a in flat)):
                raise ValueError("groups has a missing label (NaN or None).")
            names, numbers = np.unique(flat, return_inverse=True)
            count, largest = len(names), int(np.bincount(numbers).max())
        pieces = xp.split(numbers.astype(np.int32), np.cumsum([a.size for a in leaves])[:-1])
        shaped = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
        return cls(jax.tree.unflatten(structure, shaped), count, largest, xp is jnp)

    def on(self, x: PyTree) -> "Groups":
        """A copy with one flat vector of labels for the coordinates of `x`."""
        labels = spread(self.labels, x, "groups", hint="")
        p, labelled = size(x), size(self.labels)
        evenly = p == labelled or jax.tree_util.all_leaves([x, self.labels])
        largest = self.largest * (p // labelled) if evenly else p
        return Groups(jnp.broadcast_to(labels, (p,)), self.count, largest, self.padded)

    def members(self) -> Array:
        """After `on`: a row of coordinates for each group, padded with their total number."""
        order, sizes = jnp.argsort(self.labels), self.sum(jnp.ones_like(self.labels))
        places = jnp.arange(self.largest)[None]
        rows = order.at[(jnp.cumsum(sizes) - sizes)[:, None] + places].get(mode="clip")
        return jnp.where(places < sizes[:, None], rows, len(order))

    def sum(self, v: Array) -> Array:
        return jax.ops.segment_sum(v, self.labels, self.count)

    def max(self, v: Array) -> Array:
        return jax.ops.segment_max(v, self.labels, self.count)

    def any(self, mask: Array) -> Array:
        return self.sum(mask.astype(jnp.int32)) > 0

    def expand(self, per_group: Array) -> Array:
        return per_group[self.labels] if per_group.ndim else per_group

    def roundings(self, v: Array) -> Any:
        """How many rounding errors a sum can gather. A segment is summed in sequence."""
        return self.sum(jnp.ones_like(v.real))


class Whole(Stored):
    """All coordinates as one group, with the interface of `Groups`."""

    def sum(self, v: Array) -> Array:
        return jnp.sum(v)

    def max(self, v: Array) -> Array:
        return jnp.max(v)

    def any(self, mask: Array) -> Array:
        return jnp.any(mask)

    def expand(self, per_group: Array) -> Array:
        return per_group

    def roundings(self, v: Array) -> Any:
        return v.size**0.5


Partition = Groups | Whole


def root(squares: Array) -> Array:
    """The square root, with every derivative finite at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def norms(v: Array, groups: Partition) -> Array:
    """Each group's Euclidean norm, scaled first so that the squares do not overflow."""
    largest = jax.lax.stop_gradient(groups.max(jnp.abs(v)))
    scale = jnp.where(largest > 0, largest, 1)
    unit = v / groups.expand(scale)
    return scale * root(groups.sum((unit * jnp.conj(unit)).real))
