"""An estimator for any loss, penalty and solver."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags
from sklearn.utils.metaestimators import available_if

from jaxprox._component import enforce, parameters
from jaxprox._trees import replace
from jaxprox.engine.minimize import minimize
from jaxprox.engine.report import reported
from jaxprox.losses.columns import Joined
from jaxprox.losses.glm import Logistic, Poisson
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.matrices import as_linear_map
from jaxprox.penalties.bounds import bounds_in_units, bounds_of
from jaxprox.penalties.grouped import GroupL0
from jaxprox.penalties.l0 import L0
from jaxprox.penalties.per_leaf import as_penalty
from jaxprox.penalties.separable import L1, Weighted
from jaxprox.sklearn.base import LinearEstimator, LogisticMixin
from jaxprox.sklearn.table import Table


def _with_free_intercept(penalty: Any, p: int, width: int) -> Any:
    """A coordinate-wise penalty on `p` features, extended to the `width` columns of a table."""
    flat = penalty.on(jnp.zeros(p))
    flat = flat if flat.weights is not None else replace(flat, weights=jnp.ones(()))
    ends = {"weights": 0, "lower": -np.inf, "upper": np.inf}
    fields = {}
    for name, spec, value in parameters(flat):
        if spec.per == "coordinate" and (value.ndim or name in ends):
            fields[name] = np.pad(np.broadcast_to(value, p), (0, width - p), mode="edge")
            fields[name][-1] = ends.get(name, fields[name][-1])
    return replace(flat, **fields)


class ProximalEstimator(LinearEstimator):
    """Minimises the mean of any of our losses on `X·coef_ + intercept_`, plus any penalty.

    Args:
        loss: `LeastSquares` (the default), `Huber`, `Poisson` or `Logistic`, or a function like
            them of `(A, y, weights)`. With `Logistic` this is a classifier, and with `Poisson` it
            predicts the mean.
        penalty: On the coefficients alone. The default is `L1(0.01)`.
        solver: As for `minimize`, like `tol` and `max_steps`.
        fit_intercept: Whether to fit an unpenalised intercept.
        standardize: Whether the penalty applies to standardised features. `coef_` is always on the
            original scale, and so are sets and bounds.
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
    ) -> None:
        self.loss, self.penalty, self.solver = loss, penalty, solver
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.tol, self.max_steps = tol, max_steps

    def _is(self, kind: type) -> bool:
        return getattr(self.loss, "func", self.loss) is kind

    def _classifies(self) -> bool:
        return self._is(Logistic)

    def _fit_one(self, X: Any, y: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        penalty, p = L1(0.01) if self.penalty is None else self.penalty, X.shape[1]
        enforce(penalty, jnp.zeros(p))
        by_coordinate = isinstance(penalty, L0 | Weighted)
        widen = isinstance(penalty, Weighted) and self.solver is None
        # A set holds for `coef_` itself, and a count is the same on any scale.
        standardize = self.standardize and not (
            as_penalty(penalty).is_set or isinstance(penalty, GroupL0)
        )
        table = Table.of(X, weights, self.fit_intercept, standardize, widen)
        box = bounds_of(penalty.on(jnp.zeros(p)), jnp.zeros(p)) if isinstance(penalty, L0) else None
        if box is not None:
            penalty = replace(penalty, **bounds_in_units(penalty, jnp.asarray(1 / table.scale)))
        shifts = self.fit_intercept and (self.loss is None or self._is(LeastSquares))
        offset = np.average(y, weights=weights) if shifts else 0.0
        if by_coordinate:
            A, x0, penalty = (
                table.matrix,
                None,
                _with_free_intercept(penalty, p, table.matrix.shape[1]),
            )
        else:
            A, x0, penalty = (
                Joined(as_linear_map(table.matrix)),
                (np.zeros(p), 0.0),
                (penalty, None),
            )
        loss = (self.loss or LeastSquares)(A, table.padded(y - offset), table.weights)
        solution = minimize(
            loss, penalty, x0, self.solver, tol=self.tol, max_steps=self.max_steps, warn=False
        )
        reported(solution, loss, True, getattr(self, "feature_names_in_", None))
        coefficients, intercept = table.original(
            solution.x if by_coordinate else np.append(*solution.x)
        )
        if box is not None:  # the way back rounds
            coefficients = np.where(
                coefficients == 0, 0, np.clip(coefficients, *map(np.asarray, box))
            )
        return {
            "coef_": coefficients,
            "intercept_": intercept + offset,
            "n_iter_": int(solution.steps),
        }

    decision_function = available_if(_classifies)(LogisticMixin.decision_function)
    predict_proba = available_if(_classifies)(LogisticMixin.predict_proba)

    def predict(self, X: Any) -> np.ndarray:
        """The class, the Poisson mean, or the linear prediction."""
        if self._classifies():
            return LogisticMixin.predict(self, X)
        return np.exp(self._linear(X)) if self._is(Poisson) else self._linear(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy for a classifier, and otherwise `R²`."""
        metric = accuracy_score if self._classifies() else r2_score
        return metric(y, self.predict(X), sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required, tags.target_tags.positive_only = True, self._is(Poisson)
        if self._classifies():
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags
