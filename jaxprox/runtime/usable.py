"""Keeps a failed lane of a batch out of the derivatives of the others."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import stop_gradient

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _stand_ins(usable: Array, leaves: list[Array]) -> list[tuple[Array, Array]]:
    """For each leaf, whether a lane keeps its own, and what it takes if not."""
    return [(usable, leaf) for leaf in leaves]


@_stand_ins.def_vmap
def _stand_ins_over_lanes(count: int, batched: Any, usable: Array, leaves: list[Array]) -> Any:
    """A leaf that the lanes share stays shared, and another comes from a usable lane."""
    usable, varies = jnp.broadcast_to(usable, (count,)), batched[1]
    if not count:
        return [(jnp.array(True), leaf) for leaf in leaves], [(False, v) for v in varies]
    ours = [a[jnp.argmax(usable)] if v else a for a, v in zip(leaves, varies, strict=True)]
    pairs = zip(_stand_ins(jnp.any(usable), ours), varies, strict=True)
    found = [(usable & keeps if v else keeps, leaf) for (keeps, leaf), v in pairs]
    return found, [(v, False) for v in varies]


def where_usable(usable: Array, tree: T) -> T:
    """`tree`, with no derivatives where not `usable`, and under `vmap` with a usable lane's values.

    Even times zero a NaN would spread, so a failed lane must compute a good lane's derivative.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    others = _stand_ins(usable, stop_gradient([leaves[i] for i in places]))
    for i, (keeps, other) in zip(places, others, strict=True):
        leaves[i] = jnp.where(keeps, leaves[i], other)
    return structure.unflatten(leaves)
