"""Estimators on tables with categories and gaps, against dummies and imputation made by hand."""

import functools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from problems import close, sampled
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import jaxprox as jp
from jaxprox.sklearn import (
    BestSubsetClassifier,
    BestSubsetClassifierCV,
    BestSubsetRegressor,
    BestSubsetRegressorCV,
    ProximalEstimator,
    ProximalEstimatorCV,
)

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


@pytest.mark.slow
def test_cox_takes_strata_and_entry_and_scores_within_risk_sets():
    A, site, event = rng.normal(size=(N, 2)), np.arange(N) % 3, rng.random(N) < 0.7
    time = np.ceil(9 * rng.exponential(size=N) / np.exp(A[:, 0] + site))
    entry, y = np.floor(time * rng.random(N)), np.c_[time, event]
    design = {"strata": site, "entry": entry}
    model = ProximalEstimator(jp.Cox, jp.L1(0.01)).fit(A, y, **design)
    close(model.coef_, jp.minimize(jp.Cox(A, time, event, **design), jp.L1(0.01 * N)).x, 1e-6)
    held = ProximalEstimator(functools.partial(jp.Cox, **design), jp.L1(0.01))
    close(held.fit(A, y).coef_, model.coef_)
    risk, t = A @ model.coef_, time[:, None]
    at_risk = (site == site[:, None]) & (entry < t) & ((time > t) | (time == t) & ~event)
    expected = (risk[:, None] > risk)[at_risk & event[:, None]].mean()
    close(model.score(A, y, **design), expected)
    loss = jp.Cox(A, time, event, **design)
    cv = jp.cross_validate(loss, jp.L1(), [0.01 * N], validation=loss, metric="concordance")
    close(1 - cv.errors[0], expected)
    with pytest.raises(TypeError, match="go with loss=Cox"):
        ProximalEstimator().fit(A, time, strata=site)


QUICK = {"cv": [(np.arange(60), np.arange(60, N))], "effort": None}
ESTIMATORS = [
    ProximalEstimator(),
    ProximalEstimatorCV(alphas=[0.1, 0.01], cv=QUICK["cv"]),
    BestSubsetRegressor(max_nonzero=2, effort=0),
    BestSubsetRegressorCV(l2=[0.0, 0.01], **QUICK),
    BestSubsetClassifier(max_nonzero=2, effort=0, l2=0.01),
    BestSubsetClassifierCV(sizes=[1, 2], l2=0.01, **QUICK),
]


@pytest.mark.parametrize(
    "estimator", sampled(ESTIMATORS, "ProximalEstimator", name=lambda one: type(one).__name__)
)
def test_weights_are_repeated_rows_under_every_encoding(estimator):
    counts, target = np.arange(N) % 3, y > y.median() if is_classifier(estimator) else y
    rows = np.repeat(np.arange(N), counts)
    for missing in ("indicator", "mean", "median"):
        weighted = clone(estimator).set_params(categorical="auto", missing=missing)
        repeated = clone(weighted)
        if hasattr(repeated, "cv"):
            repeated.cv = [(np.flatnonzero(rows < 60), np.flatnonzero(rows >= 60))]
        weighted.fit(X, target, counts), repeated.fit(X.iloc[rows], target.iloc[rows])
        close(weighted.coef_, repeated.coef_, 1e-5)
        assert weighted.support_[2] and weighted.score(X, target) > 0.7


def fitted_to(table, **options):
    options = {"categorical": "auto", "missing": "indicator"} | options
    return ProximalEstimator(**options).fit(table, y)


@pytest.mark.parametrize(
    ("levels", "then", "now"),
    [
        ([True, False], bool, int),
        ([1, 0], float, bool),
        ([0.1, 1 / 3, 2], np.float64, np.float32),
        ([0.1, 1 / 3, 2], np.float32, np.float64),
        ([2**30 + 1, 2**31 + 1], int, np.float32),
        ([1, 2, 3], "category", str),
    ],
)
def test_levels_match_by_value(levels, then, now):
    codes = np.resize(np.array(levels), N)
    table = pd.DataFrame({"f": codes}).astype(then)
    model = ProximalEstimator(categorical=["f"]).fit(table, np.arange(N) % len(levels))
    close(model.predict(pd.DataFrame({"f": codes}).astype(now)), model.predict(table))
    assert np.ptp(model.predict(table)) > 0.5


def test_long_codes_survive_a_gap_and_are_never_guessed():
    table = X.assign(city=pd.Categorical(2**60 + X.city.factorize()[0]))
    before = (model := fitted_to(table)).predict(table)
    with pytest.raises(ValueError, match="'city' has the float"):
        model.predict(table.astype({"city": float}))
    table.loc[0, "city"] = None
    close(model.predict(table)[1:], before[1:])
    with pytest.warns(UserWarning, match="'city' held strings"):
        fitted_to(X).predict(X.assign(city=1))


def test_every_kind_of_table_gives_one_model():
    table = X.astype({"size": str})
    expected = fitted_to(table).predict(table)
    polars = pl.DataFrame({name: list(table[name]) for name in table}).fill_nan(None)
    for other in (polars, table.convert_dtypes().to_numpy(), table.to_numpy().tolist()):
        close(fitted_to(other).predict(other), expected)
    with sklearn.config_context(transform_output="pandas"):
        close(fitted_to(table).predict(table), expected)
    close(jp.LeastSquares(polars.select("noise"), y).A, X[["noise"]])
    with pytest.raises(ValueError, match="column 'age'"):
        jp.LeastSquares(polars.select("age"), y)


def test_dates_and_identifiers_are_refused_by_name():
    days = pd.date_range("2020-01-01", periods=N)
    for table in (X.assign(day=days), X.assign(day=days.date), pl.DataFrame({"day": days.values})):
        with pytest.raises(ValueError, match="'day' holds dates"):
            fitted_to(table)
    many = pd.DataFrame({"id": np.arange(40_000).astype(str)})
    with pytest.raises(ValueError, match="'id' has 40,000 levels"):
        ProximalEstimator(categorical="auto").fit(many, np.arange(40_000.0))


def test_a_fit_that_fails_leaves_the_last_model():
    before = (model := fitted_to(X)).predict(X)
    with pytest.raises(ValueError, match="tol"):
        model.set_params(tol=-1).fit(X[["city"]], y)
    close(model.predict(X), before)


def test_selectors_choose_among_the_original_columns():
    model = ProximalEstimator(penalty=jp.L1(0.1), categorical="auto", missing="indicator")
    selector = SelectFromModel(model, threshold=0.01).fit(X, y)
    assert selector.get_feature_names_out().tolist() == ["age", "city"]
    assert len(selector.estimator_.coef_) == len(selector.estimator_.get_feature_names_out()) == 8
