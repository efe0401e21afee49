"""Prepares a table for a solve, in NumPy's 64 bits, and maps the solution back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

_DENSE_ENTRIES = 2**20  # a sparse table up to this size is quicker dense


def _rounded_up(count: int, least: int) -> int:
    """One of four sizes in each doubling, so that similar tables share a compiled program."""
    step = 2 ** max(count.bit_length() - 3, 0)
    return max(least, -(-count // step) * step)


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
class Table:
    """`matrix` holds `(X − centre)/scale`, then any zero columns, then one for the intercept.

    Its added rows have weight zero, and the weights sum to 1.
    """

    matrix: Any
    weights: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(
        cls, X: Any, weights: np.ndarray, intercept: bool, standardize: bool, widen: bool
    ) -> "Table":
        n, p = X.shape
        if scipy.sparse.issparse(X) and n * p <= _DENSE_ENTRIES:
            X = X.toarray()
        mean, spread = _moments(X, weights)
        spread = spread if intercept else np.hypot(mean, spread)
        scale = np.where((spread > 0) & standardize, spread, 1)
        if scipy.sparse.issparse(X):  # centring would fill it in, so the solve does it
            blocks = [X @ scipy.sparse.diags_array(1 / scale), np.full((n, 1), float(intercept))]
            return cls(scipy.sparse.hstack(blocks), weights / weights.sum(), 0 * mean, scale)
        centre = mean * intercept
        matrix = np.zeros((_rounded_up(n, 256), _rounded_up(p + 1, 32) if widen else p + 1))
        matrix[:n, :p], matrix[:n, -1] = (X - centre) / scale, intercept
        return cls(matrix, np.pad(weights / weights.sum(), (0, len(matrix) - n)), centre, scale)

    @property
    def penalised(self) -> np.ndarray:
        """Weights that leave the intercept out of a penalty."""
        return np.append(np.ones(self.matrix.shape[1] - 1), 0)

    def padded(self, y: np.ndarray) -> np.ndarray:
        return np.pad(np.asarray(y, float), (0, len(self.weights) - len(y)), mode="edge")

    def original(self, x: Any) -> tuple[np.ndarray, float]:
        """The coefficients and intercept, on the scale of `X`."""
        x = np.asarray(x, float)
        coefficients = x[: len(self.scale)] / self.scale
        return coefficients, float(x[-1] - self.centre @ coefficients)
