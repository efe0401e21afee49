"""What the estimators share: checking input, fitting each output, and predicting."""

import abc
import numbers
from typing import Any, Self

import jax
import numpy as np
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, is_classifier
from sklearn.utils import check_array, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxprox._backend import has_float64
from jaxprox._inputs import as_numeric, require_finite


def _read_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n} rows.")
    if np.any(weights < 0) or not weights.any():
        raise ValueError("sample_weight must be non-negative, with at least one non-zero weight.")
    return weights


def _name_bad_column(X: Any) -> None:
    """scikit-learn's own errors do not say which column of a DataFrame is at fault."""
    if hasattr(X, "columns") and hasattr(X, "dtypes") and hasattr(X, "iloc"):
        try:
            require_finite(as_numeric(X, "X"), "X", X.columns)
        except TypeError as error:
            raise ValueError(str(error)) from None


class LinearEstimator(BaseEstimator, abc.ABC):
    """A model `X·coef_ + intercept_`. A classifier fits each class against the rest."""

    classes_: np.ndarray

    @abc.abstractmethod
    def _fit_one(self, X: Any, y: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        """The fitted attributes for one output, `coef_` and `intercept_` among them."""

    def _key(self) -> jax.Array:
        seed = getattr(self, "random_state", None)
        return jax.random.key(0 if seed is None else check_random_state(seed).randint(2**31 - 1))

    def _outputs(self, y: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(np.unique(y[weights > 0])) < 2:
            raise ValueError("A classifier needs at least 2 classes, but y holds only one class.")
        return [y == label for label in self.classes_[len(self.classes_) == 2 :]]

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a DataFrame or a sparse matrix."""
        _name_bad_column(X)
        classifies = is_classifier(self)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, y_numeric=not classifies)
        weights = _read_weights(sample_weight, len(y))
        outputs = self._outputs(y, weights) if classifies else [y.astype(float)]
        with jax.enable_x64(has_float64()):  # for this call alone
            fits = [self._fit_one(X, output, weights) for output in outputs]
        for name in fits[0]:
            values = [fit[name] for fit in fits]
            if classifies and name in ("coef_", "intercept_"):
                setattr(self, name, np.array(values))
            else:
                setattr(self, name, values[0] if len(fits) == 1 else values)
        return self

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        _name_bad_column(X)
        X = validate_data(self, X, accept_sparse="csr", dtype=float, reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LogisticMixin(ClassifierMixin):
    """The predictions of a logistic model."""

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second class, or of each class if there are more than two."""
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return expit(np.column_stack([-scores, scores]))
        return softmax(log_expit(scores), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        scores = self.decision_function(X)
        return self.classes_[1 * (scores > 0) if scores.ndim == 1 else scores.argmax(axis=1)]
