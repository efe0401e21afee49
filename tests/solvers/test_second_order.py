import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import close, iterates, l1_logistic, lasso, regression, rosenbrock

import jaxprox as jp

pytestmark = pytest.mark.slow

A, b = regression(2, n=60, p=8, noise=2.0, correlation=0.8)
SOLVERS = [
    jp.ProximalQuasiNewton(),
    jp.ProximalQuasiNewton(jp.BFGS(), inner=jp.PANOC()),
    jp.ProximalQuasiNewton(jp.ExactHessian()),
    jp.AcceleratedQuasiNewton(),
    jp.AcceleratedQuasiNewton(varying=True),
    jp.AcceleratedQuasiNewton(jp.BFGS(), varying=True),
    jp.ZeroFPR(),
    jp.PANOC(),
    jp.TRDH(),
    jp.TRDH("psb", indefinite_only=True),
    jp.TRDH("andrei"),
]


@pytest.mark.parametrize("solver", SOLVERS)
def test_l1_logistic_regression(solver):
    close(
        jp.minimize(jp.Logistic(A, b > 0), jp.L1(1.0), None, solver).x, l1_logistic(A, b, 1.0), 1e-6
    )


@pytest.mark.parametrize("solver", [SOLVERS[i] for i in (0, 2, 4, 6, 7, 8)])
def test_rosenbrock_in_a_box(solver):
    sol = jp.minimize(rosenbrock, jp.Box(-2, 0.8), np.full(3, -1.0), solver, max_steps=50_000)
    x = np.asarray(sol.x)
    close(np.clip(x - scipy.optimize.rosen_der(x), -2, 0.8), x, 1e-5)


@pytest.mark.parametrize("solver", [jp.ZeroFPR(), jp.PANOC(), jp.TRDH(), jp.TRDH("psb")])
def test_l0_ends_at_a_least_squares_fit(solver):
    x = np.asarray(jp.minimize(jp.LeastSquares(A, b), jp.L0(3.0), None, solver).x)
    assert 0 < np.count_nonzero(x) < 8
    close(x[x != 0], np.linalg.lstsq(A[:, x != 0], b)[0], 1e-6)


@pytest.mark.parametrize("penalty", [jp.L0(0.3, 0.1, 0.2, lower=-0.5), jp.MCP(0.5), jp.SCAD(0.5)])
def test_the_trust_region_model_against_a_grid(penalty):
    from jaxprox.solvers.second_order.trdh import _model_minimum

    rng = np.random.default_rng(0)
    x, g, d = rng.uniform(-0.5, 2, 200), rng.normal(size=200), rng.normal(size=200).round()
    flat = penalty.on(jnp.asarray(x))
    z = _model_minimum(flat, *map(jnp.asarray, (x, g, d, 1.0)))[0]

    def model(z):
        z = np.asarray(z)
        value = g * (z - x) + d * (z - x) ** 2 / 2 + np.asarray(flat.terms(z))
        return np.where(abs(z - x) <= 1 + 1e-12, value, np.inf)

    grid = np.vstack([x + np.linspace(-1, 1, 2001)[:, None], 0 * x])
    assert np.all(model(z) <= model(grid).min(axis=0) + 1e-12)


def test_the_limited_memory_forms_equal_dense_bfgs():
    rng = np.random.default_rng(1)
    metric, moves = jp.LBFGS(4), rng.normal(size=(3, 8))
    memory = metric.init(jnp.zeros(8), 1.0)
    for s in moves:
        memory = metric.update(memory, s, A.T @ A @ s)
    G = float(memory.scale) * np.eye(8)
    for s in moves:
        r = A.T @ A @ s
        G += np.outer(r, r) / (s @ r) - np.outer(G @ s, G @ s) / (s @ G @ s)
    d = rng.normal(size=8)
    close(metric.operator(memory)(d), G @ d, 1e-8)
    close(metric.solve(memory, d), np.linalg.solve(G, d), 1e-10)


def test_a_million_coordinates():
    rng = np.random.default_rng(2)
    weights, target = rng.uniform(1, 2, 10**6), rng.normal(size=10**6)
    solver = jp.ProximalQuasiNewton(jp.LBFGS(3))
    sol = jp.minimize(
        lambda x: jnp.sum(weights * (x - target) ** 2) / 2, jp.L1(1.0), 0 * target, solver, tol=1e-3
    )
    close(sol.x, np.sign(target) * np.maximum(abs(target) - 1 / weights, 0), 2e-2)


def test_the_accelerated_bound():
    loss, penalty, best = jp.LeastSquares(A, b), jp.L1(1.0), lasso(A, b, 1.0)
    H0 = np.diag(np.sum(A**2, axis=0)) + 0.1 * A.T @ A
    solver = jp.AcceleratedQuasiNewton(hessian=H0, forcing=1e-8)
    states = iterates(solver, loss, penalty, np.zeros(8), 30)
    sigma, t, value = np.array([(s.memory.sigma, s.memory.t, s.value) for s in states]).T
    assert np.all(value - loss(best) - penalty(best) <= best @ H0 @ best / (2 * sigma * t**2))
    assert np.all(sigma * t**2 >= (np.cumsum(np.sqrt(sigma)) / 2) ** 2)
