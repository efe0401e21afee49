"""Reads a pandas or polars frame, or an array, as columns that keep each entry exactly."""

import datetime
import numbers
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


class Column(NamedTuple):
    """`entries` has a NumPy type of numbers, or else holds Python objects."""

    name: str
    entries: np.ndarray
    gaps: np.ndarray
    is_category: bool = False  # by pandas' type

    @property
    def kinds(self) -> set[type]:
        """The types of the entries that are there."""
        present = self.entries[~self.gaps]
        return set(map(type, present if present.dtype == object else present[:1]))

    @property
    def is_factor(self) -> bool:
        return self.is_category or any(issubclass(kind, str | bytes) for kind in self.kinds)

    def numbers(self) -> np.ndarray:
        """The entries as floats, with NaN in the gaps."""
        if any(issubclass(kind, _TIMES) for kind in self.kinds):
            raise ValueError(
                f"Column {self.name!r} holds dates or times. Turn it into a number, such as the "
                "days since some date, or into a factor, such as the weekday, or drop it."
            )
        try:
            return np.where(self.gaps, np.nan, self.entries).astype(float)
        except ValueError:
            raise ValueError(
                f"Column {self.name!r} is not numeric. Pass categorical='auto', or name it there."
            ) from None
        except TypeError as error:
            raise TypeError(f"Column {self.name!r}: {error}") from None


def _is_gap(entry: Any) -> bool:
    """Whether it is `None`, or like NaN, `pd.NaT` and `pd.NA` is not plainly equal to itself."""
    same = entry is not None and entry == entry
    return not isinstance(same, bool | np.bool_) or not same


def _column(name: str, series: Any) -> Column:
    """Frames turn whole numbers with a gap into floats, which would round long codes."""
    entries, dtype = np.asarray(series), str(series.dtype).lower()
    if entries.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, but column {name!r} is complex.")
    if entries.dtype.kind not in "biuf" or entries.dtype.name != dtype:
        each = series.to_list() if hasattr(series, "to_list") else series
        entries = np.fromiter(each, object, len(series))
    gaps = (
        np.fromiter(map(_is_gap, entries), bool) if entries.dtype == object else entries != entries
    )
    return Column(name, entries, gaps, dtype == "category")


def as_table(X: Any) -> Any:
    """A frame as it is, or else a dense 2-D array. Neither may be empty."""
    if hasattr(X, "columns") and min(X.shape):
        return X
    X = np.array(X, object) if isinstance(X, list | tuple) else X  # or numbers would become words
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def read_columns(X: Any, names: list[str]) -> list[Column]:
    """The columns of the result of `as_table`."""
    if hasattr(X, "iloc"):
        each = [X.iloc[:, j] for j in range(X.shape[1])]
    else:
        each = [X[name] for name in X.columns] if hasattr(X, "columns") else list(X.T)
    return [_column(*pair) for pair in zip(names, each, strict=True)]


def family(kind: type) -> str:
    """Entries of one family can be the same level, as `True`, `1` and `1.0` are."""
    if issubclass(kind, _TIMES):
        return "times"
    if issubclass(kind, numbers.Number | np.bool_):
        return "numbers"
    return "strings" if issubclass(kind, str) else f"{kind.__name__} objects"
