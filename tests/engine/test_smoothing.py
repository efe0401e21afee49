"""`smoothing=`: against the implicit gradient, closed forms, and training that must succeed."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import close, exhaustive, regression, sampled

import jaxprox as jp

A, b = regression(n=20, p=6)
RAW, W = np.c_[A[:, :5] * [1e3, 1, 1, 1e-2, 1] + 50, np.ones(20)], np.linspace(-1, 2, 6)
K = np.diff(np.eye(6), axis=0)
PROBLEMS = {
    "raw lasso": lambda t: (
        jp.LeastSquares(RAW + t * A, b),
        jp.L1(2 + t, weights=np.arange(6) < 5),
    ),
    "a ball, and a closure": lambda t: (
        lambda x: jnp.sum(jnp.cosh(A @ x / 4 - t * b)),
        jp.Ball(0.1 + t),
    ),
    "qp": lambda t: (jp.LeastSquares(A, b + t), jp.Polyhedron(K + t, 0.1 + t) + jp.L1(1 + t)),
    "splitting": lambda t: (jp.Huber(A, b + t), jp.Box(upper=0.1 + t).of(K + t) + jp.L1(1 + t)),
}


@pytest.mark.parametrize("name", sampled(PROBLEMS, "raw lasso", "qp"))
def test_a_small_smoothing_gives_the_derivative(name):
    def score(t, smoothing):
        sol = jp.minimize(*PROBLEMS[name](t), np.zeros(6), tol=1e-12, smoothing=smoothing)
        return jnp.sin(sol.x) @ W + sol.value / 100

    both = jax.jit(jax.value_and_grad(lambda t: score(t, 1e-4)))
    close(both(0.05)[1] / ((both(0.05 + 1e-6)[0] - both(0.05 - 1e-6)[0]) / 2e-6), 1, 1e-3)


@pytest.mark.parametrize("solver", [None, jp.CoordinateDescent()], ids=["auto", "cd"])
def test_the_gradient_in_the_price_counts_the_entries_that_a_tilt_moves(solver):
    y, g, tau = np.array([2.0, 1.5, 1.3, 0.1, -1.5, 5]), np.array([1.0, 1, 1, 1, -0.1, 0]), 0.3

    def score(lam, ys):
        problem = jp.LeastSquares(np.eye(6), ys), jp.L0(lam), ys, solver
        return jnp.sum(
            jp.minimize_batch(*problem, in_axes=({"b": 0}, None, 0), smoothing=tau).x @ g
        )

    kept = [np.sum((y - side * tau * g) ** 2 > 2) for side in (1, -1)]
    slope = jax.jit(jax.grad(score))(1.0, np.stack([y, np.full(6, np.nan)]))  # a failed lane adds 0
    close(slope, (kept[0] - kept[1]) / (2 * tau))
    assert slope != 0


@pytest.mark.slow
def test_best_subset_against_enumeration_of_the_tilted_problems():
    tau, lam, shift = 3.0, 8.0, A @ np.linalg.solve(A.T @ A, W)
    costs = lam * np.arange(7)
    sizes = [np.argmin(exhaustive(A, b - side * tau * shift) + costs) for side in (1, -1)]
    found = jax.grad(
        lambda lam: jp.best_subset(jp.LeastSquares(A, b), jp.L0(lam), smoothing=tau).x @ W
    )
    close(found(lam), (sizes[0] - sizes[1]) / (2 * tau))
    assert sizes[0] != sizes[1]


@pytest.mark.slow
def test_a_relative_smoothing_ignores_units_and_matches_the_top_k_layer():
    c, g = np.array([0.5, 0.45, -0.2, 0.1, 0.05, -0.9]), np.array([1.0, -1, 0, 0.3, -0.3, 0])

    def chosen(c, g):
        loss, two = jp.Quadratic(np.zeros((6, 6)), -c), jp.Box(0, 1) + jp.Hyperplane(1.0, 1.0)
        return jp.minimize(loss, two, smoothing=jp.Relative(0.2)).x @ g

    slope, layer = jax.jit(jax.grad(chosen)), jp.nn.TopK(1, jp.Relative(0.2))
    close(slope(c, g), np.array([1, -1, 0, 0, 0, 0]) / (2 * 0.2 * 0.9))
    close(slope(1e3 * c, 1e-4 * g) * 1e7, slope(c, g))
    close(jax.grad(lambda c: layer.mask(c) @ g)(c), slope(c, g))
    assert np.count_nonzero(jp.nn.TopK(3)(np.ones((2, 6))), axis=1).tolist() == [3, 3]


@pytest.mark.slow
def test_a_layer_learns_its_price_only_with_smoothing():
    rng = np.random.default_rng(0)
    clean = 4 * rng.normal(size=(128, 20)) * (rng.uniform(size=(128, 20)) < 0.2)
    noisy = clean + rng.normal(size=clean.shape)
    parts = (lambda y: jp.LeastSquares(np.eye(20), y)), jp.L0(0.2), "lam"
    with pytest.warns(UserWarning, match="smoothing"):
        jp.nn.SolveLayer(*parts)
    layer, adam = (
        jp.nn.SolveLayer(*parts, smoothing=jp.Relative(0.1)),
        optax.adam(optax.linear_schedule(0.5, 0, 60), b2=0.9),
    )

    @eqx.filter_jit
    def step(layer, state):
        error, slope = eqx.filter_value_and_grad(
            lambda f: jnp.mean((jax.vmap(f)(noisy) - clean) ** 2)
        )(layer)
        update, state = adam.update(slope, state)
        return eqx.apply_updates(layer, update), state, error

    state = adam.init(eqx.filter(layer, eqx.is_array))
    for _ in range(60):
        layer, state, error = step(layer, state)
    best = min(
        np.mean((noisy * (noisy**2 > 2 * lam) - clean) ** 2) for lam in np.geomspace(0.1, 20, 50)
    )
    assert error < 1.05 * best


@pytest.mark.slow
def test_the_fenchel_young_loss_of_entropy_is_the_cross_entropy():
    def loss(scores):
        return jp.nn.fenchel_young_loss(
            lambda x: -scores @ x, jp.Entropy() + jp.Simplex(), np.eye(6)[2]
        )

    value, slope = jax.value_and_grad(loss)(W)
    close(value, -jax.nn.log_softmax(W)[2])
    close(slope, jax.nn.softmax(W) - np.eye(6)[2])


@pytest.mark.slow
def test_optax_perturbations_work_on_a_solve():
    vertex = lambda c: jp.minimize(jp.Quadratic(np.zeros((6, 6)), -c), jp.Simplex()).x  # noqa: E731
    average = optax.perturbations.make_perturbed_fun(
        vertex, 2000, 1.0, optax.perturbations.Gumbel()
    )
    close(jax.jit(average)(jax.random.key(0), W), jax.nn.softmax(W), 0.03)


def test_bad_use_is_refused():
    def solved(t, smoothing=0.1):
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(t), smoothing=smoothing).x

    with pytest.raises(ValueError, match="smoothing must be greater than 0"):
        solved(1.0, 0.0)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jvp(solved, (1.0,), (1.0,))


@pytest.mark.slow
def test_a_tilt_that_leaves_a_wide_problem_unbounded_is_cut():
    rng = np.random.default_rng(0)
    wide, y = rng.normal(size=(40, 60)) / 40**0.5, rng.normal(size=40)

    def slope(smoothing):
        def score(A):
            x = jp.minimize(jp.LeastSquares(A, y), jp.L0(0.5), smoothing=smoothing).x
            return jnp.sum(jnp.sin(1 + x))

        return jax.grad(score)(wide)

    cut = slope(1.0)
    assert 0 < abs(cut).max() < 100
    assert any(np.allclose(cut, slope(0.25**k), atol=1e-6) for k in range(1, 6))
