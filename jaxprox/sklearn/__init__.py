"""scikit-learn estimators. They use its scaling: the loss is a weighted mean, not a sum."""

from jaxprox.sklearn.general import ProximalEstimator, ProximalEstimatorCV
from jaxprox.sklearn.subset import (
    BestSubsetClassifier,
    BestSubsetClassifierCV,
    BestSubsetRegressor,
    BestSubsetRegressorCV,
)

__all__ = [
    "BestSubsetClassifier",
    "BestSubsetClassifierCV",
    "BestSubsetRegressor",
    "BestSubsetRegressorCV",
    "ProximalEstimator",
    "ProximalEstimatorCV",
]
