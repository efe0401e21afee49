"""`around`, `Entropy`, and a separable term with one equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from problems import by_cvxpy, close
from scipy.special import softmax, wrightomega

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64

cp = pytest.importorskip("cvxpy")

rng = np.random.default_rng(0)
HELD, V = rng.dirichlet(np.ones(9)), rng.normal(size=9) / 4


def test_a_budget_with_a_turnover_cost_has_an_exact_prox():
    penalty = jp.Simplex() + jp.L1(0.2).around(HELD) + jp.Box(upper=0.35)
    z = penalty.prox(HELD + V, 0.7)
    x, _ = by_cvxpy(
        9,
        lambda x: 0.14 * cp.norm1(x - HELD) + cp.sum_squares(x - HELD - V) / 2,
        lambda x: [x >= 0, x <= 0.35, cp.sum(x) == 1],
    )
    close(z, x, 1e-6)
    assert np.array_equal(z == HELD, abs(x - HELD) < 1e-6) and np.any(z == HELD)
    assert np.isfinite(penalty(penalty.prox(1e12 * V, 1.0)))


def test_it_is_solved_on_raw_columns_without_splitting():
    A, b = rng.normal(size=(40, 9)) * np.geomspace(0.1, 100, 9), rng.normal(size=40)
    sol = jp.minimize(jp.LeastSquares(A, b), jp.L1(3.0).around(HELD) + jp.Hyperplane(1.0, 1.0))
    smooth = lambda x: cp.sum_squares(A @ x - b) / 2 + 3 * cp.norm1(x - HELD)  # noqa: E731
    close(sol.x, by_cvxpy(9, smooth, lambda x: [cp.sum(x) == 1])[0], 1e-6)
    assert sol.method == "Auto(NPG)"


def test_around_takes_sets_and_nonconvex_terms():
    ball = jp.Ball(0.1).around(1e3 * HELD)
    assert ball(ball.prox(V)) == 0 and ball(V) == np.inf
    z = jp.L0(max_nonzero=2).around(HELD).prox(HELD + V)
    assert set(np.flatnonzero(z != HELD)) == set(np.argsort(-abs(V))[:2])


def test_the_prox_of_entropy_is_wrights_function():
    v = np.array([-300, -5, 0, 0.3, 2, 1e6])
    close(jp.Entropy(0.5).prox(v, 4.0) / (2 * wrightomega(v / 2 - 1 - np.log(2))), 1, 1e-12)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.slow
def test_entropy_on_the_simplex_is_the_softmax_at_any_temperature(wide):
    def score(c, temperature):
        sol = jp.minimize(lambda x: c @ x, jp.Entropy(temperature) + jp.Simplex(), jnp.ones(9) / 9)
        return sol.x @ HELD, sol

    temperatures = np.geomspace(1e-3, 1e3, 7)
    with enable_x64(wide):
        slopes, sols = jax.jit(jax.vmap(jax.grad(score, has_aux=True), (None, 0)))(V, temperatures)
    x = softmax(-V / temperatures[:, None], axis=1)
    assert np.all(np.asarray(sols.status) == 0)
    close(sols.x, x, 1e-8 if wide else 1e-4)
    close(slopes * temperatures[:, None], x * ((x @ HELD)[:, None] - HELD), 1e-7 if wide else 1e-4)


def test_a_users_own_entropy_converges_on_the_simplex():
    def score(c):
        sol = jp.minimize(lambda x: c @ x + 0.2 * xlogy(x, x).sum(), jp.Simplex(), jnp.ones(9) / 9)
        return sol.x @ HELD, sol

    costs = np.random.default_rng(1).normal(size=(8, 9))
    with enable_x64(False):
        slopes, sols = jax.jit(jax.vmap(jax.grad(score, has_aux=True)))(costs)
    x = softmax(-costs / 0.2, axis=1)
    assert np.all(np.asarray(sols.status) == 0)
    close(sols.x, x, 3e-3)
    close(0.2 * slopes, x * ((x @ HELD)[:, None] - HELD), 1e-3)
