"""Turns a table with categories and gaps into numbers, and keeps each column's origin."""

from typing import Any

import numpy as np
import scipy.sparse
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

MISSING = (None, "indicator", "mean", "median")


def _columns(X: Any) -> list[Any]:
    if scipy.sparse.issparse(X):
        raise TypeError("categorical and missing need a dense table, such as a DataFrame.")
    if hasattr(X, "iloc"):
        return [X.iloc[:, j] for j in range(X.shape[1])]
    X = X if isinstance(X, np.ndarray) else np.asarray(X, object)
    if X.ndim != 2:
        raise ValueError(f"X must be a 2-D table, but has shape {X.shape}.")
    return list(X.T)


def _gaps(column: Any) -> np.ndarray:
    if hasattr(column, "isna"):
        return column.isna().to_numpy()
    return np.array([entry is None or entry != entry for entry in column.tolist()], bool)


def _is_factor(column: Any) -> bool:
    if getattr(column.dtype, "name", "") == "category":
        return True
    return column.dtype.kind in "OUST" and any(isinstance(entry, str | bytes) for entry in column)


class _Factor:
    """A column for each level but the commonest. An unseen one is the training average."""

    def __init__(self, name: str, column: Any, weights: np.ndarray) -> None:
        self.encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        levels = self.encoder.fit_transform(self._labels(column)[weights > 0])
        self.shares = np.average(levels, axis=0, weights=weights[weights > 0])
        self.kept = np.delete(np.arange(len(self.shares)), np.argmax(self.shares))
        self.kept = self.kept if len(self.kept) else np.zeros(1, int)
        self.names = [f"{name}_{level}" for level in self.encoder.categories_[0][self.kept]]

    def _labels(self, column: Any) -> np.ndarray:
        def label(entry: Any) -> str:  # a gap turns a column of integers into floats
            return str(int(entry) if isinstance(entry, float) and entry.is_integer() else entry)

        labels = np.array([label(entry) for entry in np.asarray(column, object)], object)
        return np.where(_gaps(column), "nan", labels)[:, None]

    def __call__(self, column: Any) -> np.ndarray:
        levels = self.encoder.transform(self._labels(column))
        return np.where(levels.any(axis=1, keepdims=True), levels, self.shares)[:, self.kept]


class _Number:
    """With its gaps filled, and under `"indicator"` a second column that marks them."""

    def __init__(self, name: str, column: Any, weights: np.ndarray, missing: str | None) -> None:
        self.name, self.strategy = name, "median" if missing == "median" else "mean"
        self.imputer = self.fitted(column, weights > 0)
        self.marks = missing == "indicator" and _gaps(column)[weights > 0].any()
        self.names = [name, f"{name}_missing"][: 1 + int(self.marks)]

    def _values(self, column: Any) -> np.ndarray:
        try:
            return np.where(_gaps(column), np.nan, np.asarray(column, object)).astype(float)[
                :, None
            ]
        except (TypeError, ValueError):
            raise ValueError(
                f"Column {self.name!r} is not numeric. Pass categorical='auto', or name it there."
            ) from None

    def fitted(self, column: Any, rows: Any) -> SimpleImputer:
        return SimpleImputer(strategy=self.strategy, keep_empty_features=True).fit(
            self._values(column)[rows]
        )

    def __call__(self, column: Any, imputer: SimpleImputer | None = None) -> np.ndarray:
        filled = (imputer or self.imputer).transform(self._values(column))
        return np.c_[filled, _gaps(column)] if self.marks else filled


class Encoding:
    """What the training table says of each column. `groups` has the origin of each encoded one."""

    def __init__(
        self, X: Any, names: Any, weights: np.ndarray, categorical: Any, missing: str | None
    ) -> None:
        if missing not in MISSING:
            raise ValueError(f"missing must be one of {MISSING}, but is {missing!r}.")
        columns, self.names, self.takes_gaps = _columns(X), list(names), missing is not None
        if isinstance(categorical, str) and categorical == "auto":
            factors = [j for j, column in enumerate(columns) if _is_factor(column)]
        else:
            factors = self._places([] if categorical is None else categorical)
        self.parts: list[Any] = [
            _Factor(name, column, weights)
            if j in factors
            else _Number(name, column, weights, missing)
            for j, (name, column) in enumerate(zip(self.names, columns, strict=True))
        ]
        self.groups = np.repeat(np.arange(len(columns)), [len(part.names) for part in self.parts])

    def _places(self, given: Any) -> list[int]:
        known = {name: j for j, name in enumerate(self.names)} | {
            j: j for j in range(len(self.names))
        }
        if isinstance(given, str) or any(
            isinstance(one, bool | np.bool_) or one not in known for one in given
        ):
            raise ValueError(
                f"categorical must be 'auto', or a list of X's columns, but is {given!r}."
            )
        return [known[one] for one in given]

    @property
    def encoded_names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    def __call__(self, X: Any) -> np.ndarray:
        columns = _columns(X)
        for name, column in zip(self.names, columns, strict=True):
            if not self.takes_gaps and (gaps := _gaps(column)).any():
                raise ValueError(
                    f"X contains NaN (a missing value) at row {np.argmax(gaps)}, column {name!r}. "
                    "Pass missing='indicator'."
                )
        return np.hstack([part(column) for part, column in zip(self.parts, columns, strict=True)])

    def by_folds(self, X: Any, encoded: np.ndarray, weights: np.ndarray, splits: Any) -> Any:
        """For each fold, the table with its gaps filled from the training rows alone."""
        pairs = enumerate(zip(self.parts, _columns(X), strict=True))
        gapped = [
            (j, *pair) for j, pair in pairs if isinstance(pair[0], _Number) and _gaps(pair[1]).any()
        ]
        if not gapped or splits is None:
            return None
        tables = np.repeat(encoded[None], len(splits), axis=0)
        for table, (train, _) in zip(tables, splits, strict=True):
            for j, part, column in gapped:
                table[:, self.groups == j] = part(
                    column, part.fitted(column, train[weights[train] > 0])
                )
        return tables
