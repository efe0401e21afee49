"""Best-subset regression and classification."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin, is_classifier
from sklearn.model_selection import check_cv

from jaxprox._trees import replace
from jaxprox.losses.glm import Logistic
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.penalties.l0 import L0
from jaxprox.sklearn.base import LinearEstimator, LogisticMixin
from jaxprox.sklearn.table import Table
from jaxprox.subsets.best_subset import best_subset
from jaxprox.validation.cross_validate import cross_validate
from jaxprox.validation.folds import Standardised

_SEPARATION_RIDGE = 1e-4  # keeps a logistic fit finite on separable classes


class _Subset(LinearEstimator):
    def _problem(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Table, Any, L0, float]:
        """The table, the loss, the penalty without its `lam`, and the offset taken from `y`."""
        table = Table.of(X, weights, self.fit_intercept, self.standardize, widen=True)
        classifies = is_classifier(self)
        offset = np.average(y, weights=weights) if self.fit_intercept and not classifies else 0.0
        loss = (Logistic if classifies else LeastSquares)(
            table.matrix, table.padded(y - offset), table.weights
        )
        l2 = _SEPARATION_RIDGE * classifies if self.l2 is None else self.l2
        l2 = 0.0 if np.ndim(l2) else l2  # a grid is the caller's
        most = getattr(self, "max_nonzero", None)
        kind = Standardised if self.standardize else L0
        return table, loss, kind(0.0, self.l1, l2, 0, most, weights=table.penalised), offset

    @property
    def support_(self) -> np.ndarray:
        """A mask of the features in use."""
        return np.any(np.atleast_2d(self.coef_) != 0, axis=0)


class _Single(_Subset):
    def __init__(
        self,
        alpha: float | None = None,
        *,
        max_nonzero: int | None = None,
        l1: float = 0.0,
        l2: float | None = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        effort: int = 1,
        random_state: Any = None,
    ) -> None:
        self.alpha, self.max_nonzero, self.l1, self.l2 = alpha, max_nonzero, l1, l2
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.effort, self.random_state = effort, random_state

    def _fit_one(self, X: Any, y: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        table, loss, penalty, offset = self._problem(X, y, weights)
        alpha = self.alpha
        if alpha is None:
            alpha = 0.01 * float(loss(loss.zeros())) if self.max_nonzero is None else 0.0
        if not (isinstance(alpha, numbers.Real) and 0 <= alpha < np.inf):
            raise ValueError(f"alpha must be a non-negative number, but is {alpha!r}.")
        penalty = replace(penalty, lam=np.asarray(alpha, float))
        solution = best_subset(loss, penalty, key=self._key(), effort=self.effort)
        coefficients, intercept = table.original(solution.x)
        return {"coef_": coefficients, "intercept_": intercept + offset, "alpha_": alpha}


class _Validated(_Subset):
    def __init__(
        self,
        alphas: Any = None,
        *,
        sizes: Any = None,
        l1: float = 0.0,
        l2: Any = None,
        cv: Any = 5,
        one_standard_error: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        effort: int | None = 1,
        random_state: Any = None,
    ) -> None:
        self.alphas, self.sizes, self.l1, self.l2 = alphas, sizes, l1, l2
        self.cv, self.one_standard_error = cv, one_standard_error
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.effort, self.random_state = effort, random_state

    def _fit_one(self, X: Any, y: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        table, loss, penalty, offset = self._problem(X, y, weights)
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y))

        result = cross_validate(
            loss,
            penalty,
            self.alphas,
            sizes=self.sizes,
            folds=folds,
            key=self._key(),
            second={"l2": self.l2} if np.ndim(self.l2) else None,
            effort=self.effort,
        )
        index = result.index_1se if self.one_standard_error else result.index
        coefficients, intercept = table.original(result.path.x[index])
        name, grid = ("alpha", result.lams) if self.sizes is None else ("size", result.sizes)
        return {
            "coef_": coefficients,
            "intercept_": intercept + offset,
            f"{name}_": np.asarray(grid)[index].item(),
            f"{name}s_": np.asarray(grid),
            "l2_": float(result.second["l2"] if result.second else penalty.l2),
            "fold_errors_": np.asarray(result.fold_errors),
        }


class _Regression(RegressorMixin):
    def predict(self, X: Any) -> np.ndarray:
        """`X·coef_ + intercept_`."""
        return self._linear(X)


class BestSubsetRegressor(_Regression, _Single):
    """Minimises `mean(½(y − Xw − c)²) + alpha·‖w‖₀ + l1·‖w‖₁ + l2·‖w‖²`, by `best_subset`.

    Args:
        alpha: The price of a feature. The default is 0 with `max_nonzero`, and otherwise 1% of the
            loss with no features.
        max_nonzero: The most features to use.
        l1: The weight of the ℓ1 term.
        l2: The weight of the ℓ2 term. The default is 0, or for a classifier 1e-4.
        fit_intercept: Whether to fit `c`, which is neither penalised nor counted.
        standardize: Whether `l1` and `l2` apply to standardised features. `coef_` is always on the
            original scale.
        effort: As for `best_subset`.
        random_state: Seeds the search. `None` is a fixed seed.
    """


class BestSubsetClassifier(LogisticMixin, _Single):
    """`BestSubsetRegressor` with the mean logistic loss. Each class is against the rest."""


class BestSubsetRegressorCV(_Regression, _Validated):
    """`BestSubsetRegressor`, with `alpha` or the number of features chosen by cross-validation.

    It sets `alpha_` and `alphas_`, or `size_` and `sizes_`, and `l2_` and `fold_errors_`.

    Args:
        alphas: The grid. By default it follows the data.
        sizes: In its place, a grid of `max_nonzero`.
        l2: A number, or a grid to choose from as well.
        cv: As everywhere in scikit-learn.
        one_standard_error: Whether to take the sparsest model within one of the lowest error.
        effort: As for `cross_validate`.
    """


class BestSubsetClassifierCV(LogisticMixin, _Validated):
    """`BestSubsetRegressorCV` with the logistic loss. With several classes each has its own λ."""
