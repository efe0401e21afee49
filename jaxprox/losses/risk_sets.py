"""Who is at risk at each time of a Cox model, as running sums down a sorted table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.inputs import as_numeric, require_finite, require_unmasked
from jaxprox.core.trees import is_traced


def as_times(value: Any, name: str, rows: int) -> Any:
    """One number for each row. Timedeltas are in days."""
    if not is_traced(value):
        require_unmasked(value, name)
        if np.asarray(value).dtype.kind == "m":
            value = np.asarray(value) / np.timedelta64(1, "D")
    times = as_numeric(value, name)
    require_finite(times, name)
    times = times[:, 0] if times.shape[1:] == (1,) else times
    if times.shape != (rows,):
        raise ValueError(f"{name} has shape {times.shape}, but event has {rows} rows.")
    return times if is_traced(times) else np.asarray(times)


def _numbered(strata: Any, rows: int) -> np.ndarray:
    labels = np.asarray(strata)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape != (rows,):
        raise ValueError(
            f"strata has shape {labels.shape}, but needs a label for each of {rows} rows."
        )
    if any(label is None or str(label) in ("nan", "<NA>", "NaT") for label in set(labels.tolist())):
        raise ValueError("strata has a missing label (NaN or None).")
    return np.unique(labels, return_inverse=True)[1]


def sorted_rows(time: Any, strata: Any, entry: Any) -> dict[str, Any]:
    """The index fields of `Cox`, which its comments describe."""
    n, keys = len(time), -(time * 1.0)
    xp: Any = jnp if is_traced(time) else np
    if strata is not None or entry is not None:
        if is_traced((time, strata, entry)):
            raise TypeError(
                "Cox: with strata or entry, those and time must be concrete, not traced."
            )
        if entry is not None and np.any(late := entry >= time):
            raise ValueError(
                f"Cox: entry must be before time, but is not in row {np.argmax(late)}."
            )
        group = np.zeros(n, int) if strata is None else _numbered(strata, n)
        ranks = np.unique(
            -np.append(time, time if entry is None else entry) * 1.0, return_inverse=True
        )[1]
        keys, entering = np.split(ranks + 2 * n * np.tile(group, 2), 2)
    order = xp.argsort(keys)
    keys = keys[order]
    first, after = (xp.searchsorted(keys, keys, side) for side in ("left", "right"))
    found = {"order": order, "first": first, "last": after - 1}
    if strata is not None or entry is not None:
        group = group[order]
        opens, ends = (np.searchsorted(group, group, side) for side in ("left", "right"))
        found |= {} if strata is None else {"opens": opens}
    if entry is not None:
        by_entry = np.argsort(entering := entering[order])
        waiting = np.searchsorted(entering[by_entry], keys, "right") - 1
        entered = np.searchsorted(keys, entering, "left")
        late = (
            by_entry,
            np.where(waiting >= opens, waiting, n),
            np.where(entered < ends, entered, n),
        )
        found["late"] = np.stack(late)
    return {name: index.astype(np.int32) for name, index in found.items()}


def running(v: Array, opens: Any, *, largest: bool = False, reverse: bool = False) -> Array:
    """The cumulative sum or maximum within each stratum. `opens` is where each place's begins."""
    if opens is None:
        return (jax.lax.cummax if largest else jax.lax.cumsum)(v, reverse=reverse)
    merge, n, opens = jnp.maximum if largest else jnp.add, len(v), jnp.asarray(opens)

    def double(power: Array, v: Array) -> Array:
        """Each place takes in as many more as it has so far (Hillis and Steele 1986)."""
        other = jnp.arange(n) + (1 if reverse else -1) * (1 << power)
        near = jnp.clip(other, 0, n - 1)
        return jnp.where((other == near) & (opens[near] == opens), merge(v, v[near]), v)

    return jax.lax.fori_loop(0, (n - 1).bit_length(), double, v)
