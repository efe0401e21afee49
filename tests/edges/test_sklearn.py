import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from problems import close, regression
from raw_tables import Raw
from sklearn import linear_model
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64
from jaxprox.sklearn import (
    BestSubsetClassifier,
    BestSubsetClassifierCV,
    BestSubsetRegressor,
    BestSubsetRegressorCV,
    ProximalEstimator,
    ProximalEstimatorCV,
)

X, y = regression(n=80, p=12, noise=0.3)
TRUE = abs(np.linalg.lstsq(X, y)[0]) > 0.5
QUICK = {"alphas": [0.02], "cv": 2, "effort": None}


@pytest.mark.parametrize(
    "estimator",
    [
        BestSubsetRegressor(effort=0),
        BestSubsetClassifier(0.05, effort=0),
        BestSubsetRegressorCV(l2=0.0, **QUICK),
        BestSubsetClassifierCV(l2=0.01, **QUICK),
        ProximalEstimator(),
        ProximalEstimatorCV(alphas=[0.01], cv=2),
        ProximalEstimator(categorical="auto", missing="mean"),
        BestSubsetClassifier(0.05, effort=0, categorical="auto", missing="indicator"),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    failed = {one["check_name"]: one["exception"] for one in results if one["status"] == "failed"}
    assert len(results) > 40 and not failed


def test_a_timestamp_in_float32_with_names():
    frame = pd.DataFrame(X, columns=list("abcdefghijkl")).assign(time=1.7e9 + np.arange(80.0) % 7)
    target = y + 2 * (frame["time"] - 1.7e9)
    with enable_x64(False):
        model = BestSubsetRegressor(max_nonzero=4, effort=0).fit(frame, target)
        assert not jax.config.jax_enable_x64
    used = [*frame.columns[:12][TRUE], "time"]
    assert list(model.feature_names_in_[model.support_]) == used
    peer = linear_model.LinearRegression().fit(frame[used], target)
    close(model.coef_[model.support_], peer.coef_, 1e-6)
    close(pickle.loads(pickle.dumps(model)).predict(frame), peer.predict(frame[used]), 1e-4)


def test_standardisation_happens_inside_each_fold():
    skewed = X * np.where(np.arange(80) < 40, 1, 5)[:, None] + 3
    model = BestSubsetRegressorCV([0.0], l2=0.1, cv=KFold(2), effort=None).fit(skewed, y)
    peer = make_pipeline(StandardScaler(), linear_model.Ridge(2 * 0.1 * 40))
    errors = -cross_val_score(peer, skewed, y, cv=KFold(2), scoring="neg_mean_squared_error")
    close(2 * model.fold_errors_[:, 0], errors)


@pytest.mark.slow
def test_in_scikit_learns_meta_estimators():
    search = GridSearchCV(BestSubsetRegressor(effort=0), {"max_nonzero": [1, 2, 3]}, cv=2).fit(X, y)
    assert search.best_params_ == {"max_nonzero": 3}
    chooser = BestSubsetRegressorCV(cv=3, effort=0, one_standard_error=True)
    pipeline = make_pipeline(SelectFromModel(chooser, threshold=1e-9), linear_model.Ridge()).fit(
        X, y
    )
    assert np.array_equal(pipeline[0].get_support(), TRUE)


def test_the_general_estimator_agrees_with_scikit_learn():
    weights, counts = np.arange(80) % 3, np.round(np.exp(y / 4))
    exact = {"tol": 1e-12, "max_iter": 10_000}
    newton = exact | {"solver": "newton-cholesky"}
    ridge = jp.CustomPenalty(lambda w: 0.05 * w @ w, lambda w, a: w / (1 + 0.1 * a), convex=True)
    for ours, peer, target in [
        (ProximalEstimator(penalty=jp.L1(0.1)), linear_model.Lasso(0.1, **exact), y + 7),
        (
            ProximalEstimator(jp.Poisson, ridge),
            linear_model.PoissonRegressor(alpha=0.1, **newton),
            counts,
        ),
        (
            ProximalEstimator(
                jp.Logistic, jp.ElasticNet(1 / weights.sum(), 0), jp.CoordinateDescent()
            ),
            linear_model.LogisticRegression(**newton),
            np.where(y > 1, "yes", "no"),
        ),
    ]:
        ours.fit(X + 2, target, weights), peer.fit(X + 2, target, weights)
        close(ours.coef_, peer.coef_, 1e-6)
        method = "predict_proba" if hasattr(peer, "classes_") else "predict"
        close(getattr(ours, method)(X + 2), getattr(peer, method)(X + 2), 1e-5)


@pytest.mark.slow
def test_a_large_sparse_table():
    table = scipy.sparse.random_array(
        (1500, 900), density=0.01, rng=np.random.default_rng(0)
    ).tocsr()
    model = BestSubsetRegressor(max_nonzero=2, effort=0).fit(
        table, 5 + table @ (np.arange(900) < 2)
    )
    close(np.append(model.coef_[:3], model.intercept_), [1, 1, 0, 5])


@pytest.mark.parametrize("bad", [np.nan, "text"])
def test_a_bad_column_is_named(bad):
    with pytest.raises(ValueError, match="column 'price'"):
        BestSubsetRegressor().fit(pd.DataFrame({"size": [1, 2], "price": [1.5, bad]}), [1, 2])


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_raw_columns_give_the_predictions_of_scikit_learn(form, standardize, monkeypatch):
    monkeypatch.setattr("jaxprox.sklearn.table._DENSE_ENTRIES", 0)
    for seed in range(4):
        raw = Raw.draw(jp.LeastSquares, seed)
        table = raw.A[:, :-1]
        steps = [StandardScaler(with_std=standardize), linear_model.Lasso(0.01, tol=0)]
        with warnings.catch_warnings(action="ignore"):  # it runs to its limit
            peer = make_pipeline(*steps).fit(table, raw.y)
        ours = ProximalEstimator(standardize=standardize).fit(form(table), raw.y)
        close(ours.predict(table), peer.predict(table), 1e-5)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    "penalty",
    [
        jp.Simplex(),
        jp.Box(0.05, 0.3),
        jp.L0(1e-9, l2=1e-6, min_nonzero=4, lower=0.05, upper=0.3),
        pytest.param(jp.GroupL0(0, [0, 0, 1, 1], within=jp.Ball(0.1)), marks=pytest.mark.slow),
    ],
)
def test_constraints_hold_for_coef(penalty, standardize):
    table = np.c_[X[:, :3] * [0.1, 1, 7], np.full(80, 0.002)]
    target = table @ [0.5, 0.2, 0.1, 0.2]
    coef = ProximalEstimator(penalty=penalty, standardize=standardize).fit(table, target).coef_
    assert np.isfinite(penalty(coef))
    if isinstance(penalty, jp.Simplex):
        close(coef, [0.5, 0.2, 0.1, 0.2], 1e-6)


def test_a_named_solver_names_the_column_that_held_it_up():
    frame = pd.DataFrame({"age": X[:, 0], "gdp": 1e12 * X[:, 1], "rate": X[:, 2]})
    with pytest.warns(jp.ConvergenceWarning, match="column 'gdp'"):
        ProximalEstimator(solver=jp.FISTA(), max_steps=100).fit(frame, y)


def test_the_validated_estimator_agrees_with_lasso_cv():
    groups = np.arange(80) // 8
    splits = list(GroupKFold(3).split(X, y, groups))
    peer = linear_model.LassoCV(cv=splits, tol=1e-12).fit(X + 2, y)
    ours = ProximalEstimatorCV(cv=GroupKFold(3)).fit(X + 2, y, groups=groups)
    close(ours.alphas_, peer.alphas_)
    close(2 * ours.fold_errors_, peer.mse_path_.T, 1e-6)
    close(ours.predict(X), peer.predict(X), 1e-6)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(ProximalEstimatorCV(cv=GroupKFold(3))).fit(X + 2, y, groups=groups)
    assert routed[0].alpha_ == ours.alpha_


def test_nested_parameters_a_warm_start_and_an_offset():
    model = ProximalEstimator(penalty=jp.L1(5.0), warm_start=True)
    search = GridSearchCV(model, {"penalty__lam": [0.25, 1.0]}, cv=2).fit(X, y)
    assert "L1(lam=0.25)" in repr(search.best_estimator_) and model.penalty.lam == 5
    first = model.set_params(penalty__lam=0.1, solver=jp.NPG()).fit(X, y).n_iter_
    assert model.fit(X, y).n_iter_ <= 2 < first
    with pytest.raises(ValueError, match="lam must be non-negative"):
        model.set_params(penalty__lam=-1)

    exposure, counts = 1 + np.arange(80) % 4, np.round(np.exp(y / 4))
    rates = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    rates.fit(X, counts / exposure, exposure)
    ours = ProximalEstimator(jp.Poisson, jp.L1(0)).fit(X, counts, offset=np.log(exposure))
    close(ours.predict(X, offset=np.log(exposure)), exposure * rates.predict(X), 1e-6)


@pytest.mark.slow
def test_several_responses_share_a_support():
    Y = np.c_[y, 3 - X @ TRUE]
    peer = linear_model.MultiTaskLasso(0.2, tol=1e-13).fit(X + 1, Y)
    ours = ProximalEstimator(penalty=jp.GroupL1(0.2, np.arange(12))).fit(X + 1, Y)
    close(ours.predict(X), peer.predict(X), 1e-6)
    best = BestSubsetRegressor(max_nonzero=3, l2=0.1, standardize=False, effort=0).fit(X, Y)
    close(best.coef_[:, TRUE], linear_model.Ridge(16).fit(X[:, TRUE], Y).coef_, 1e-6)


@pytest.mark.slow
def test_softmax_cox_and_rare_classes():
    labels = np.array(["ash", "elm", "oak"])[np.argmax(X[:, :3], axis=1)]
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, labels)
    ours = ProximalEstimator(jp.Multinomial, jp.ElasticNet(1 / 80, 0)).fit(X, labels)
    close(ours.predict_proba(X), peer.predict_proba(X), 1e-6)
    quick = {"sizes": [1, 3], "effort": None, "l2": 0.01}
    for form in ("ovr", "multinomial"):
        chooser = BestSubsetClassifierCV(cv=KFold(2).split(X), multi_class=form, **quick)
        assert np.flatnonzero(chooser.fit(X, labels).support_).tolist() == [0, 1, 2]
    labels[7] = "yew"
    with pytest.raises(ValueError, match="class 'yew'"):
        BestSubsetClassifierCV(cv=KFold(2)).fit(X, labels)
    lives = np.c_[np.exp(-y), np.arange(80) % 4 > 0]
    survival = ProximalEstimatorCV(jp.Cox, alphas=5, ratio=0.05, cv=2, metric="concordance")
    assert survival.fit(X, lives).score(X, lives) > 0.9


@pytest.mark.slow
def test_the_default_choice_a_criterion_and_a_proof():
    for model in (
        BestSubsetRegressorCV(certify=True),
        BestSubsetRegressor(criterion="bic", certify=True),
    ):
        assert np.array_equal(model.fit(X, y).support_, TRUE) and model.gap_ <= 1e-4
    weak = X.sum(axis=1) / 12 + 2 * np.random.default_rng(0).normal(size=80)
    assert BestSubsetRegressorCV().fit(X, weak).l2_ > 0
