"""Best-subset regression and classification."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin, is_classifier

from jaxprox.core.component import with_fields
from jaxprox.losses.glm import Logistic
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.multinomial import Multinomial
from jaxprox.penalties.sparsity.grouped import GroupL0
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.sklearn.base import Data, LinearEstimator, LogisticMixin
from jaxprox.sklearn.choosing import Choice, ValidatedEstimator
from jaxprox.sklearn.posed import Formulation
from jaxprox.subsets.best_subset import best_subset
from jaxprox.subsets.proofs.certify import certify
from jaxprox.validation.cross_validate import cross_validate
from jaxprox.validation.folds import Standardised, StandardisedGroups

_SEPARATION_RIDGE = 1e-4  # keeps a logistic fit finite on separable classes
_RIDGES = {False: (0, 0.003, 0.03, 0.3), True: (_SEPARATION_RIDGE, 0.002, 0.02)}  # by classifier
_TIE = 0.1  # in standard errors
_PROOF_SECONDS = 60  # so that a fit with `certify=True` always ends


class _Subset(LinearEstimator):
    def _is_softmax(self) -> bool:
        if self.multi_class not in ("ovr", "multinomial"):
            raise ValueError(
                f"multi_class must be 'ovr' or 'multinomial', not {self.multi_class!r}."
            )
        return self.multi_class == "multinomial"

    def _formulate(self, data: Data, l2: Any, most: int | None = None) -> Formulation:
        """Several responses share one support."""
        make = (
            LeastSquares
            if not is_classifier(self)
            else Multinomial
            if data.y.ndim > 1
            else Logistic
        )
        l2 = _SEPARATION_RIDGE * is_classifier(self) if l2 is None else l2
        penalty: Any = (Standardised if self.standardize else L0)(0.0, self.l1, l2, 0, most)
        if data.y.ndim > 1 or data.groups is not None:
            if self.l1:
                raise ValueError(
                    "l1 needs one response, or multi_class='ovr', and no factor or indicator."
                )
            groups = np.arange(data.X.shape[1]) if data.groups is None else data.groups
            kind: Any = StandardisedGroups if self.standardize else GroupL0
            penalty = kind(0.0, groups, 0, most, l2=l2)
        return Formulation.of(data, make, penalty, self.fit_intercept, self.standardize, widen=True)

    def _fitted_attributes(self, posed: Formulation, x: Any, **fields: Any) -> dict[str, Any]:
        """The attributes for `x`, or for what a proof with these `fields` of the penalty finds."""
        if not self.certify:
            return posed.fitted(x)
        options: dict[str, Any] = {"max_seconds": _PROOF_SECONDS} | (
            {} if self.certify is True else self.certify
        )
        proof = certify(posed.loss, with_fields(posed.penalty, fields), x, **options)
        return posed.fitted(proof.x) | {"gap_": proof.gap}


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
        criterion: str | None = None,
        certify: bool | dict[str, Any] = False,
        multi_class: str = "ovr",
        warm_start: bool = False,
        categorical: Any = None,
        missing: str | None = None,
    ) -> None:
        self.categorical, self.missing = categorical, missing
        self.alpha, self.max_nonzero, self.l1, self.l2 = alpha, max_nonzero, l1, l2
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.effort, self.random_state = effort, random_state
        self.criterion, self.certify = criterion, certify
        self.multi_class, self.warm_start = multi_class, warm_start

    def _fit_one(self, data: Data) -> dict[str, Any]:
        posed, alpha, chosen = self._formulate(data, self.l2, self.max_nonzero), self.alpha, {}
        loss, x = posed.loss, posed.x0
        if self.criterion is not None:
            if alpha is not None:
                raise ValueError("criterion chooses alpha, so give only one of them.")
            choice = Choice.by_criterion(data, self.criterion, loss, posed.penalty)
            chosen = choice.fitted()
            return self._fitted_attributes(posed, choice.x, lam=chosen["alpha_"]) | chosen
        if alpha is None:
            alpha = 0.01 * float(loss(loss.zeros())) if self.max_nonzero is None else 0.0
        if not (isinstance(alpha, numbers.Real) and 0 <= alpha < np.inf):
            raise ValueError(f"alpha must be a non-negative number, but is {alpha!r}.")
        penalty = with_fields(posed.penalty, {"lam": alpha})
        x = best_subset(loss, penalty, x, key=self._key(), effort=self.effort).x
        return self._fitted_attributes(posed, x, lam=alpha) | {"alpha_": alpha}


class _Validated(ValidatedEstimator, _Subset):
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
        criterion: str | None = None,
        metric: Any = None,
        certify: bool | dict[str, Any] = False,
        multi_class: str = "ovr",
        categorical: Any = None,
        missing: str | None = None,
    ) -> None:
        """Store the arguments unchanged, as scikit-learn requires. `fit` checks them."""
        self.categorical, self.missing = categorical, missing
        self.alphas, self.sizes, self.l1, self.l2 = alphas, sizes, l1, l2
        self.cv, self.one_standard_error = cv, one_standard_error
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.effort, self.random_state = effort, random_state
        self.criterion, self.metric = criterion, metric
        self.certify, self.multi_class = certify, multi_class

    def _ridges(self, data: Data) -> Any:
        if self.l2 is not None or self.criterion is not None:
            return self.l2
        ridges = _RIDGES[is_classifier(self)]
        unprovable = self.certify and not ridges[0] and data.X.shape[0] <= data.X.shape[1]
        return ridges[1:] if unprovable else ridges

    def _fit_one(self, data: Data) -> dict[str, Any]:
        l2 = self._ridges(data)
        posed = self._formulate(data, 0.0 if np.ndim(l2) else l2)
        problem = posed.loss, posed.penalty, self.alphas
        if self.criterion is None:
            options: dict[str, Any] = {
                "folds": posed.folds(data),
                "key": self._key(),
                "effort": self.effort,
            }
            second = {"l2": l2} if np.ndim(l2) else None
            result = cross_validate(
                *problem, sizes=self.sizes, second=second, metric=self.metric, **options
            )
            choice = Choice.by_folds(result, self.one_standard_error, _TIE)
        elif np.ndim(l2) or self.metric is not None:
            raise ValueError("A grid of l2, and a metric, need folds, so leave out criterion.")
        else:
            choice = Choice.by_criterion(data, self.criterion, *problem, sizes=self.sizes)
        chosen = {"l2_": float(np.max(np.asarray(posed.penalty.l2)))} | choice.fitted()
        point = (
            {"lam": chosen["alpha_"]} if self.sizes is None else {"max_nonzero": chosen["size_"]}
        )
        return self._fitted_attributes(posed, choice.x, l2=chosen["l2_"], **point) | chosen


class _Regression(RegressorMixin):
    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """`X·coef_ + intercept_`."""
        return self._linear(X, offset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class BestSubsetRegressor(_Regression, _Single):
    """Minimises `mean(½(y − Xw − c)²) + alpha·‖w‖₀ + l1·‖w‖₁ + l2·‖w‖²`, by `best_subset`.

    If `y` has several columns, they share one support.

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
        criterion: `"aic"`, `"bic"` or `"ebic"` chooses `alpha` along a path, as `select` does.
        certify: Whether to go on to `certify`, for at most a minute, and set `gap_`. A dictionary
            holds its keywords.
        multi_class: For a classifier: `"ovr"` fits each class against the rest, and
            `"multinomial"` one softmax model, with one support for all classes.
        warm_start: Whether `fit` starts from the last one's coefficients.
        categorical: `"auto"`, for the columns of strings or of pandas' category type, or a list of
            names or places. Each is one feature, with a coefficient for each level but the
            commonest. A level that `fit` never saw has the average effect of the training rows.
        missing: `"mean"` or `"median"` fills the gaps of a numeric column. `"indicator"` fills in
            the mean, and gives the feature a coefficient for being missing. With any of them, a
            factor's gaps are one more level. Folds fill theirs from their own training rows.
    """


class BestSubsetClassifier(LogisticMixin, _Single):
    """`BestSubsetRegressor` with the mean logistic loss."""


class BestSubsetRegressorCV(_Regression, _Validated):
    """`BestSubsetRegressor`, with `alpha` or the number of features chosen by cross-validation.

    It sets `alpha_` and `alphas_`, or `size_` and `sizes_`, and `l2_` and `fold_errors_`.

    Args:
        alphas: The grid. By default it follows the data.
        sizes: In its place, a grid of `max_nonzero`.
        l2: A number, or a grid to choose from as well. The default is a grid, since shrinkage
            predicts better on a weak signal, and 0 gives plain ℓ0. Of errors within a tenth of a
            standard error, the sparsest model wins.
        cv: As everywhere in scikit-learn.
        one_standard_error: Whether to take the sparsest model within one of the lowest error.
        effort: As for `cross_validate`, like `metric`.
        criterion: `"aic"`, `"bic"` or `"ebic"`, in place of the folds. It sets `scores_`.
    """


class BestSubsetClassifierCV(LogisticMixin, _Validated):
    """`BestSubsetRegressorCV` with the logistic loss. With several classes each has its own λ."""
