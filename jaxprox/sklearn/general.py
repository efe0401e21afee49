"""Estimators for any loss, penalty and solver."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags
from sklearn.utils.metaestimators import available_if

from jaxprox.core.component import Component, behaves_as, fields_of, with_fields
from jaxprox.core.trees import replace
from jaxprox.engine.minimize import minimize
from jaxprox.engine.report import warn_unless_converged
from jaxprox.losses.cox import Cox
from jaxprox.losses.glm import Logistic, LogLink
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.multinomial import Multinomial
from jaxprox.penalties.sparsity.grouped import GroupL0, GroupL1
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.sparsity.separable import L1
from jaxprox.sklearn.base import Data, LinearEstimator, LogisticMixin
from jaxprox.sklearn.choosing import Choice, ValidatedEstimator
from jaxprox.sklearn.posed import Formulation
from jaxprox.sklearn.survival import concordance_index, cox_maker, survival_table
from jaxprox.solvers.auto import Auto
from jaxprox.solvers.newton.solver import CAPACITY, ActiveSetNewton, is_for_newton
from jaxprox.subsets.flat_problem import Counting
from jaxprox.validation.cross_validate import cross_validate


def _by_feature(penalty: Any, data: Data) -> Any:
    """`L1` or `L0` as its group form, if some feature has become several columns."""
    if data.groups is None or not behaves_as(penalty, L1, L0):
        return penalty
    if isinstance(penalty, L1):
        sizes = np.bincount(data.groups) ** 0.5
        weights = sizes if penalty.weights is None else sizes * penalty.weights
        return GroupL1(penalty.lam, data.groups, weights=weights)
    if np.any(penalty.l1) or penalty.lower is not None or penalty.upper is not None:
        raise ValueError("With a factor or an indicator, L0 takes no l1 and no bounds.")
    counts = penalty.min_nonzero or 0, penalty.max_nonzero
    return GroupL0(penalty.lam, data.groups, *counts, weights=penalty.weights, l2=penalty.l2)


class _General(LinearEstimator):
    def _is(self, *kinds: type) -> bool:
        kind = getattr(self.loss, "func", self.loss or LeastSquares)
        return isinstance(kind, type) and issubclass(kind, kinds)

    def _classifies(self) -> bool:
        return self._is(Logistic, Multinomial)

    def _is_softmax(self) -> bool:
        return self._is(Multinomial)

    def _response(self, y: Any, **design: Any) -> Any:
        """`design` is `strata` and `entry`. A `functools.partial` of `Cox` may hold them too."""
        if not self._is(Cox):
            if any(value is not None for value in design.values()):
                raise TypeError("strata and entry go with loss=Cox.")
            return y
        held = getattr(self.loss, "keywords", {})
        given = {name: held.get(name) if value is None else value for name, value in design.items()}
        return survival_table(y, **given)

    def _penalty(self) -> Any:
        return L1(0.01) if self.penalty is None else self.penalty

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, the fields of the penalty and the solver too, as in `penalty__lam`."""
        found = super().get_params(deep)
        for name in ("penalty", "solver") if deep else ():
            if isinstance(found[name], Component):
                found |= {
                    f"{name}__{field}": value for field, value in fields_of(found[name]).items()
                }
        return found

    def set_params(self, **params: Any) -> Self:
        """A penalty or a solver is frozen, so setting one of its fields replaces it by a copy."""
        nested = {k: params.pop(k) for k in list(params) if k.startswith(("penalty__", "solver__"))}
        super().set_params(**params)
        for name in ("penalty", "solver"):
            own = {k.partition("__")[2]: v for k, v in nested.items() if k.startswith(name)}
            if own:
                part = self._penalty() if name == "penalty" else self.solver
                setattr(self, name, with_fields(part, own))
        return self

    def _formulate(self, data: Data) -> Formulation:
        make, intercept = self.loss or LeastSquares, self.fit_intercept
        if self._is(Cox):
            make, intercept = cox_maker(self.loss, data.y), False
            offset = None if data.offset is None else data.offset[:, 0]
            data = data._replace(y=data.y[:, 1], offset=offset)
        penalty = _by_feature(self._penalty(), data)
        return Formulation.of(data, make, penalty, intercept, self.standardize, self.solver is None)

    decision_function = available_if(_classifies)(LogisticMixin.decision_function)
    predict_proba = available_if(_classifies)(LogisticMixin.predict_proba)

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The class, the mean, or for `Cox` the relative hazard."""
        if self._classifies():
            return LogisticMixin.predict(self, X, offset=offset)
        scores = self._linear(X, offset)
        return np.exp(scores) if self._is(LogLink, Cox) else scores

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, strata: Any = None, entry: Any = None
    ) -> float:
        """Accuracy for a classifier, concordance within the risk sets for `Cox`, or else `R²`."""
        y = self._response(y, strata=strata, entry=entry)
        if self._is(Cox):
            return concordance_index(y, self._linear(X, None), sample_weight)
        metric = accuracy_score if self._classifies() else r2_score
        return metric(y, self.predict(X), sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required, tags.target_tags.positive_only = True, self._is(LogLink)
        tags.target_tags.multi_output = not self._classifies()
        if self._classifies():
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags


class ProximalEstimator(_General):
    """Minimises the mean of any of our losses on `X·coef_ + intercept_`, plus any penalty.

    Args:
        loss: A loss on data, by default `LeastSquares`, or a like function of `(A, y, weights)`.
            With `Logistic` or `Multinomial` this is a classifier. For `Cox`, `y` has the columns
            time and event. Otherwise several columns are several responses.
        penalty: On the coefficients alone, which have a row for each feature. The default is
            `L1(0.01)`.
        solver: As for `minimize`, like `tol` and `max_steps`. The default is `ActiveSetNewton` on a
            narrow dense table, if the penalty is convex and suits it.
        fit_intercept: Whether to fit an unpenalised intercept.
        standardize: Whether the penalty applies to standardised features. `coef_` is always on the
            original scale, and so are sets and bounds.
        warm_start: Whether `fit` starts from the last one's coefficients.
        categorical: As for `BestSubsetRegressor`, like `missing`. A feature that becomes several
            columns is one group under `L0` or `L1`. Other penalties take each column alone.
    """

    def __init__(
        self,
        loss: Callable[..., Any] | None = None,
        penalty: Any = None,
        solver: Any = None,
        *,
        fit_intercept: bool = True,
        standardize: bool = False,
        tol: float | None = None,
        max_steps: int = 20_000,
        warm_start: bool = False,
        categorical: Any = None,
        missing: str | None = None,
    ) -> None:
        self.categorical, self.missing = categorical, missing
        self.loss, self.penalty, self.solver = loss, penalty, solver
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.tol, self.max_steps, self.warm_start = tol, max_steps, warm_start

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Self:
        """Fit. `offset` adds to `X·coef_`, and `strata` and `entry` are those of `Cox`."""
        y = self._response(y, strata=strata, entry=entry)
        return self._fit(X, y, sample_weight, offset, None)

    def _fit_one(self, data: Data) -> dict[str, Any]:
        posed = self._formulate(data)
        loss, penalty, x = posed.loss, posed.penalty, posed.x0
        options: dict[str, Any] = {"tol": self.tol, "max_steps": self.max_steps, "warn": False}
        narrow = isinstance(loss.A, jax.Array) and penalty.convex and x.size <= CAPACITY
        newton = self.solver is None and narrow and is_for_newton(loss, penalty, x)
        solution = minimize(
            loss, penalty, x, ActiveSetNewton() if newton else self.solver, **options
        )
        if newton and int(solution.status) and solution.steps < self.max_steps:
            solution = minimize(loss, penalty, solution.x, **options)
        names = (
            self._encoding.encoded_names
            if self._encoding
            else getattr(self, "feature_names_in_", None)
        )
        warn_unless_converged(solution, loss, isinstance(self.solver, Auto | None), names)
        return posed.fitted(solution.x) | {"n_iter_": int(solution.steps)}


class ProximalEstimatorCV(ValidatedEstimator, _General):
    """`ProximalEstimator`, with the penalty's `lam` chosen as by `LassoCV` or `cv.glmnet`.

    It sets `alpha_`, `alphas_` and `fold_errors_`, and for a second grid or `relax` an attribute of
    that name, such as `l1_ratio_`.

    Args:
        alphas: The grid, or the length of one that follows the data down to `ratio` of its top.
        second: As for `cross_validate`, like `metric` and `relax`.
        cv: As everywhere in scikit-learn.
        criterion: `"aic"`, `"bic"` or `"ebic"`, in place of the folds. It sets `scores_`.
        one_standard_error: Whether to take the sparsest model within one of the lowest error.
    """

    def __init__(
        self,
        loss: Callable[..., Any] | None = None,
        penalty: Any = None,
        solver: Any = None,
        *,
        alphas: Any = 100,
        ratio: float = 1e-3,
        second: Any = None,
        cv: Any = 5,
        criterion: str | None = None,
        metric: Any = None,
        relax: bool = False,
        one_standard_error: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        tol: float | None = None,
        max_steps: int = 20_000,
        categorical: Any = None,
        missing: str | None = None,
    ) -> None:
        """Store the arguments unchanged, as scikit-learn requires. `fit` checks them."""
        self.categorical, self.missing = categorical, missing
        self.loss, self.penalty, self.solver = loss, penalty, solver
        self.alphas, self.ratio, self.second = alphas, ratio, second
        self.cv, self.criterion, self.metric, self.relax = cv, criterion, metric, relax
        self.one_standard_error = one_standard_error
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.tol, self.max_steps = tol, max_steps

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Self:
        """Choose and fit. `groups` goes to the splitter; the rest are as in `ProximalEstimator`."""
        y = self._response(y, strata=strata, entry=entry)
        return self._fit(X, y, sample_weight, offset, groups)

    def _penalty(self) -> Any:
        penalty = super()._penalty()
        if not hasattr(penalty, "lam"):
            raise TypeError(f"{type(penalty).__name__} has no parameter lam to choose.")
        return penalty

    def _formulate(self, data: Data) -> Formulation:
        posed = super()._formulate(data)
        return posed._replace(penalty=replace(posed.penalty, lam=np.ones(())))

    def _fit_one(self, data: Data) -> dict[str, Any]:
        """The fitted attributes for one response, with `alpha` chosen by folds or a `criterion`."""
        posed, own = self._formulate(data), self.alphas is None or np.ndim(self.alphas) == 0
        alphas = None if own else self.alphas
        problem = posed.loss, posed.penalty, alphas
        options: dict[str, Any] = {
            "tol": self.tol,
            "max_steps": self.max_steps,
        }
        options |= {"x0": posed.x0, "solver": self.solver}
        options |= {"num": self.alphas or 100} if own else {}
        options |= {"ratio": self.ratio} if own and not isinstance(posed.penalty, Counting) else {}
        validating: dict[str, Any] = {
            "second": self.second,
            "metric": self.metric,
            "relax": self.relax,
        }
        if self.criterion is None:
            result = cross_validate(
                posed.loss, posed.penalty, alphas, **validating, **options, folds=posed.folds(data)
            )
            choice = Choice.by_folds(result, self.one_standard_error)
        elif any(validating.values()):
            raise ValueError("second, metric and relax need folds, so leave out criterion.")
        else:
            choice = Choice.by_criterion(data, self.criterion, *problem, **options)
        steps = int(np.asarray(choice.path.steps).sum())
        return posed.fitted(choice.x) | choice.fitted() | {"n_iter_": max(steps, 1)}
