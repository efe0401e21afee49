"""The response of a Cox estimator, as one table that goes through scikit-learn's checks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxprox.core.inputs import require_unmasked
from jaxprox.losses.risk_sets import as_times, risk_spans, sorted_rows, stratum_numbers
from jaxprox.validation.metrics import concordance


def _time_and_event(y: Any) -> tuple[Any, Any]:
    """From two columns, or from scikit-survival's records, whose event comes first."""
    require_unmasked(y, "y")
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names and len(names) == 2:
        time, event = sorted((y[name] for name in names), key=lambda a: a.dtype == bool)
        if event.dtype != bool:
            raise ValueError("With Cox, a record y needs a boolean event, and a time.")
        return time, event
    if np.shape(y)[1:] != (2,):
        raise ValueError("With Cox, y needs two columns: the time, and 1 for an event.")
    return tuple(y[name] for name in y.columns) if hasattr(y, "columns") else tuple(np.transpose(y))


def survival_table(y: Any, strata: Any, entry: Any) -> np.ndarray:
    """The columns time, event, stratum and entry. By default all enter before the first time."""
    time, event = _time_and_event(y)
    time = as_times(time, "time", n := len(time))
    strata = np.zeros(n) if strata is None else stratum_numbers(strata, n)
    entry = np.full(n, -1) if entry is None else as_times(entry, "entry", n)
    return np.column_stack([time, event, strata, entry]).astype(float)


def _design(table: np.ndarray) -> dict[str, Any]:
    """`strata` and `entry`, or `None` for one that changes no risk set and would only cost time."""
    time, _, strata, entry = table.T
    late = np.max(entry) >= np.min(time)
    return {"strata": strata if strata.any() else None, "entry": entry if late else None}


def cox_maker(loss: Any, table: np.ndarray) -> Callable[..., Any]:
    """A function like `LeastSquares`, of a matrix whose further rows have weight zero."""

    def make(A: Any, event: Any, weights: Any, **rest: Any) -> Any:
        padded = np.pad(table, ((0, len(event) - len(table)), (0, 0)), mode="edge")
        design = {
            name: value
            for name, value in _design(padded).items()
            if value is not None or name in getattr(loss, "keywords", ())
        }
        return loss(A, padded[:, 0], event, weights, **design, **rest)

    return make


def concordance_index(table: np.ndarray, risk: np.ndarray, weights: Any) -> float:
    """Harrell's C of a `survival_table`."""
    spans = risk_spans(**sorted_rows(table[:, 0], **_design(table)))
    weights = np.ones(len(table)) if weights is None else np.asarray(weights)
    return 1 - concordance(np.column_stack([spans, table[:, 1]]), risk, weights)
