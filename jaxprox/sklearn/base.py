"""What the estimators share: checking input, fitting each output, and predicting."""

import abc
import inspect
import numbers
import sys
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, is_classifier
from sklearn.utils import check_array, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data

from jaxprox.core.inputs import as_numeric, require_finite, require_unmasked
from jaxprox.runtime.profile import in_float64
from jaxprox.sklearn.columns import as_table, read_columns
from jaxprox.sklearn.encoding import Encoding


class Data(NamedTuple):
    """What one model is fitted to. `y` has a column for each response, if there are several."""

    X: Any
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray | None
    splits: list[Any] | None = None
    start: tuple[np.ndarray, Any] | None = None  # the last fit's coefficients and intercept
    groups: np.ndarray | None = None  # the original column of each, if some became several
    tables: np.ndarray | None = None  # each fold's own `X`, if gaps were filled


def _read_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n} rows.")
    if np.any(weights < 0) or not weights.any():
        raise ValueError("sample_weight must be non-negative, with at least one non-zero weight.")
    return weights


def _read_offset(offset: Any, n: int, outputs: int) -> np.ndarray | None:
    """With a column for each output."""
    if offset is None:
        return None
    offset = np.full(n, offset) if isinstance(offset, numbers.Real) else offset
    offset = check_array(offset, ensure_2d=False, dtype=float, input_name="offset")
    if offset.shape not in ((n,), (n, 1), (n, outputs)):
        raise ValueError(f"offset has shape {offset.shape}, but X has {n} rows.")
    return np.broadcast_to(offset.reshape(n, -1), (n, outputs))


def _name_bad_column(X: Any) -> None:
    """scikit-learn's own errors do not say which column of a DataFrame is at fault."""
    require_unmasked(X, "X")
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        try:
            require_finite(as_numeric(X, "X"), "X", X.columns)
        except TypeError as error:
            raise ValueError(str(error)) from None


class LinearEstimator(BaseEstimator, abc.ABC):
    """A model `X·coef_ + intercept_`."""

    classes_: np.ndarray
    _encoding: Encoding | None = None

    @abc.abstractmethod
    def _fit_one(self, data: Data) -> dict[str, Any]:
        """The fitted attributes of one model, `coef_` and `intercept_` among them."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that was pickled before a parameter existed gets its default."""
        known = inspect.signature(type(self)).parameters.values()
        super().__setstate__({p.name: p.default for p in known if p.default is not p.empty} | state)

    def _key(self) -> jax.Array | None:
        seed = getattr(self, "random_state", None)
        return None if seed is None else jax.random.key(check_random_state(seed).randint(2**31 - 1))

    def _input_names(self) -> list[str]:
        default = [f"x{j}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The name of each entry of `coef_`: a column, `column_level` or `column_missing`."""
        check_is_fitted(self)
        old = self._input_names()
        new = old if input_features is None else list(input_features)
        if len(new) != len(old) or hasattr(self, "feature_names_in_") and new != old:
            raise ValueError(f"input_features must be the {len(old)} columns that were fitted.")
        if self._encoding is None:
            return np.array(new, object)
        pairs = zip(self._encoding.groups, self._encoding.encoded_names, strict=True)
        return np.array([new[j] + name.removeprefix(old[j]) for j, name in pairs], object)

    @property
    def coef_(self) -> np.ndarray:
        """The coefficients, which `get_feature_names_out` names.

        `SelectFromModel` and `RFE` take entry `j` to be that of column `j` of `X`, and offer no way
        to tell them otherwise. So they, and only they, get the norm of each column's coefficients.
        """
        if "coef_" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no coef_ until it is fitted.")
        coefficients, reader = (
            self.__dict__["coef_"],
            sys._getframe(1).f_globals.get("__name__", ""),
        )
        if self._encoding is None or not reader.startswith("sklearn.feature_selection."):
            return coefficients
        firsts = np.searchsorted(self._encoding.groups, np.arange(self.n_features_in_))
        return np.sqrt(np.add.reduceat(coefficients**2, firsts, axis=-1))

    @coef_.setter
    def coef_(self, value: np.ndarray) -> None:
        self.__dict__["coef_"] = value

    @coef_.deleter
    def coef_(self) -> None:
        del self.__dict__["coef_"]

    @property
    def support_(self) -> np.ndarray:
        """A mask of the columns of `X` that are in use."""
        used = np.any(np.atleast_2d(self.coef_) != 0, axis=0)
        return used if self._encoding is None else np.bincount(self._encoding.groups, used) > 0

    def _is_softmax(self) -> bool:
        """Whether a classifier is one model, as opposed to each class against the rest."""
        return False

    def _splits(self, X: Any, y: np.ndarray, weights: np.ndarray, groups: Any) -> list[Any] | None:
        return None

    def _indicators(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(np.unique(y[weights > 0])) < 2:
            raise ValueError("A classifier needs at least 2 classes, but y holds only one class.")
        binary = len(self.classes_) == 2 and not self._is_softmax()
        return 1.0 * (y[:, None] == self.classes_[int(binary) :])

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit to an array, a DataFrame or a sparse matrix. `offset` adds to `X·coef_`."""
        return self._fit(X, y, sample_weight, offset, None)

    def _fit(self, *given: Any) -> Self:
        """`_fit_in_place`, whole or not at all: one that fails leaves the last model as it was."""
        before = dict(vars(self))
        try:
            self._fit_in_place(*given)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit_in_place(self, X: Any, y: Any, sample_weight: Any, offset: Any, groups: Any) -> None:
        """Check and encode the data, fit a model for each output, and set the attributes."""
        for name, value in {
            "X": X,
            "y": y,
            "sample_weight": sample_weight,
            "offset": offset,
        }.items():
            require_unmasked(value, name)
        classifies, encoding = is_classifier(self), None
        kinds: dict[str, Any] = {"y_numeric": not classifies, "multi_output": not classifies}
        if self.categorical is None and self.missing is None:
            _name_bad_column(X)
            X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, **kinds)
        else:
            validate_data(self, X := as_table(X), y, skip_check_array=True)
            columns, present = (
                read_columns(X, self._input_names()),
                _read_weights(sample_weight, len(X)),
            )
            encoding = Encoding(columns, present, self.categorical, self.missing)
            X, y = check_X_y(encoding(columns), y, dtype=float, **kinds)
        self._encoding = encoding
        y = column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y
        weights = _read_weights(sample_weight, len(y))
        Y = self._indicators(y, weights) if classifies else y.astype(float).reshape(len(y), -1)
        offset, splits = _read_offset(offset, *Y.shape), self._splits(X, y, weights, groups)
        joint = self._is_softmax() if classifies else y.ndim > 1
        last = np.atleast_2d(getattr(self, "coef_", [])) if getattr(self, "warm_start", 0) else None

        origins = encoding.groups if encoding and X.shape[1] > self.n_features_in_ else None
        tables = encoding.by_folds(columns, X, weights, splits) if encoding else None

        def data(own: Any) -> Data:
            start = None
            if last is not None and last.shape == (Y.shape[1], X.shape[1]):
                start = last[own].T, np.atleast_1d(self.intercept_)[own]
            shift = None if offset is None else offset[:, own]
            return Data(X, Y[:, own], weights, shift, splits, start, origins, tables)

        with in_float64():  # for this call alone
            fits = [
                self._fit_one(data(own)) for own in ([slice(None)] if joint else range(Y.shape[1]))
            ]
        for name in fits[0]:
            values = [fit[name] for fit in fits]
            if classifies and not joint and name in ("coef_", "intercept_"):
                setattr(self, name, np.array(values))
            else:
                setattr(self, name, values[0] if len(fits) == 1 else values)

    def _linear(self, X: Any, offset: Any) -> np.ndarray:
        check_is_fitted(self)
        if self._encoding is None:
            _name_bad_column(X)
            X = validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        else:
            require_unmasked(X, "X")
            validate_data(self, X := as_table(X), reset=False, skip_check_array=True)
            X = check_array(self._encoding(read_columns(X, self._input_names())))
        scores = X @ self.coef_.T + self.intercept_
        offset = _read_offset(offset, len(scores), scores[0].size)
        return scores if offset is None else scores + offset.reshape(scores.shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.categorical is None and self.missing is None
        tags.input_tags.allow_nan = self.missing is not None
        return tags


class LogisticMixin(ClassifierMixin):
    """The predictions of a logistic or a softmax model."""

    def decision_function(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The log-odds of the second class, or a score for each if there are more than two."""
        scores = self._linear(X, offset)
        return scores if scores.shape[1] > 2 else np.diff(scores, prepend=0)[:, -1]

    def predict_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The probability of each of `classes_`."""
        scores = self.decision_function(X, offset=offset)
        if scores.ndim == 1:
            return expit(np.column_stack([-scores, scores]))
        return softmax(scores if self._is_softmax() else log_expit(scores), axis=1)

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The likeliest class."""
        scores = self.decision_function(X, offset=offset)
        return self.classes_[1 * (scores > 0) if scores.ndim == 1 else scores.argmax(axis=1)]
