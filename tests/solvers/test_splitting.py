"""Sums and compositions with no prox."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from problems import by_cvxpy, close, regression
from sklearn.linear_model import QuantileRegressor

import jaxprox as jp
from jaxprox.sklearn import ProximalEstimator

cp = pytest.importorskip("cvxpy")

pytestmark = pytest.mark.slow

rng = np.random.default_rng(0)
A, b = regression(n=40, p=12)
D = np.diff(np.eye(12), axis=0)
RAW = np.column_stack([np.ones(40), 2000 + 10 * A[:, 0], 1e5 * A[:, 1], 1e-3 * A[:, 2]])


def squares(A, b):
    return lambda x: cp.sum_squares(A @ x - b) / 2


def trend(n, lam):
    y = np.abs(np.linspace(-5, 5, n)) + rng.normal(size=n)
    D2 = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n)).tocsr()
    return (
        lambda t: (jp.LeastSquares(sp.eye(n, dtype=t).tocsr(), y.astype(t)), jp.L1(lam).of(D2)),
        n,
        lambda x: cp.sum_squares(x - y) / 2 + lam * cp.norm1(D2 @ x),
    )


CASES = {
    "fused in a box": (
        lambda t: (jp.LeastSquares(A.astype(t), b), jp.L1(2.0).of(D) + jp.Box(-1, 1)),
        12,
        squares(A, b),
        lambda x: 2 * cp.norm1(D @ x),
        lambda x: [cp.abs(x) <= 1],
    ),
    "three operators": (
        lambda t: (jp.LeastSquares(A.astype(t), b), jp.L1(2.0) + jp.Hyperplane(1.0, 0.0)),
        12,
        squares(A, b),
        lambda x: 2 * cp.norm1(x),
        lambda x: [cp.sum(x) == 0],
    ),
    "quantile on raw columns": (
        lambda t: (None, jp.Pinball(0.8).of(RAW.astype(t), b.astype(t))),
        4,
        lambda x: cp.sum(cp.maximum(0.8 * (b - RAW @ x), -0.2 * (b - RAW @ x))),
    ),
    "trend": trend(120, 30.0),
}


def agrees_with_cvxpy(case, dtype):
    make, shape, *parts = case
    sol = jp.minimize(*make(dtype))
    assert sol.converged and sol.x.dtype == dtype
    assert sol.value == pytest.approx(by_cvxpy(shape, *parts)[1], 1e-6 if dtype is float else 1e-3)


@pytest.mark.parametrize("dtype", [float, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_the_default_call_agrees_with_cvxpy(name, dtype):
    agrees_with_cvxpy(CASES[name], dtype)


def test_a_long_stiff_trend():
    agrees_with_cvxpy(trend(600, 200.0), float)


def test_an_image_with_its_derivative():
    image = np.kron(rng.normal(size=(2, 3)), np.ones((4, 3))) + 0.3 * rng.normal(size=(8, 9))

    def denoised(lam):
        h = jp.TotalVariation(lam, axis=0) + jp.TotalVariation(lam, axis=1)
        return jp.minimize(lambda x: jnp.sum((x - image) ** 2) / 2, h, image).x

    def exact(lam):
        steps = lambda x: sum(cp.sum(cp.abs(cp.diff(x, axis=a))) for a in (0, 1))  # noqa: E731
        return by_cvxpy((8, 9), lambda x: cp.sum_squares(x - image) / 2 + lam * steps(x))[0]

    x, change = jax.jvp(denoised, (0.2,), (1.0,))
    close(x, exact(0.2), 1e-5)
    close(change, (exact(0.2001) - exact(0.1999)) / 2e-4, 2e-2)


def test_reverse_derivatives_in_every_argument_match_differences():
    def outcome(lam, b, K, top):
        h = jp.L1(lam).of(K) + jp.Box(-1, top)
        sol = jp.minimize(jp.LeastSquares(A, b), h, tol=1e-12)
        return sol.x @ np.cos(np.arange(12)) + sol.value / 10

    at = [2.0, b, D, 0.8]
    slopes, outcome = jax.jit(jax.grad(outcome, (0, 1, 2, 3)))(*at), jax.jit(outcome)
    for i, slope in enumerate(slopes):
        d = rng.normal(size=np.shape(slope))
        up, down = (outcome(*at[:i], at[i] + t * d, *at[i + 1 :]) for t in (1e-6, -1e-6))
        close(np.sum(slope * d), (up - down) / 2e-6, 1e-4)


@pytest.mark.filterwarnings("ignore:A checkpoint takes this quadratic program")
def test_batches_paths_and_checkpoints(tmp_path):
    loss, lams = jp.LeastSquares(A, b), np.array([8.0, 2.0, 0.5])
    right = [by_cvxpy(12, squares(A, b), lambda x, t=t: t * cp.norm1(D @ x))[0] for t in lams]
    close(jp.minimize_batch(loss, jp.L1(lams).of(D), in_axes=(None, 0, None)).x, right, 1e-6)
    close(jp.path(loss, jp.L1().of(D), lams).x, right, 1e-6)
    with pytest.raises(TypeError, match="Give lams"):
        jp.path(loss, jp.L1().of(D))
    part = jp.minimize(loss, jp.L1(2.0).of(D), max_steps=9, resumable=True, warn=False)
    part.checkpoint.save(tmp_path / "run")
    done = jp.minimize(loss, jp.L1(2.0).of(D), resume=tmp_path / "run")
    assert done.steps == jp.minimize(loss, jp.L1(2.0).of(D), resumable=True).steps
    close(jp.minimize(loss, jp.L1(0.5).of(D), resume=done.checkpoint).x, right[2], 1e-6)


def test_estimators_folds_and_unrolled_solves():
    model = ProximalEstimator(penalty=jp.L1(0.05).of(D)).fit(A + 3, b)
    centred = squares(A - A.mean(0), b - b.mean())
    close(model.coef_, by_cvxpy(12, centred, lambda x: 2 * cp.norm1(D @ x))[0], 1e-5)
    loss = jp.LeastSquares(A, b)
    assert jp.cross_validate(loss, jp.L1().of(D), lams=[300.0, 0.3]).lam == pytest.approx(0.3)
    solved, unrolled = (
        jax.grad(lambda lam, f=f: f(loss, jp.L1(lam).of(D)).x[0])(2.0)
        for f in (jp.minimize, lambda *problem: jp.unroll(*problem, steps=400))
    )
    close(unrolled, solved, 1e-4)


def test_a_penalised_median_agrees_with_scikit_learn():
    right = QuantileRegressor(alpha=0.02, fit_intercept=False).fit(A, b).coef_
    close(jp.minimize(None, jp.Pinball(0.5).of(A, b) + jp.L1(0.8)).x, right, 1e-6)


def test_l0_under_equations_reaches_the_best_support():
    G, h = np.stack([np.ones(12), np.arange(12.0)]), np.array([1.0, 4.0])

    def on(S):
        S = list(S)
        system = np.block([[A[:, S].T @ A[:, S], G[:, S].T], [G[:, S], np.zeros((2, 2))]])
        x = np.linalg.solve(system, np.append(b @ A[:, S], h))[:4]
        return np.sum((A[:, S] @ x - b) ** 2) / 2

    penalty = jp.L0(max_nonzero=4) + jp.Affine(G, h)
    best = jp.multistart(jp.LeastSquares(A, b), penalty, rng.normal(size=(64, 12))).best()
    close(G @ best.x, h, 1e-6)
    assert np.count_nonzero(best.x) == 4
    close(best.value, min(map(on, itertools.combinations(range(12), 4))), 1e-6)


def test_sets_that_do_not_meet_never_converge():
    penalty = jp.Box(0, 1) + jp.HalfSpace(1.0, -1.0).of(np.eye(12))
    with pytest.warns(jp.ConvergenceWarning):
        assert not jp.minimize(jp.LeastSquares(A, b), penalty, max_steps=300).converged


@pytest.mark.parametrize(
    ("penalty", "solver", "cause"),
    [
        (lambda: jp.L0(1.0).of(D), None, "L0 is not convex"),
        (lambda: jp.L0(1.0) + jp.TotalVariation(1.0), None, "only convex constraints"),
        (lambda: jp.L1(1.0).of(D), jp.FISTA(), "FISTA needs a prox"),
        (lambda: jp.L1(1.0).of(D), jp.ThreeOperator(), "PrimalDual takes"),
        (lambda: jp.L1(1.0).of(D.T), None, "K has shape"),
        (lambda: jp.L1(1.0).of(jnp.square), None, "K must be a linear"),
    ],
)
def test_a_sum_that_no_method_takes_is_refused(penalty, solver, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jp.minimize(jp.LeastSquares(A, b), penalty(), solver=solver)
