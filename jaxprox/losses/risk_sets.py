"""Who is at risk at each time of a Cox model, as sums down a sorted table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.inputs import as_numeric, require_finite, require_unmasked
from jaxprox.core.trees import gather, is_traced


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


def stratum_numbers(strata: Any, rows: int) -> np.ndarray:
    """For each row, the place of its label among the sorted labels."""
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
        group = np.zeros(n, int) if strata is None else stratum_numbers(strata, n)
        ranks = np.unique(
            -np.append(time, time if entry is None else entry) * 1.0, return_inverse=True
        )[1]
        keys, entering = np.split(ranks + 2 * n * np.tile(group, 2), 2)
    order = xp.argsort(keys)
    keys = keys[order]
    first, after = (xp.searchsorted(keys, keys, side) for side in ("left", "right"))
    found = {"order": order, "first": first, "last": after - 1}
    if strata is not None:
        found["opens"] = np.searchsorted(group[order], group[order])
    if entry is not None:
        found["until"] = np.searchsorted(keys, entering[order])
    return {name: index.astype(np.int32) for name, index in found.items()}


def stratum_ends(opens: Any, rows: int) -> np.ndarray:
    """For each place, the first one past its stratum."""
    return np.full(rows, rows) if opens is None else np.searchsorted(opens, opens, "right")


def risk_spans(order: Any, first: Any, opens: Any = None, until: Any = None, **_: Any) -> Any:
    """For each row, in the user's order: the place of its own time, and the end of its span."""
    ends = stratum_ends(opens, len(order)) if until is None else until
    return np.column_stack([first, ends])[np.argsort(order)]


def _piece(first: Array, until: Array, power: Array) -> Array:
    """Where a span's piece of length `2**power` begins, or past the end if it has none.

    A span is cut by the binary digits of its length, the longest piece first.
    """
    length, size = until - first, 1 << power
    return jnp.where(length & size, first + length - length % (2 * size), len(first))


def sum_over_rows(v: Array, first: Array, until: Array) -> Array:
    """For each place `i`, the sum of `v[j]` over the spans with `first[j] ≤ i < until[j]`.

    A difference of two running sums would take `O(n)`, but it cancels: rows that enter late may
    have far larger hazards than those at risk. This only adds, in `O(n log n)`. Each pass halves
    the pieces so far, and puts in those of the next length.
    """
    places, powers = jnp.arange(len(v)), jnp.arange(len(v).bit_length())[::-1]

    def halve(total: Array, power: Array) -> tuple[Array, None]:
        total += jnp.where(places >= 1 << power, jnp.roll(total, 1 << power), 0)
        return total.at[_piece(first, until, power)].add(v, mode="drop"), None

    return jax.lax.scan(halve, jnp.zeros_like(v), powers)[0]


def sum_over_spans(v: Array, first: Array, until: Array) -> Array:
    """The adjoint of `sum_over_rows`: for each `j`, the sum of `v[first[j]:until[j]]`."""

    def double(carry: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
        windows, total = carry  # `windows[i]` is the sum of `2**power` entries from `i` on
        total += gather(windows, _piece(first, until, power))
        return (windows + jnp.roll(windows, -(1 << power)), total), None

    return jax.lax.scan(double, (v, jnp.zeros_like(v)), jnp.arange(len(v).bit_length()))[0][1]


def accumulate(v: Array, opens: Any, *, largest: bool = False, reverse: bool = False) -> Array:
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
