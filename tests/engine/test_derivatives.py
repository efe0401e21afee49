import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, lasso, regression, sampled

import jaxprox as jp

A, b = regression(n=20, p=6, noise=0.5)
GROUPS, NORMAL = np.array([0, 1, 1, 2, 0, 2]), np.array([1, -2, 0.5, 1, 0, 3])
RNG = np.random.default_rng(1)
dA, db, MIX = RNG.normal(size=A.shape), RNG.normal(size=b.shape), RNG.normal(size=6)

# Each takes `t`, near 1, into all its parameters.
PENALTIES = {
    "l1": lambda t: jp.L1(4 * t, weights=jnp.arange(6) * t),
    "elastic net": lambda t: jp.ElasticNet(6 * t, 0.6 * t),
    "mcp": lambda t: jp.MCP(3 * t, 2 * t),
    "scad": lambda t: jp.SCAD(0.9 * t, 3 * t),
    "l0": lambda t: jp.L0(t, 0.5 * t, 0.3 * t, max_nonzero=4, lower=-t, upper=1.2 * t),
    "group l1": lambda t: jp.GroupL1(12 * t, GROUPS),
    "group l0": lambda t: jp.GroupL0(t, GROUPS, max_groups=2, within=jp.Ball(t, 0.1 * t)),
    "box": lambda t: jp.Box(-t, 0.5 * t),
    "ball": lambda t: jp.Ball(t, 0.1 * t * NORMAL),
    "l1 ball": lambda t: jp.L1Ball(2 * t),
    "simplex": lambda t: jp.Simplex(3 * t),
    "sparse simplex": lambda t: jp.SparseSimplex(2, 4 * t),
    "hyperplane": lambda t: jp.Hyperplane(NORMAL + t, t),
    "half-space": lambda t: jp.HalfSpace(NORMAL + t, -20 * t),
    "affine": lambda t: jp.Affine(jnp.stack([NORMAL + t, MIX * t, 2 * MIX * t]), t * jnp.arange(3)),
    "none": lambda t: jp.Zero(),
    "non-negative": lambda t: jp.NonNegative(),
    "custom set": lambda t: jp.CustomSet(lambda x: jnp.clip(x, -t, 0.5 * t)),
    "custom": lambda t: jp.CustomPenalty(lambda x: t * x @ x, lambda x, a: x / (1 + 2 * a * t)),
}


def central(function, t=1.0, h=1e-5):
    return (function(t + h) - function(t - h)) / (2 * h)


@pytest.mark.parametrize("name", sampled(PENALTIES, "l1", "l0", "box", "simplex", "custom"))
def test_against_central_differences(name):
    def outputs(t):
        loss = jp.LeastSquares(A + (t - 1) * dA, b + (t - 1) * db)
        sol = jp.minimize(loss, PENALTIES[name](t), tol=1e-13)
        return jnp.append(sol.x, sol.value)

    both = jax.jit(lambda t: (outputs(t), jax.jacrev(outputs)(t)))
    expected = central(lambda t: both(t)[0])
    assert np.any(abs(expected[:6]) > 1e-3)
    close(both(1.0)[1], expected, 1e-5)


def test_the_closed_forms_of_ridge_and_the_lasso():
    def solve(b, lam, ratio):
        return jp.minimize(jp.LeastSquares(A, b), jp.ElasticNet(lam, ratio), tol=1e-13).x

    jacobians = jax.jit(jax.jacfwd(solve, (0, 1)))
    inverse = np.linalg.inv(A.T @ A + 4 * np.eye(6))
    by_b, by_lam = jacobians(b, 4.0, 0.0)
    close(by_b, inverse @ A.T)
    close(by_lam, -inverse @ inverse @ A.T @ b)
    x = lasso(A, b, 4.0)
    by_b, by_lam = jacobians(b, 4.0, 1.0)
    close(by_b[x != 0], np.linalg.pinv(A[:, x != 0]))
    close(by_lam[x != 0], -np.linalg.solve(A[:, x != 0].T @ A[:, x != 0], np.sign(x[x != 0])))
    assert not by_b[x == 0].any() and (x == 0).any()


@pytest.mark.slow
def test_second_derivatives_of_a_closure_under_vmap():
    def score(t):
        def loss(x):
            return jnp.sum(jnp.logaddexp(0, A @ x - t * b)) + x @ x

        sol = jp.minimize(loss, jp.GroupL1(1.5 * t, GROUPS), np.zeros(6), tol=1e-13)
        return MIX @ sol.x + sol.value

    h = 1e-3
    values, second = jax.jit(jax.vmap(lambda t: (score(t), jax.hessian(score)(t))))(
        1 + h * np.arange(-1, 2)
    )
    close(second[1], np.diff(values, 2)[0] / h**2, 1e-4)


def test_a_complex_variable():
    def score(t):
        loss = jp.LeastSquares(A + 1j * t * dA, b + 1j * db)
        return jnp.sum(jnp.abs(jp.minimize(loss, jp.L1(5 * t), tol=1e-13).x - 1j) ** 2)

    both = jax.jit(jax.value_and_grad(score))
    close(both(1.0)[1], central(lambda t: both(t)[0]), 1e-5)


def test_a_rank_deficient_support_gives_the_least_norm_derivative():
    twice = np.column_stack([A, A[:, :2]])
    jacobian = jax.jacrev(lambda b: jp.minimize(jp.LeastSquares(twice, b), jp.L0(1e-9)).x)(b)
    close(jacobian, np.linalg.pinv(twice), 1e-6)


def test_a_failed_start_does_not_spoil_the_gradient():
    def score(b, lam):
        starts = np.array([[np.nan] * 6, [0] * 6])
        return MIX @ jp.multistart(jp.LeastSquares(A, b), jp.L0(lam), starts).best().x

    x = jp.minimize(jp.LeastSquares(A, b), jp.L0(1.0)).x
    by_b, by_lam = jax.jit(jax.grad(score, (0, 1)))(b, 1.0)
    close(by_b, MIX[x != 0] @ np.linalg.pinv(A[:, x != 0]))
    assert by_lam == 0


@pytest.mark.parametrize("search", [lambda *a: jp.best_subset(*a, effort=0), jp.local_search])
@pytest.mark.slow
def test_searches_differentiate_on_their_support(search):
    scaled = A * np.array([1, 100, 0.01, 5, 1, 1])

    def score(b):
        x = search(jp.LeastSquares(scaled, b), jp.L0(1.0)).x
        return MIX @ x, x

    gradient, x = jax.grad(score, has_aux=True)(b)
    close(gradient, MIX[x != 0] @ np.linalg.pinv(scaled[:, x != 0]), 1e-6)


@pytest.mark.parametrize("kind", [jp.ProximalGradient, jp.FISTA])
def test_unrolled_step_sizes(kind):
    def score(t):
        steps = t * jnp.array([0.01, 0.02, 0.005, 0.015])
        sol = jp.unroll(jp.LeastSquares(A, b), jp.L1(t), t * MIX, kind(steps), steps=4)
        return MIX @ sol.x, sol

    both = eqx.filter_jit(jax.value_and_grad(score, has_aux=True))
    (_, sol), gradient = both(jnp.array(1.0))
    assert (sol.steps, sol.step_size, sol.status) == (4, 0.015, jp.Status.step_limit)
    close(gradient, central(lambda t: both(jnp.array(t))[0][0]), 1e-6)


@pytest.mark.parametrize("rule", [jp.Fixed(0.01), jp.Interpolated()])
def test_unrolled_projections_of_a_closure(rule):
    def score(t):
        def loss(x):
            return 0.005 * jnp.sum((A @ x - t * b) ** 2)

        return (
            MIX @ jp.unroll(loss, jp.Box(-t, 0.2 * t), MIX, jp.ProjectedGradient(rule), steps=2).x
        )

    both = jax.jit(jax.value_and_grad(score))
    close(both(1.0)[1], central(lambda t: both(t)[0]), 1e-6)


def test_a_penalty_for_each_leaf():
    def outputs(t):
        loss = jp.LeastSquares(lambda x: A[:, :3] @ x[0] + t * A[:, 3:] @ x[1], b)
        x0, penalty = (np.zeros(3), np.zeros(3)), (jp.Simplex(2 * t), jp.L1(t))
        return jnp.hstack(jp.minimize(loss, penalty, x0, tol=1e-13).x)

    both = jax.jit(lambda t: jax.jvp(outputs, (t,), (1.0,)))
    close(both(1.0)[1], central(lambda t: both(t)[0]), 1e-5)


@pytest.mark.parametrize(
    "solve",
    [
        lambda loss: jp.best_subset(loss, jp.L0(1.0), effort=0).x,
        lambda loss: jp.path(loss, jp.L0(), [1.0]).x[0],
        lambda loss: jp.path(loss, jp.L1(), [4.0], mode="decreasing").x[0],
    ],
)
@pytest.mark.slow
def test_forward_derivatives_of_searches_and_paths(solve):
    x, change = jax.jvp(lambda b: solve(jp.LeastSquares(A, b)), (b,), (db,))
    close(change[x != 0], np.linalg.lstsq(A[:, x != 0], db)[0], 1e-6)
    assert (x == 0).any() and not change[x == 0].any()
