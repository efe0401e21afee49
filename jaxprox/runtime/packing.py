"""Holds all the scalars of a pytree in one array for each type.

XLA compiles and launches a kernel for each array that a loop updates, gathers or scatters. A lane
has dozens of scalars, and their kernels would be most of the compile time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored

T = TypeVar("T")


class Packed(Stored):
    """A pytree from `pack`. Its arrays may gain leading axes."""

    arrays: list[Array]
    scalars: dict[str, Array]
    structure: Any = eqx.field(static=True)
    places: tuple[tuple[str | None, int, np.dtype], ...] = eqx.field(static=True)

    def unpack(self) -> PyTree:
        return self.structure.unflatten(
            self.arrays[i] if kind is None else self.scalars[kind][..., i].astype(dtype)
            for kind, i, dtype in self.places
        )


def _row(scalars: list[Array], dtype: str) -> Array:
    """As `jnp.stack`, but in a form that XLA fuses with the code that makes the scalars."""
    row = jnp.zeros(len(scalars), dtype)
    for i, scalar in enumerate(scalars):
        row = jnp.where(np.arange(len(scalars)) == i, scalar.astype(dtype), row)
    return row


def pack(tree: PyTree) -> Packed:
    """`tree`, with its scalars in one array for each type. Flags go with the integers."""
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[str | None, list[Array]] = {}
    places = []
    for leaf in map(jnp.asarray, leaves):
        kind = None
        if leaf.ndim == 0 and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
            kind = "int32" if leaf.dtype == bool else leaf.dtype.name
        places.append((kind, len(groups.setdefault(kind, [])), leaf.dtype))
        groups[kind].append(leaf)
    rows = {kind: _row(group, kind) for kind, group in groups.items() if kind is not None}
    return Packed(groups.get(None, []), rows, structure, tuple(places))


def packed_while(goes_on: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`jax.lax.while_loop`, with its carry packed."""
    return jax.lax.while_loop(
        lambda now: goes_on(now.unpack()), lambda now: pack(step(now.unpack())), pack(start)
    ).unpack()
