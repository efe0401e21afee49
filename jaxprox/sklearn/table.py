"""Prepares a table for a solve, in NumPy's 64 bits, and maps the solution back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from jaxprox.losses.padding import padded_length, rounded_up

_DENSE_ENTRIES = 2**20  # a sparse table up to this size is quicker dense


def _moments(X: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and standard deviation of each column. A constant one has exactly 0."""
    share = weights / weights.sum()
    if not scipy.sparse.issparse(X):
        varies = np.ptp(X[weights > 0], axis=0) > 0
        mean = np.where(varies, share @ X, X[np.argmax(weights)])
        return mean, np.where(varies, np.sqrt(share @ (X - mean) ** 2), 0)
    X, share = scipy.sparse.coo_array(X[weights > 0]), share[weights > 0]
    X.sum_duplicates()
    mean, p = share @ X, X.shape[1]
    unstored = np.maximum(1 - np.bincount(X.col, share[X.row], p), 0)
    unstored[np.bincount(X.col, minlength=p) == X.shape[0]] = 0
    squares = np.bincount(X.col, share[X.row] * (X.data - mean[X.col]) ** 2, p) + unstored * mean**2
    varies = X.max(axis=0).toarray().ravel() > X.min(axis=0).toarray().ravel()
    return mean, np.where(varies, np.sqrt(squares), 0)


@dataclass
class PaddedTable:
    """`matrix` holds `(X − centre)/scale`, then any zero columns, then one for the intercept.

    Its added rows have weight zero, and the weights sum to 1.
    """

    matrix: Any
    weights: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    has_intercept: bool

    @classmethod
    def of(
        cls, X: Any, weights: np.ndarray, intercept: bool, standardize: bool, widen: bool
    ) -> "PaddedTable":
        n, p = X.shape
        if scipy.sparse.issparse(X) and n * p <= _DENSE_ENTRIES:
            X = X.toarray()
        mean, spread = _moments(X, weights)
        spread = spread if intercept else np.hypot(mean, spread)
        scale = np.where((spread > 0) & standardize, spread, 1)
        if scipy.sparse.issparse(X):  # centring would fill it in, so the solve does it
            blocks = [X @ scipy.sparse.diags_array(1 / scale), np.full((n, 1), float(intercept))]
            return cls(
                scipy.sparse.hstack(blocks), weights / weights.sum(), 0 * mean, scale, intercept
            )
        centre, width = mean * intercept, max(32, rounded_up(p + 1)) if widen else p + 1
        matrix = np.zeros((max(256, padded_length(n, width)), width))
        matrix[:n, :p], matrix[:n, -1] = (X - centre) / scale, intercept
        return cls(
            matrix, np.pad(weights / weights.sum(), (0, len(matrix) - n)), centre, scale, intercept
        )

    def padded(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(y, float)[np.minimum(np.arange(len(self.weights)), len(y) - 1)]

    def original(self, x: Any) -> tuple[np.ndarray, Any]:
        """The coefficients and intercept, on the scale of `X`."""
        x = np.asarray(x, float)
        coefficients = (x[: len(self.scale)].T / self.scale).T
        intercept = (x[-1] - self.centre @ coefficients) if self.has_intercept else 0 * x[-1]
        return coefficients, intercept if x.ndim > 1 else float(intercept)

    def standardised(self, coefficients: np.ndarray, intercept: Any) -> np.ndarray:
        """Undo `original`."""
        x = np.zeros((self.matrix.shape[1], *coefficients.shape[1:]))
        x[: len(self.scale)] = (coefficients.T * self.scale).T
        x[-1] = self.has_intercept * (intercept + self.centre @ coefficients)
        return x
