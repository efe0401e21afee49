"""Rows of weight zero, so that small tables of about one length share their compiled programs."""

from typing import Any

import jax
import numpy as np

from jaxprox.core.component import declares
from jaxprox.core.inputs import is_sharded
from jaxprox.core.trees import is_traced, replace
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel

_SMALL, _FREE = 2**17, 2**12  # entries: of the largest table that is padded, and that cost no time


def rounded_up(count: int, step: int = 1) -> int:
    """One of at most four sizes in each doubling, and a multiple of `step`, a power of two."""
    step = max(step, 2 ** max(count.bit_length() - 3, 0))
    return -(-count // step) * step


def padded_length(rows: int, columns: int) -> int:
    return rounded_up(rows, 2 ** (_FREE // (columns + 8)).bit_length() // 2)


def pad_rows(loss: Any) -> Any:
    """An equal loss, if it declares that it `may_be_padded`."""
    if not declares(loss, "may_be_padded"):
        return loss
    if not isinstance(loss.A, jax.Array) or is_traced(loss) or loss.has_entry_weights:
        return loss
    rows = len(loss.A)
    extra = padded_length(*loss.A.shape) - rows
    if rows * loss.A.shape[1] > _SMALL or is_sharded(loss.A) or len(loss.A.devices()) > 1:
        return loss

    def longer(array: Any) -> Any:
        if array is None or not array.ndim:
            return array
        array = np.asarray(array)
        return np.concatenate([array, np.repeat(array[-1:], extra, axis=0)])

    fields = {name: longer(getattr(loss, name)) for name in ("A", loss.target_name, "offset")}
    fields["weights"] = np.pad(host_weights(loss), (0, extra))
    with jax.ensure_compile_time_eval():
        return replace(
            loss, **jax.device_put(fields, loss.A.sharding if loss.A.committed else None)
        )


def host_weights(loss: LinearModel) -> np.ndarray:
    """`row_weights`, with nothing compiled."""
    ones = np.ones(len(loss.target), np.finfo(loss.target.dtype).dtype)
    weights = ones if loss.weights is None else np.asarray(loss.weights)
    return weights.mean(axis=1) if loss.has_entry_weights else weights


def weights_to_split(loss: LinearModel) -> np.ndarray:
    """`host_weights`, for folds and subsamples, which replace them."""
    if loss.has_entry_weights:
        raise ValueError(
            "Folds and subsamples need one weight for each row. With a weight for each entry, hold "
            "some entries out in a second loss, and pass that as validation=."
        )
    return host_weights(loss)


def row_count(loss: Loss) -> int | None:
    """How many rows have weight."""
    return int(np.count_nonzero(host_weights(loss))) if isinstance(loss, LinearModel) else None
