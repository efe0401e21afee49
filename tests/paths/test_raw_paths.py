"""Paths, folds and the subset search on raw tables, and the ends of a path."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from problems import close, regression
from raw_tables import N, P, Raw

import jaxprox as jp

pytestmark = pytest.mark.slow

FREE = np.append(np.ones(P), 0)
slow = pytest.mark.slow


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
@pytest.mark.parametrize(
    "kind", [jp.LeastSquares, jp.Logistic, pytest.param(jp.Poisson, marks=slow)]
)
def test_a_path_is_right_from_its_first_point(kind, dtype):
    for seed in range(5):
        raw = Raw.draw(kind, seed, dtype)
        path = jp.path(raw.loss, raw.l1(), num=4)
        assert not path.x[0, :P].any() and path.x[1, :P].any()
        close(path.lams[0] / np.max(abs((raw.y - raw.y.mean()) @ raw.Z)), 1, 1e-4)
        for x, lam in zip(path.x, path.lams.tolist(), strict=True):
            raw.assert_optimal(x, lam)


@pytest.mark.parametrize("mode", ["decreasing", "increasing", "batch"])
@pytest.mark.parametrize(
    "make", [jp.ElasticNet, jp.MCP, lambda weights: jp.GroupL1(1, range(6), weights=weights)]
)
@slow
def test_the_first_point_is_zero_in_every_mode(make, mode):
    for seed in range(4):
        raw = Raw.draw(jp.Logistic, seed, scales=(0, 1), shifts=2)
        assert not jp.path(raw.loss, make(weights=FREE), num=3, mode=mode).x[0, :P].any()


@pytest.mark.parametrize("form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=slow)])
def test_folds_agree_with_those_of_the_clean_table(form):
    raw, lams = Raw.draw(jp.LeastSquares, 0, np.float32), [20.0, 5, 1]
    cv = jp.cross_validate(
        jp.LeastSquares(form(raw.A), raw.y), raw.l1(), lams, folds=np.arange(N) % 2
    )
    for fold, lam in itertools.product((0, 1), lams):
        test = np.arange(N) % 2 == fold
        doubled = raw._replace(Z=np.repeat(raw.Z[~test], 2, 0), y=np.repeat(raw.y[~test], 2))
        fit = np.linalg.lstsq(np.c_[doubled.Z, np.ones(N)], doubled.best(lam)[1])[0]
        error = np.mean((np.c_[raw.Z, np.ones(N)][test] @ fit - raw.y[test]) ** 2) / 2
        close(cv.fold_errors[fold, lams.index(lam)] / error, 1, 1e-2)


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        (jp.LeastSquares, np.asarray),
        pytest.param(jp.LeastSquares, scipy.sparse.csr_array, marks=slow),
        pytest.param(jp.Logistic, np.asarray, marks=slow),
    ],
)
def test_best_subset_in_float32(kind, form):
    for seed in range(5):
        raw = Raw.draw(kind, seed, np.float32)
        best = min(raw.best(0, list(pair))[0] for pair in itertools.combinations(range(P), 2))
        sol = jp.best_subset(kind(form(raw.A), raw.y), jp.L0(max_nonzero=2, weights=FREE), effort=0)
        assert np.count_nonzero(sol.x[:P]) == 2
        close(raw.misfit(sol.x) / best, 1, 1e-3)


@pytest.mark.parametrize("upper", [np.inf, 1.5])
def test_a_bounded_l0_path_beats_its_best_column_and_has_a_fine_grid(upper):
    rng = np.random.default_rng(1)
    A = np.exp(-(((np.arange(30)[:, None] - np.linspace(0, 29, 50)) / 2) ** 2))
    b = A[:, 3::8] @ rng.uniform(1, 3, 6)
    alone = np.clip(b @ A / np.sum(A**2, axis=0), 0, upper)
    single = np.min(np.sum((A * alone - b[:, None]) ** 2, axis=0)) / 2
    path = jp.path(jp.LeastSquares(A, b), jp.L0(lower=0, upper=upper), num=14)
    assert (
        np.all(path.value <= single + path.lams + 1e-9)
        and 0 <= path.x.min() <= path.x.max() <= upper
    )
    assert path.nonzeros[0] == 0 and len(set(path.nonzeros.tolist())) >= 5


@slow
def test_a_logistic_l0_path_lets_its_first_column_in():
    A, b = regression(n=60, p=8, correlation=0.8, noise=2.0)
    loss = jp.Logistic(A, b > 0)
    assert jp.path(loss, jp.L0(), [0.9 * jp.lam_max(loss, jp.L0())]).nonzeros[0] >= 1
