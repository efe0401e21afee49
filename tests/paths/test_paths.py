import jax
import numpy as np
import pytest
from problems import close, exhaustive, l1_logistic, lasso, regression, uneven

import jaxprox as jp

A, b = regression(noise=1.0)
LOSS = jp.LeastSquares(A, b)
LAMS = np.array([2.0, 30, 0.3, 8, 500])


@pytest.mark.parametrize("mode", ["auto", "decreasing", "increasing", "batch"])
def test_every_mode_gives_the_lasso_in_the_order_asked(mode, capsys):
    path = jp.path(LOSS, jp.L1(), LAMS, mode=mode, progress=mode == "increasing")
    close(path.x, [lasso(A, b, lam) for lam in LAMS])
    assert path.converged.all() and path.lams.tolist() == LAMS.tolist()
    assert ("5/5" in capsys.readouterr().err) == (mode == "increasing")


def assert_lasso_optimal(A, b, weights, path):
    pull, bound = (b - np.asarray(path.x) @ A.T) @ A, np.outer(path.lams, weights)
    assert np.all(abs(pull) <= bound + 1e-6)
    close(np.where(abs(path.x) > 1e-9, pull - np.sign(path.x) * bound, 0), 0, 1e-6)
    assert not path.steps.any()


@pytest.mark.parametrize(("n", "p"), [(30, 80), (260, 2100)])
def test_the_exact_path_needs_no_solver_even_with_duplicates_and_an_intercept(n, p):
    A, b = regression(1, n, p, k=10, noise=1.0)
    A[:, 0], A[:, 1], A[:, 2:6] = 1, 0, A[:, 6:10]
    weights = np.append(0, np.linspace(1, 1.01, p - 1).round(1))
    path = jp.path(jp.LeastSquares(A, b + 9), jp.L1(weights=weights), num=12, ratio=1e-4)
    assert_lasso_optimal(A, b + 9, weights, path)
    assert np.sum(abs(path.x[0]) > 1e-9) == 1 and path.nonzeros[-1] > 0.75 * n
    assert "12 points, 12 converged" in repr(path)


def test_the_exact_path_when_legs_miss_columns(monkeypatch):
    """So few columns are watched that most legs are made again."""
    monkeypatch.setattr("jaxprox.paths.lasso_homotopy._WATCHED", 6)
    monkeypatch.setattr("jaxprox.paths.lasso_homotopy._WATCHED_ENTRIES", 0)
    for seed in range(5):
        A, b = regression(seed, 23, 150, k=10, noise=1.0, correlation=0.2 * seed)
        A[:, :8], A[:, 8], A[:, 9:20] = A[:, :8] ** 2, 0, A[:, 20:31]
        weights = (np.arange(150) > 8) * 1.0
        path = jp.path(jp.LeastSquares(A, b), jp.L1(weights=weights), num=40, ratio=1e-3)
        assert_lasso_optimal(A, b, weights, path)


def test_the_exact_path_in_any_order_with_repeats():
    lams = np.array([8, 0.3, 8, 500, 0.3])
    path = jp.path(LOSS, jp.L1(), lams)
    close(path.x, [lasso(A, b, lam) for lam in lams])
    assert not path.steps.any()


def test_a_path_jits_maps_and_differentiates():
    def total(b):
        x = jp.path(jp.LeastSquares(A, b), jp.L1(), LAMS[:2]).x
        return x.sum(), x

    gradients, xs = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(np.stack([b, -b]))
    expected = np.array([lasso(A, b, lam) for lam in LAMS[:2]])
    close(xs, [expected, -expected])
    close(gradients[0], sum(np.linalg.pinv(A[:, x != 0]).sum(axis=0) for x in expected))


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        (LOSS, jp.L1(2.0)),
        (LOSS, jp.ElasticNet(2.0, 0.4)),
        (LOSS, jp.GroupL1(5.0, np.arange(12) % 4)),
        (jp.Logistic(A, b > 0, np.arange(30) % 3), jp.L1(1.0, weights=np.arange(12) > 0)),
        (jp.Poisson(A, abs(b).round(), offset=A[:, 0] / 9), jp.L1(3.0, weights=np.arange(12) > 1)),
    ],
)
def test_the_gap_bounds_the_error_and_closes(loss, penalty):
    sol = jp.minimize(loss, penalty, stop="gap", tol=1e-11, trace=True, max_steps=999)
    values, gaps = (np.asarray(a[1 : sol.steps + 1]) for a in (sol.trace.value, sol.trace.residual))
    assert np.all(values - values.min() <= gaps * loss.size_of(loss(np.zeros(12))) + 1e-12)
    assert gaps[0] > 1e-3


def test_l1_logistic_by_the_gap():
    path = jp.path(jp.Logistic(A, b > 0), jp.L1(), [1.0, 3.0], stop="gap")
    close(path.x, [l1_logistic(A, b, lam) for lam in (1, 3)], 1e-5)


@pytest.mark.slow
def test_paths_over_sizes_and_lam0():
    A, b = uneven(0)
    loss, best = jp.LeastSquares(A, b), exhaustive(A, b)
    close(jp.path(loss, jp.L0(), sizes=[3, 1, 2]).value, best[[3, 1, 2]])
    path = jp.path(loss, jp.L0())
    close(path.value, np.min(best + np.outer(path.lams, np.arange(11)), axis=1))
    assert path.nonzeros[0] == 0 and np.all(np.diff(path.nonzeros) >= 0)
    assert path.nonzeros[-1] == 10 or path.lams[-1] < 2e-5 * path.lams[0]
    close(jax.jit(lambda lams: jp.path(loss, jp.L0(), lams).value)(path.lams), path.value)


def test_a_nonnegative_path_on_positive_data_keeps_growing():
    rng = np.random.default_rng(0)
    A = rng.uniform(size=(30, 12)) + rng.uniform(size=(30, 1))
    path = jp.path(jp.LeastSquares(A, A @ rng.uniform(1, 2, 12)), jp.L0(lower=0))
    assert path.nonzeros.max() >= 10


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jp.path(LOSS, jp.L1(), []), "non-empty"),
        (lambda: jp.path(LOSS, jp.L1(), [1, -1]), "non-negative"),
        (lambda: jp.path(LOSS, jp.Box(0, 1)), "no parameter lam"),
        (lambda: jp.path(LOSS, jp.L0(min_nonzero=2), sizes=[1, 3]), "must not exceed"),
        (lambda: jp.minimize(LOSS, jp.L0(1), stop="gap"), "stop='gap' needs"),
        (lambda: jp.minimize(LOSS, jp.L1(0), stop="gap"), "unpenalised"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
