"""Estimators on tables with categories and gaps, against dummies and imputation made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from problems import close
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import jaxprox as jp
from jaxprox.sklearn import BestSubsetRegressor, ProximalEstimator, ProximalEstimatorCV

rng, N = np.random.default_rng(0), 90
X = pd.DataFrame({"age": 50 + 9 * rng.normal(size=N), "noise": rng.normal(size=N)})
X["city"] = rng.choice(["Oslo", "Lima", "Pune", "Kobe"], N, p=[0.55, 0.15, 0.15, 0.15])
X["size"] = pd.Categorical(rng.integers(1, 4, N))
y = X.age / 5 + X.city.map({"Oslo": 0, "Lima": 3, "Pune": -2, "Kobe": 4}) + rng.normal(size=N) / 5
X.loc[X.age > 60, "age"] = np.nan


def test_a_factor_and_an_indicator_count_once_and_keep_their_names():
    model = BestSubsetRegressor(max_nonzero=2, categorical="auto", missing="indicator").fit(X, y)
    assert list(X.columns[model.support_]) == ["age", "city"]
    used = model.get_feature_names_out()[model.coef_ != 0]
    assert list(used) == ["age", "age_missing", "city_Kobe", "city_Lima", "city_Pune"]
    by_hand = np.c_[X.age.fillna(0), X.age.isna(), pd.get_dummies(X.city)].astype(float)
    close(model.predict(X), LinearRegression().fit(by_hand, y).predict(by_hand), 1e-6)
    each = [model.predict(X[:1].assign(city=city))[0] for city in X.city]
    close(pickle.loads(pickle.dumps(model)).predict(X[:1].assign(city="Nuuk")), np.mean(each))


def test_each_fold_fills_its_gaps_from_its_own_rows():
    numbers, alphas = X[["age", "noise"]], [0.5, 0.01]
    model = ProximalEstimatorCV(alphas=alphas, cv=3, missing="mean").fit(numbers, y)
    for alpha, errors in zip(alphas, model.fold_errors_.T, strict=True):
        pipeline = make_pipeline(SimpleImputer(), Lasso(alpha, tol=1e-12))
        close(
            2 * errors,
            -cross_val_score(pipeline, numbers, y, cv=3, scoring="neg_mean_squared_error"),
            1e-6,
        )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"categorical": "auto"}, "column 'age'.*missing="),
        ({"missing": "mean"}, "'city' is not numeric"),
        ({"categorical": ["town"], "missing": "mean"}, "list of X's columns"),
        ({"missing": "drop"}, "missing must be"),
    ],
)
def test_what_is_not_asked_for_is_refused_by_name(options, cause):
    with pytest.raises(ValueError, match=cause):
        BestSubsetRegressor(**options).fit(X, y)


def test_cox_takes_records_and_timedeltas():
    A, days, event = rng.normal(size=(N, 2)), rng.integers(1, 400, N), rng.random(N) < 0.7
    model = ProximalEstimator(jp.Cox, jp.L1(0.001))
    expected = model.fit(A, np.c_[days, event]).coef_
    records = np.array(list(zip(event, days, strict=True)), [("dead", bool), ("days", float)])
    for y in (records, pd.DataFrame({"time": pd.to_timedelta(days, "D"), "dead": event})):
        close(model.fit(A, y).coef_, expected)
        assert model.score(A, y) == model.score(A, np.c_[days, event])
