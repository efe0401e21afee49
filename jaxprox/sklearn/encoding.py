"""Turns a table with categories and gaps into numbers, and keeps each column's origin."""

from typing import Any

import numpy as np

from jaxprox.core.warnings import warn_caller
from jaxprox.sklearn.columns import Column, family

MISSING = (None, "indicator", "mean", "median")
MOST_DUMMIES = 2**27  # entries, which take 1 GiB. A fit holds several copies of them.

_GAP, _UNSEEN = "nan", -1
_SYNONYMS = {"True": "1", "1": "True", "False": "0", "0": "False"}


def _label(entry: Any) -> str:
    """A level's name. A whole number has the same one as an integer and as a float."""
    is_whole = isinstance(entry, float | np.floating) and float(entry).is_integer()
    return str(
        int(entry) if is_whole else float(entry) if isinstance(entry, np.floating) else entry
    )


def _labels(column: Column) -> np.ndarray:
    return np.where(column.gaps, _GAP, np.array(list(map(_label, column.entries)), object))


def _as_number(label: str) -> float:
    try:
        return float(label)
    except ValueError:
        return np.nan


class _Factor:
    """A column for each level but the commonest. An unseen one is the training average."""

    def __init__(self, column: Column, weights: np.ndarray) -> None:
        self.levels, places = np.unique(_labels(column)[weights > 0], return_inverse=True)
        self.families = set(map(family, column.kinds))
        self.shares = np.bincount(places, weights[weights > 0]) / weights.sum()
        self.kept = np.delete(np.arange(len(self.shares)), np.argmax(self.shares))
        self.kept = self.kept if len(self.kept) else np.zeros(1, int)
        self.names = [f"{column.name}_{level}" for level in self.levels[self.kept]]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have a `OneHotEncoder`, and do not know the types of the levels."""
        if "encoder" in state:
            state |= {"levels": state.pop("encoder").categories_[0], "families": set()}
        vars(self).update(state)

    def _rounding_to(self, entry: Any, name: str) -> int:
        """The level that a float stands for, if one of the two has been rounded.

        A whole number is compared in its own type, and a fraction in float32.
        """
        real = type(entry) if float(entry).is_integer() else np.float32
        with np.errstate(over="ignore"):
            near = np.array(list(map(_as_number, self.levels))).astype(real) == real(entry)
        if np.sum(near) > 1:
            raise ValueError(
                f"Column {name!r} has the float {entry}, which could be any of the levels "
                f"{self.levels[near][:3].tolist()}. Give it the type that it had in fit."
            )
        return int(np.argmax(near)) if near.any() else _UNSEEN

    def _places(self, column: Column) -> np.ndarray:
        """Each row's level, whatever type its entry now has."""
        labels, firsts, rows = np.unique(_labels(column), return_index=True, return_inverse=True)
        known, found = {level: j for j, level in enumerate(self.levels)}, []
        for label, entry in zip(labels, column.entries[firsts], strict=True):
            place = known.get(label, known.get(_SYNONYMS.get(label), _UNSEEN))
            is_float = label != _GAP and isinstance(entry, float | np.floating)
            # Where floats are further apart than 1, several codes round to the same one.
            if is_float and (place == _UNSEEN or np.spacing(abs(entry)) > 1):
                place = self._rounding_to(entry, column.name)
            if place == _UNSEEN and label != _GAP:
                self._warn_of_type(column.name, family(type(entry)))
            found.append(place)
        return np.array(found)[rows]

    def _warn_of_type(self, name: str, now: str) -> None:
        if self.families and now not in self.families:
            was = " and ".join(sorted(self.families))
            warn_caller(f"Column {name!r} held {was} in fit, so its {now} count as unseen levels.")

    def __call__(self, column: Column) -> np.ndarray:
        places = self._places(column)[:, None]
        return np.where(places == _UNSEEN, self.shares[self.kept], places == self.kept)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    """The weighted median, which for whole weights is that of the repeated values."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    middle = [np.searchsorted(totals, totals[-1] / 2, side) for side in ("left", "right")]
    return np.mean(values[order][middle])


class _Number:
    """With its gaps filled, and under `"indicator"` a second column that marks them."""

    def __init__(self, column: Column, weights: np.ndarray, missing: str | None) -> None:
        self.strategy = "median" if missing == "median" else "mean"
        self.fill = self.fill_for(column, weights)
        self.marks = missing == "indicator" and column.gaps[weights > 0].any()
        self.names = [column.name, f"{column.name}_missing"][: 1 + int(self.marks)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have a `SimpleImputer`."""
        if "imputer" in state:
            state["fill"] = state.pop("imputer").statistics_[0]
        vars(self).update(state)

    def fill_for(self, column: Column, weights: np.ndarray) -> float:
        """The weighted mean or median of the entries that are there, or 0 if none is."""
        values, counts = column.numbers(), (weights > 0) & ~column.gaps
        if np.isinf(values).any():
            raise ValueError(f"X must be finite, but column {column.name!r} contains infinity.")
        if not counts.any():
            return 0.0
        if self.strategy == "median":
            return _median(values[counts], weights[counts])
        return np.average(values[counts], weights=weights[counts])

    def __call__(self, column: Column) -> np.ndarray:
        filled = np.where(column.gaps, self.fill, column.numbers())
        return np.column_stack([filled, column.gaps][: len(self.names)])


class Encoding:
    """What the training table says of each column. `groups` has the origin of each encoded one."""

    def __init__(
        self, columns: list[Column], weights: np.ndarray, categorical: Any, missing: str | None
    ) -> None:
        if missing not in MISSING:
            raise ValueError(f"missing must be one of {MISSING}, but is {missing!r}.")
        self.names, self.takes_gaps = [column.name for column in columns], missing is not None
        if isinstance(categorical, str) and categorical == "auto":
            factors = [j for j, column in enumerate(columns) if column.is_factor]
        else:
            factors = self._places([] if categorical is None else categorical)
        self.parts: list[Any] = [
            _Factor(column, weights) if j in factors else _Number(column, weights, missing)
            for j, column in enumerate(columns)
        ]
        widths = [len(part.names) for part in self.parts]
        self.groups = np.repeat(np.arange(len(columns)), widths)
        if (entries := len(weights) * (sum(widths) - len(widths))) > MOST_DUMMIES:
            widest = int(np.argmax(widths))
            raise ValueError(
                f"Column {self.names[widest]!r} has {widths[widest] + 1:,} levels, so encoding "
                f"would add {entries:,} entries, and the limit is {MOST_DUMMIES:,}. Drop it if it "
                "is an identifier, or merge its rare levels."
            )

    def _places(self, given: Any) -> list[int]:
        known: dict[Any, int] = {name: j for j, name in enumerate(self.names)}
        known |= {j: j for j in range(len(self.names))}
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

    def __call__(self, columns: list[Column]) -> np.ndarray:
        for column in columns:
            if not self.takes_gaps and column.gaps.any():
                raise ValueError(
                    f"X contains NaN (a missing value) at row {np.argmax(column.gaps)}, column "
                    f"{column.name!r}. Pass missing='indicator'."
                )
        return np.hstack([part(column) for part, column in zip(self.parts, columns, strict=True)])

    def by_folds(
        self, columns: list[Column], encoded: np.ndarray, weights: np.ndarray, splits: Any
    ) -> Any:
        """For each fold, the table with its gaps filled from the training rows alone."""
        numbers = [j for j, part in enumerate(self.parts) if isinstance(part, _Number)]
        gapped = [j for j in numbers if columns[j].gaps.any()]
        if not gapped or splits is None:
            return None
        tables = np.repeat(encoded[None], len(splits), axis=0)
        for table, (train, _) in zip(tables, splits, strict=True):
            own = weights * np.bincount(np.arange(len(weights))[train], minlength=len(weights))
            for j in gapped:
                fill = self.parts[j].fill_for(columns[j], own)
                table[columns[j].gaps, np.searchsorted(self.groups, j)] = fill
        return tables
