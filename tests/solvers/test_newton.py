"""`ActiveSetNewton`, alone and along paths, against the optimality conditions in NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
from problems import close, l1_logistic, lasso, regression
from scipy.optimize import lsq_linear
from scipy.special import expit

import jaxprox as jp

pytestmark = pytest.mark.slow

MEANS = {jp.LeastSquares: lambda z: z, jp.Logistic: expit, jp.Poisson: np.exp}


def table(kind, seed, n, p):
    """With an intercept, a zero column and duplicates."""
    A, b = regression(seed, n, p, k=6, noise=1.0, correlation=0.3 * seed)
    A[:, 0], A[:, 1], A[:, 2:5] = 1, 0, A[:, 5:8]
    b = b / b.std()
    y = {jp.LeastSquares: b, jp.Logistic: 1.0 * (b > 0), jp.Poisson: np.round(np.exp(b))}[kind]
    return A, y, (np.arange(p) > 0) * 1.0


def assert_optimal(kind, A, y, x, l1, l2=0, tol=1e-6):
    x = np.asarray(x, float)
    slope = (MEANS[kind](x @ A.T) - y) @ A + l2 * x
    least = np.where(x == 0, np.maximum(abs(slope) - l1, 0), slope + l1 * np.sign(x))
    close(least, 0, tol * abs(y @ A).max())


@pytest.mark.parametrize(
    ("kind", "ratio", "p", "dtype"),
    [
        (jp.Logistic, 1.0, 60, np.float64),
        pytest.param(jp.Poisson, 1.0, 60, np.float32, marks=pytest.mark.slow),
        pytest.param(jp.LeastSquares, 0.1, 400, np.float64, marks=pytest.mark.slow),
    ],
)
def test_wide_paths_with_duplicates_and_separable_classes(kind, ratio, p, dtype):
    for seed in range(4):
        A, y, w = table(kind, seed, 40, p)
        path = jp.path(kind(A.astype(dtype), y), jp.ElasticNet(1, ratio, weights=w), ratio=1e-3)
        strengths, tol = np.outer(path.lams, w), 1e-7 if dtype == np.float64 else 1e-3
        assert path.converged.all() and path.x.dtype == dtype
        assert_optimal(kind, A, y, path.x, ratio * strengths, (1 - ratio) * strengths, tol)
        assert path.steps.sum() < 1000


def test_a_support_beyond_the_capacity():
    A, b = regression(1, 60, 40, k=30)
    loss, solver, lams = jp.LeastSquares(A, b), jp.ActiveSetNewton(capacity=8), [90.0, 1.0]
    close(jp.minimize(loss, jp.L1(1.0), solver=solver).x, lasso(A, b, 1.0), 1e-6)
    close(jp.path(loss, jp.L1(), lams, solver=solver).x, [lasso(A, b, lam) for lam in lams], 1e-6)


@pytest.mark.parametrize("entries", [0, 2**18])
def test_sparse_data(entries, monkeypatch):
    monkeypatch.setattr("jaxprox.losses.restricted._DENSE_ENTRIES", entries)
    A, y, w = table(jp.Logistic, 0, 80 + (entries > 0), 300)
    A[:, 1:] *= np.random.default_rng(0).uniform(size=(len(A), 299)) < 0.1
    path = jp.path(jp.Logistic(scipy.sparse.csr_array(A), y), jp.L1(weights=w), num=30)
    assert_optimal(jp.Logistic, A, y, path.x, np.outer(path.lams, w))


def test_bounds_groups_and_concave_penalties():
    A, b = regression(2, 50, 12, k=5, noise=1.0)
    loss, labels = jp.LeastSquares(A, b), np.arange(12) // 3
    boxed = jp.minimize(loss, jp.Box(-0.5, 1), solver=jp.ActiveSetNewton())
    close(boxed.x, lsq_linear(A, b, (-0.5, 1), "bvls", tol=1e-14).x)

    path = jp.path(loss, jp.GroupL1(1, labels), num=20)
    for lam, x in zip(path.lams.tolist(), np.asarray(path.x), strict=True):
        pulls, parts = ((b - A @ x) @ A).reshape(4, 3), x.reshape(4, 3)
        sizes = np.linalg.norm(parts, axis=1, keepdims=True)
        assert np.all(np.linalg.norm(pulls, axis=1) <= lam + 1e-6)
        close(pulls * sizes, lam * parts, 1e-5)

    path = jp.path(loss, jp.MCP(1, 0.1), num=20)
    slopes = np.maximum(np.asarray(path.lams)[:, None] - abs(np.asarray(path.x)) / 0.1, 0)
    assert_optimal(jp.LeastSquares, A, b, path.x, slopes)


def test_a_path_jits_batches_and_differentiates():
    A, b = regression(noise=2.0)

    def total(lam, sign):
        x = jp.path(jp.Logistic(A, sign * b > 0), jp.L1(), lam * np.array([3.0, 1.0])).x[1]
        return x.sum(), x

    slopes, xs = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))(1.0, np.array([1, -1]))
    x = l1_logistic(A, b, 1.0)
    close(xs, [x, -x], 1e-5)
    used, mean = A[:, abs(x) > 1e-9], expit(A @ x)
    hessian = used.T @ (used * (mean * (1 - mean))[:, None])
    close(slopes[0], -np.linalg.solve(hessian, np.sign(x[abs(x) > 1e-9])).sum(), 1e-4)


def test_groups_with_columns_in_common_need_no_fallback(monkeypatch):
    rng = np.random.default_rng(0)
    A = (rng.uniform(size=(60, 30)) < 0.2)[:, np.sort(rng.integers(0, 30, 150))] * 1.0
    b = A @ rng.normal(size=150) / 5 + rng.normal(size=60)
    monkeypatch.setattr("jaxprox.engine.solve.solve", None)
    path = jp.path(jp.LeastSquares(A, b), jp.GroupL1(1, np.arange(150) // 3), num=40)
    pulls = ((b - np.asarray(path.x) @ A.T) @ A).reshape(40, 50, 3)
    parts, lams = np.asarray(path.x).reshape(40, 50, 3), np.asarray(path.lams)[:, None, None]
    assert np.all(np.linalg.norm(pulls, axis=2, keepdims=True) <= lams + 1e-5)
    close(pulls * np.linalg.norm(parts, axis=2, keepdims=True), lams * parts, 1e-4)
