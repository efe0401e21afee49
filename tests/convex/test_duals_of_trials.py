"""Multipliers, warm starts and certificates of the convex sums that take no Newton route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, regression

import jaxprox as jp

RNG = np.random.default_rng(0)
A, b = regression(n=30, p=8)
A = A * 10 ** np.linspace(-1, 1, 8)
K, c = RNG.normal(size=(3, 8)) * [[1], [30], [0.1]], RNG.normal(size=3)
NORMAL, GROUPS, EYE = 1 + RNG.random(8), np.arange(8) // 2, np.eye(8)


def on_x(h):
    return h, h, EYE, 0


def of(h, K=K, c=0):
    return h.of(K, c + np.zeros(len(K))), h, K, c


def on_rows(h, K, c, lower=0.0):
    """A set whose multiplier is that of `lower ≤ Kx − c ≤ 0`."""
    return h, jp.Box(lower, 0.0), np.atleast_2d(K), c


BOX, L1, TV = on_x(jp.Box(-0.1, 0.2)), on_x(jp.L1(2.0)), on_x(jp.TotalVariation(1.0))
PLANE = on_rows(jp.Hyperplane(NORMAL, 0.3), NORMAL, 0.3)
EXACT = {
    "l1 in a box": [BOX, L1],
    "a turnover on a simplex": [on_x(jp.Simplex()), on_x(jp.L1(0.5).around(np.full(8, 0.125)))],
    "a curved term in a box": [on_x(jp.ElasticNet(1.0, 0.5)), BOX],
    "a kink on a bound": [L1, on_x(jp.NonNegative())],
    "three out of order": [L1, TV, BOX],
    "groups": [on_x(jp.GroupL1(3.0, GROUPS)), L1],
    "a section": [BOX, PLANE, L1],
    "a capped simplex": [on_x(jp.Simplex()), on_x(jp.Box(0.01, 0.3))],
    "a plane": [PLANE],
    "equations": [on_rows(jp.Affine(K, c), K, c)],
    "inequalities": [on_rows(jp.Polyhedron(K, -abs(c)), K, -abs(c), None)],
}
SPLIT = {
    "rows of many sizes": [L1, of(jp.Box(-0.05, 0.05)), BOX],
    "two on x": [on_x(jp.Ball(0.3)), BOX],
    "a plane and a cone": [of(jp.Ball(0.1), K, 0.01 * c), PLANE, L1],
}


def total(terms):
    return sum(term[0] for term in terms)


def assert_optimal(terms, sol, gradient):
    """Each is a subgradient, as the term's prox undoes it, and they cancel the gradient."""
    assert sol.converged and len(sol.duals) == len(terms)
    for (_, h, K, c), y in zip(terms, sol.duals, strict=True):
        image, y = K @ sol.x - c, np.atleast_1d(y)
        close(h.prox(image + 0.01 * y, 0.01), image, 1e-6)
        gradient = gradient + y @ K
    close(gradient, 0, 1e-5)


def quick(cases, count):
    return [
        name if i < count else pytest.param(name, marks=pytest.mark.slow)
        for i, name in enumerate(cases)
    ]


@pytest.mark.parametrize("name", [*quick(EXACT, 2), *quick(SPLIT, 1)])
def test_the_multipliers_meet_the_optimality_conditions(name):
    terms, solver = (EXACT[name], jp.NPG()) if name in EXACT else (SPLIT[name], jp.PrimalDual())
    sol = jp.minimize(jp.LeastSquares(A, b), total(terms), solver=jp.Auto(solver), tol=1e-10)
    assert_optimal(terms, sol, (A @ sol.x - b) @ A)


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], [BOX], [L1, on_x(jp.Ball(0.3))]])
def test_a_first_term_that_stands_for_the_loss_has_its_multiplier(others):
    terms = [of(jp.L1(1.0), A, b), *others]
    assert_optimal(terms, jp.minimize(None, total(terms), solver=jp.PrimalDual()), 0)


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.parametrize(
    ("penalty", "solver"),
    [
        (lambda t: jp.Hyperplane(NORMAL + t, 0.3) + jp.Box(-t, 0.2) + jp.L1(t), jp.NPG()),
        (lambda t: jp.Affine(K + t * K[::-1], c), jp.NPG()),
        (lambda t: jp.Box(-0.1 * t, 0.05).of(K + t) + jp.Ball(t), jp.PrimalDual()),
    ],
)
def test_their_derivatives_are_those_of_differences(penalty, solver):
    def priced(t):
        sol = jp.minimize(jp.LeastSquares(A, b), penalty(t), solver=jp.Auto(solver), tol=1e-11)
        return sum(jnp.sum(jnp.sin(jnp.arange(1.0, y.size + 1)) * y.ravel()) for y in sol.duals)

    (low, _, high), slopes = jax.jit(jax.vmap(jax.value_and_grad(priced)))(
        0.3 + np.array([-1e-4, 0, 1e-4])
    )
    np.testing.assert_allclose(slopes[1], (high - low) / 2e-4, rtol=1e-3)


@pytest.mark.slow
def test_splitting_goes_on_from_the_multipliers_of_each_lane():
    t = np.linspace(0, 1, 60)
    signals = np.float32((t > [[0.3], [0.6]]) + 0.1 * RNG.normal(size=(2, 60)))

    def denoised(signals, start):
        loss, steps = jp.LeastSquares(np.eye(60, dtype=np.float32), signals), jp.L1(0.3)
        options = {"solver": jp.PrimalDual(newton=False), "in_axes": (0, None, 0)}
        return jp.minimize_batch(loss, steps.of(jnp.diff), start, **options)

    first = denoised(signals, 0 * signals)
    warm, from_x = denoised(signals + 1e-5, first), denoised(signals + 1e-5, first.x)
    assert warm.converged.all() and (4 * warm.steps < from_x.steps).all()
    close(warm.x, jax.vmap(jp.TotalVariation(0.3).prox)(signals), 1e-3)


@pytest.mark.slow
def test_a_matrix_free_sum_has_certificates():
    def solved(floor, pull):
        rises = jp.Box(lower=floor).of(jnp.diff) + jp.Ball(1.0).of(lambda x: x[:4])
        return jp.minimize(lambda x: pull * x[-1], rises, jnp.zeros(6))

    sols = jax.vmap(solved)(np.array([0.1, 1.0, 0.1]), np.array([1.0, 1.0, -1.0]))
    assert sols.status.tolist() == [jp.Status.converged, jp.Status.infeasible, jp.Status.unbounded]
    assert sols.value[1] == np.inf
