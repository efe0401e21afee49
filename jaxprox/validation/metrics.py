"""Measures of held-out error. Lower is better for all of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxprox.losses.base import Loss
from jaxprox.losses.cox import Cox
from jaxprox.losses.glm import Logistic
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.multinomial import Multinomial
from jaxprox.losses.risk_sets import risk_spans
from jaxprox.runtime.programs import cold_program

Metric = Callable[..., Any]
"""`metric(y, prediction, sample_weight=...)`, as in scikit-learn."""


def _mean_over_rows(errors: np.ndarray, weights: np.ndarray) -> float:
    return np.average(errors.reshape(len(errors), -1).sum(axis=1), weights=weights)


def squared(y: np.ndarray, mean: np.ndarray, sample_weight: np.ndarray) -> float:
    return _mean_over_rows(abs(y - mean) ** 2, sample_weight)


def absolute(y: np.ndarray, mean: np.ndarray, sample_weight: np.ndarray) -> float:
    return _mean_over_rows(abs(y - mean), sample_weight)


def misclassification(y: np.ndarray, mean: np.ndarray, sample_weight: np.ndarray) -> float:
    wrong = y != (mean > 0.5) if y.ndim == 1 else y.argmax(axis=1) != mean.argmax(axis=1)
    return _mean_over_rows(wrong, sample_weight)


def auc(y: np.ndarray, mean: np.ndarray, sample_weight: np.ndarray) -> float:
    """One less the area under the ROC curve. With several classes, the mean over each."""
    if y.ndim > 1:
        return float(np.mean([auc(a, b, sample_weight) for a, b in zip(y.T, mean.T, strict=True)]))
    ranks = np.unique(mean, return_inverse=True)[1]
    ones, zeros = (np.bincount(ranks, sample_weight * part) for part in (y, 1 - y))
    if not (ones.any() and zeros.any()):
        raise ValueError("metric='auc' needs every class in each held-out set. Use fewer folds.")
    return zeros @ (np.cumsum(ones) - ones / 2) / (ones.sum() * zeros.sum())


def concordance(y: np.ndarray, risk: np.ndarray, sample_weight: np.ndarray) -> float:
    """One less Harrell's C, over the pairs of an event and a row that is then at risk.

    `y` has a row's `risk_spans`, and then its event. Pairs share a stratum, as in R's `survival`.
    """
    place, until, event = y[:, 0], y[:, 1], y[:, 2] > 0
    wrong = total = 0.0
    for rows in np.array_split(np.flatnonzero(event), 1 + event.sum() * len(y) // 2**22):
        own = place[rows, None]
        outlives = ((place < own) | (place == own) & ~event) & (own < until)
        pairs = outlives * np.outer(sample_weight[rows], sample_weight)
        wrong += np.sum(pairs * ((risk > risk[rows, None]) + (risk == risk[rows, None]) / 2))
        total += pairs.sum()
    if not total:
        raise ValueError("metric='concordance' needs an event that another held-out row outlives.")
    return wrong / total


_NAMED: dict[str, tuple[Metric | None, Any]] = {
    "deviance": (None, LinearModel),
    "squared": (squared, LinearModel),
    "absolute": (absolute, LinearModel),
    "misclassification": (misclassification, Logistic | Multinomial),
    "auc": (auc, Logistic | Multinomial),
    "concordance": (concordance, Cox),
}
_ALIASES = {
    "mse": "squared",
    "squared_error": "squared",
    "mae": "absolute",
    "absolute_error": "absolute",
}


def read_metric(metric: str | Metric | None, loss: Loss) -> Any:
    """A function of the predictions, or else `"deviance"` or `None`, which use the loss."""
    if metric is None:
        return None
    name = _ALIASES.get(metric, metric) if isinstance(metric, str) else None
    if name not in _NAMED and not callable(metric):
        raise ValueError(f"metric must be a function or one of {list(_NAMED)}, but is {metric!r}.")
    function, kind = (metric, LinearModel) if name is None else _NAMED[name]
    if not isinstance(loss, kind) or isinstance(loss, Cox) and function in (squared, absolute):
        raise TypeError(f"metric={metric!r} does not apply to {type(loss).__name__}.")
    return function or name


@cold_program
def least_misfits(loss: LinearModel) -> Any:
    return loss.least_misfit(loss.target).reshape(len(loss.target), -1).sum(axis=1)


def response(loss: LinearModel, metric: Metric) -> np.ndarray:
    """What `metric` gets as `y`."""
    y = np.asarray(loss.target)
    if isinstance(loss, Cox) and metric is concordance:
        return np.column_stack([risk_spans(loss.order, loss.first, loss.opens, loss.late), y])
    if isinstance(loss, Cox):
        return np.column_stack([loss.time, y])
    return 1.0 * (y > 0) if isinstance(loss, Logistic) else y
