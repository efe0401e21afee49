"""Offsets, the log-link families, `Multinomial` and `Cox`, against scikit-learn and plain loops."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from problems import close, regression
from sklearn import linear_model

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64

A, b = regression(n=60, p=6, noise=1.0)
A[:, 0] = 1
RNG = np.random.default_rng(0)
AMOUNTS, WEIGHTS, X = np.exp(b / 4), np.arange(60) % 3, RNG.normal(size=6) / 3
TIME, EVENT = np.round(3 / AMOUNTS), RNG.uniform(size=60) < 0.7
LABELS = np.array(["c", "a", "b"])[np.argmax(A[:, 1:4] + RNG.normal(size=(60, 3)), axis=1)]


@pytest.mark.parametrize(
    ("make", "power"),
    [(jp.Gamma, 2), (jp.Tweedie, 1.5), (lambda *data: jp.Tweedie(*data, power=1), 1)],
)
def test_log_links_agree_with_scikit_learn(make, power):
    y = AMOUNTS if power == 2 else AMOUNTS.round()
    peer = linear_model.TweedieRegressor(
        power=power, alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-12
    )
    close(jp.minimize(make(A, y, WEIGHTS)).x, peer.fit(A, y, WEIGHTS).coef_)


def test_the_negative_binomial_is_scipys_up_to_a_constant():
    y = AMOUNTS.round()
    loss = jp.NegativeBinomial(A, y, dispersion=0.4)
    ends = [
        -scipy.stats.nbinom.logpmf(y, 2.5, 1 / (1 + 0.4 * np.exp(A @ x))).sum() for x in (X, -X)
    ]
    close(loss(X) - loss(-X), ends[0] - ends[1])


@pytest.mark.parametrize(
    "make",
    [
        lambda A, **given: jp.LeastSquares(A, b, **given),
        lambda A, **given: jp.Huber(A, b, **given),
        lambda A, **given: jp.Logistic(A, b > 0, **given),
        lambda A, **given: jp.Poisson(A, AMOUNTS, **given),
        lambda A, **given: jp.Cox(A, TIME, EVENT, **given),
    ],
)
def test_an_offset_is_a_column_with_coefficient_one(make):
    value, gradient = make(A, weights=WEIGHTS, offset=b / 5).value_and_grad(X)
    expected = make(np.c_[A, b / 5], weights=WEIGHTS).value_and_grad(np.append(X, 1))
    close(value, expected[0])
    close(gradient, expected[1][:-1])


def efron(x, weights):
    z, total = A @ x, 0
    hazard = weights * np.exp(z)
    for time in np.unique(TIME):
        dead = (time == TIME) & EVENT & (weights > 0)
        for k in range(dead.sum()):
            risk = hazard[time <= TIME].sum() - k / dead.sum() * hazard[dead].sum()
            total += weights[dead].mean() * np.log(risk)
        total -= weights[dead] @ z[dead]
    return total


@pytest.mark.parametrize(
    "loss", [jp.Cox(A, TIME, EVENT, WEIGHTS), jp.Multinomial(A, LABELS, WEIGHTS)], ids=type
)
def test_coupled_derivatives_are_those_of_the_value(loss):
    @jax.jit
    def both(z, d):
        slopes, bent = jax.jvp(jax.grad(loss.at_image), (z,), (d,))
        return (slopes, bent), (loss.slopes(z), loss.bend(z)(d))

    close(*both(*RNG.normal(size=(2, *loss.target.shape))))


def test_cox_with_ties_and_weights():
    loss = jp.Cox(A + 1e6, TIME, EVENT, WEIGHTS)
    close(loss(X), efron(X, WEIGHTS))
    peer = scipy.optimize.minimize(lambda x: efron(x, WEIGHTS) + x @ x, 0 * X, tol=1e-9)
    close(jp.path(loss, jp.ElasticNet(1, 0), [2.0]).x[0], peer.x, 1e-5)


def test_multinomial_agrees_with_scikit_learn():
    peer = linear_model.LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    ridge = jp.minimize(jp.Multinomial(A, LABELS, WEIGHTS), jp.ElasticNet(1, 0))
    close(ridge.x, peer.fit(A, LABELS, WEIGHTS).coef_.T, 1e-6)


@pytest.mark.slow
def test_a_feature_is_chosen_for_all_classes_at_once():
    loss, free = jp.Multinomial(A, LABELS), np.arange(6) > 0
    best = jp.best_subset(loss, jp.GroupL0(0, np.arange(6), max_groups=3, weights=free), effort=0)
    assert np.asarray(best.x).all(axis=1).tolist() == [True] * 4 + [False] * 2
    for penalty in (jp.GroupL1(1, np.arange(6), weights=free), jp.L1(weights=free)):
        path = jp.path(loss, penalty, num=10)
        assert path.x.shape == (10, 6, 3) and path.steps.max() < 30
        close(path.value, jp.path(loss, penalty, path.lams, mode="batch").value)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jp.Cox(A, -TIME, EVENT), "time must be non-negative"),
        (lambda: jp.Cox(A, TIME, 0 * TIME), "no events"),
        (lambda: jp.Cox(A, TIME, TIME), "event must be 0"),
        (lambda: jp.Multinomial(A, 0 * TIME), "only one class"),
        (lambda: jp.Multinomial(A, b), "fractions"),
        (lambda: jp.Multinomial(A, WEIGHTS, classes=2), "one of the classes"),
        (lambda: jp.Gamma(A, WEIGHTS), "must be positive"),
        (lambda: jp.Tweedie(A, WEIGHTS, power=2), "must be positive"),
        (lambda: jp.NegativeBinomial(A, b), "non-negative"),
        (lambda: jp.Poisson(A, AMOUNTS, offset=X), "offset has shape"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("given", [("strata",), ("entry",), ("strata", "entry")])
@pytest.mark.slow
def test_cox_with_strata_and_late_entry_against_statsmodels(given):
    from statsmodels.duration.hazard_regression import PHReg

    rng = np.random.default_rng(0)
    X, site, entry = (
        rng.normal(size=(120, 3)),
        rng.integers(0, 4, 120),
        rng.integers(0, 8, 120) + 0.5,
    )
    time, event = (
        np.ceil(entry + 5 * rng.exponential(np.exp(site / 2 - X[:, 0]))),
        rng.random(120) < 0.8,
    )
    own = {name: {"strata": site, "entry": entry}[name] for name in given}
    model = PHReg(time, X, event, ties="efron", **own)
    own |= {"entry": (24 * entry).astype("timedelta64[h]")} if "entry" in own else {}
    loss, x = jp.Cox(X, time.astype("timedelta64[D]"), event, **own), np.array([0.5, -1, 0.2])
    close(loss(x), -model.loglike(x))
    close(jax.hessian(loss)(x), -model.hessian(x))
    close(jp.minimize(loss).x, model.fit().params, 1e-6)


def test_a_weight_for_each_entry_is_a_fit_for_each_column():
    rng = np.random.default_rng(0)
    A, B, W = rng.normal(size=(40, 4)), rng.normal(size=(40, 3)), 1.0 * rng.integers(0, 3, (40, 3))
    expected = [
        np.linalg.lstsq(A * w[:, None] ** 0.5, b * w**0.5)[0] for b, w in zip(B.T, W.T, strict=True)
    ]
    loss = jp.LeastSquares(A, B, W)
    close(jp.multistart(loss, None, np.zeros((2, 4, 3))).x[1].T, expected)
    close(jp.path(loss, jp.L1(), [1.0, 0.0]).x[1].T, expected)
    with pytest.raises(ValueError, match="one weight for each row"):
        jp.cross_validate(loss, jp.L1())


def test_a_trend_that_every_row_at_risk_shares_changes_nothing_in_float32():
    rng = np.random.default_rng(0)
    own, start = rng.normal(size=400), np.arange(400.0) % 10
    wait = rng.exponential(size=400) / np.exp(own)
    with enable_x64(False):
        flat, rising = (
            jp.Cox((own + trend * start)[:, None], start + wait.clip(max=1), wait < 1, entry=start)
            for trend in (0, 4)
        )
        for found, expected in zip(
            *(f.value_and_grad(np.ones(1, "f")) for f in (rising, flat)), strict=True
        ):
            close(found, expected, 0.01)
