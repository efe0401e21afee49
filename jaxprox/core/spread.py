"""Lines up a per-coordinate argument with the flattened variable."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxprox.core.trees import size

BATCH_HINT = " To solve once for each value, use minimize_batch."


def fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether `shape` covers `target`: whole, by leading axes (rows), or with axes of length 1."""
    if len(shape) == len(target) > 1:
        return all(have in (1, want) for have, want in zip(shape, target, strict=True))
    return shape == target[: len(shape)]


def spread(value: Any, x: PyTree, name: str, hint: str = BATCH_HINT, what: str = "x") -> Any:
    """`value` as a scalar, or as a vector with one entry for each coordinate of `x`.

    It may be a scalar, a flat vector, an array that `fits` `x`, or a tree of these that matches
    `x` (a subtree may share one entry). An error calls `x` by the name `what`.
    """
    if jax.tree_util.all_leaves([x]) and isinstance(value, tuple | list):
        value = jnp.asarray(value)
    if jax.tree_util.all_leaves([value]):
        value = jnp.asarray(value)
        if value.shape in ((), (size(x),)):
            return value
        if isinstance(x, list) and len(value) == len(x):
            value = list(value)  # a list of numbers was read as an array, but meant as a tree
    try:
        parts = jax.tree.leaves(jax.tree.broadcast(value, x))
    except ValueError:
        raise ValueError(
            f"{name} has the tree structure {jax.tree.structure(value)}, which does not match "
            f"that of {what}, {jax.tree.structure(x)}."
        ) from None
    pieces = []
    for part, leaf in zip(map(jnp.asarray, parts), jax.tree.leaves(x), strict=True):
        if not fits(part.shape, leaf.shape):
            raise ValueError(
                f"{name} has shape {part.shape}, but {what} has shape {leaf.shape}: its length "
                f"must be the number of coordinates.{hint}"
            )
        padded = part.reshape(part.shape + (1,) * (leaf.ndim - part.ndim))
        pieces.append(jnp.broadcast_to(padded, leaf.shape).ravel())
    return jnp.concatenate(pieces)
