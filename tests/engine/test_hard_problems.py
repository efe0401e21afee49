"""Huge costs and bounds, far and zero solutions, and parallel rows, against planted answers.

`bench/statuses.py` makes a large draw of the same problems.
"""

import collections

import hard_fits
import hard_programs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, regression, sampled
from scipy.optimize import linear_sum_assignment

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64


@pytest.fixture
def float32():
    with enable_x64(False):
        yield


@pytest.mark.parametrize("bits", sampled([32, 64], "32"))
def test_hard_programs(bits):
    with enable_x64(bits == 64):
        counts = collections.Counter(
            hard_programs.verdicts(8 * len(hard_programs.KINDS), bits == 64)
        )
    assert counts["false"] == 0 and counts["right"] >= 0.985 * counts.total(), counts


@pytest.mark.parametrize(
    "case",
    sampled([(f, bits) for f in hard_fits.FAMILIES for bits in (32, 64)], "('table', 32)"),
)
def test_hard_fits(case):
    family, wide = case[0], case[1] == 64
    with enable_x64(wide):
        counts = collections.Counter(hard_fits.verdicts(family, 64, wide))
    # In float32 the augmented Lagrangian does not always resolve what is left beside a mask.
    least = 0.88 if case == ("l0 sum", 32) else 0.96
    assert counts["false"] == 0 and counts["right"] >= least * counts.total(), counts


@pytest.mark.slow
def test_forbidden_pairs_of_an_assignment(float32):
    rng, k = np.random.default_rng(0), 5
    forbidden = (rng.random((30, k, k)) < 0.4) & ~np.eye(k, dtype=bool)
    huge = np.resize([1e6, 1e9, np.inf], 30)[:, None, None]
    costs = np.where(forbidden, huge, rng.uniform(0.5, 1.5, forbidden.shape))
    sums = np.r_[np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))]
    terms = jp.Affine(sums, np.ones(2 * k)) + jp.Polyhedron(-np.eye(k * k), 0.0)
    solve = lambda c: jp.minimize(jp.Quadratic(np.zeros((k * k, k * k)), c.ravel()), terms)  # noqa: E731
    sols = jax.jit(jax.vmap(solve))(costs)
    assert sols.converged.all()
    close(sols.value, [cost[linear_sum_assignment(cost)].sum() for cost in costs], 1e-4)


MASKED = {
    "quadratic": lambda z: jp.Quadratic(np.eye(6), -z),
    "table": lambda z: jp.LeastSquares(np.eye(6), z),
    "function": lambda z: lambda x: x @ x / 2 - z @ x,
}


@pytest.mark.parametrize("name", sampled(MASKED, "function"))
def test_a_masked_sparsemax_and_its_gradient(name, float32):
    def first(z):
        sol = jp.minimize(MASKED[name](z), jp.Simplex(), np.ones(6) / 6)
        return sol.x @ np.array([1, 0, 0, 0, 1e6, 0]), sol

    for mask in (-1e5, -1e9):
        slope, sol = jax.jit(jax.grad(first, has_aux=True))(np.r_[0.9, 0.5, -0.3, 0.1, mask, mask])
        assert sol.converged
        close(sol.x, [0.7, 0.3, 0, 0, 0, 0], 3e-3)
        close(slope, [0.5, -0.5, 0, 0, 0, 0], 1e-3)


def small_program(Q, q, G, h, lower=-np.inf, upper=np.inf, x0=(0, 0)):
    """Of one shape, and with a set that is traced, so that an empty one is not refused."""
    given = (Q, q, G, h, np.zeros(2) + lower, np.zeros(2) + upper, x0)
    return _small_program(*(np.array(a, "f") for a in given))


@jax.jit
def _small_program(Q, q, G, h, lower, upper, x0):
    return jp.minimize(jp.Quadratic(Q, q), jp.Polyhedron(G, h) + jp.Box(lower, upper), x0)


def test_certificates_and_minima_of_small_programs(float32):
    none, eye, both = np.zeros((2, 2)), np.eye(2), [[1, 1], [-1, -1]]
    for status, program in [
        ("infeasible", (none, [-1, -1], both, [1, -2], -1e30, 1e30)),
        ("infeasible", (none, [1, -1], [[1, 0], [-1, 0]], [1, -2], 0)),  # which has a ray too
        ("unbounded", (none, [1e6, -1], none, [1, 1], 0)),
        ("unbounded", ([[2, 6], [6, 2]], [0, 0], both, [2, -2])),  # whose stationary point is a top
        ("converged", (eye, [0, 0], [[1, -1], [-1.01, 1]], [-1, 0])),
        ("converged", (eye, [-1, -1], [[0, 0], [1, 1]], [-1e-17, 0.5])),
        ("converged", (-eye, [0.1, 0.2], both, [1, 0], 0)),
        ("converged", (none, [1, -1e-3], none, [1, 1], 0, [1, 1e6])),
    ]:
        assert jp.Status(int(small_program(*program).status)).name == status, program


@pytest.mark.slow
def test_a_warm_start_from_a_wild_problem_does_no_harm(float32):
    G = np.random.default_rng(0).normal(size=(9, 4))
    solve = jax.jit(
        lambda q, h, x0: jp.minimize(jp.Quadratic(np.eye(4), q), jp.Polyhedron(G, h), x0)
    )
    cold = solve(np.ones(4), np.full(9, 0.1), None)
    for q, h in ((1e8, 1e6), (1, -1e6)):
        warm = solve(np.ones(4), np.full(9, 0.1), solve(np.full(4, q * 1.0), np.full(9, h), cold))
        assert warm.converged
        close(warm.x, cold.x, 1e-5)


def test_a_mean_that_a_simplex_absorbs_changes_nothing(float32):
    Z, r = (np.round(64 * a) / 64 for a in regression(n=20, p=6))
    terms = jp.Simplex() + jp.Polyhedron(np.eye(6), np.full(6, 0.4))
    plain, moved = (jp.minimize(jp.LeastSquares(Z + m, r + m), terms) for m in (0, 1000))
    close(moved.x, plain.x, 1e-3)
    close((Z @ plain.x - r) @ Z + sum(plain.duals), 0, 1e-3)


@pytest.mark.slow
def test_derivatives_beside_pinned_coordinates():
    Q, q = np.array([[4, 1, 0], [1, 3, 1], [0, 1, 2.0]]), np.array([1, -2, 0.5])

    def on_its_bound(t):
        terms = jp.Affine(np.eye(3)[:1], t) + jp.Box([-0.5, -9, -9], 9)
        return jp.minimize(jp.Quadratic(Q, q), terms).x

    def price(h):
        loss = jp.Quadratic(np.eye(2), [-3.0, -2])
        return jp.minimize(loss, jp.Polyhedron([[1.0, 1]], h), smoothing=1e-2).duals[0][0]

    for jacobian in (jax.jacrev, jax.jacfwd):
        close(jacobian(on_its_bound)(np.array([-0.5]))[:, 0], [1, -0.4, 0.2])
    close(jax.grad(price)(np.ones(1)), -0.5)


def test_a_polyhedron_is_refused_only_if_it_is_empty():
    jp.Polyhedron(-1e-10 * np.eye(2), [-1e-4, -1e-4])
    jp.Polyhedron([[0.0, 0], [1, 1]], [-1e-17, 1])
    with pytest.raises(ValueError, match="empty"):
        jp.Polyhedron([[1e-9, 1e3], [-1e-3, -1e9]], [1, -1.01e6])


@pytest.mark.slow
def test_a_decay_in_raw_units_is_fitted(float32):
    rng, t = np.random.default_rng(0), np.linspace(0, 5e-6, 40)
    units, truth = np.array([1e6, 1e-6, 1e6]), np.array([2, 1.3, 0.5])
    y = 1e6 * (2 * np.exp(-t / 1.3e-6) + 0.5)

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-t / p[1]) + p[2] - y) ** 2)

    sols = jp.multistart(misfit, None, rng.uniform(0.5, 3, (16, 3)) * units, warn=False)
    found = np.asarray(sols.x[sols.converged]) / units
    is_flat = found[:, 1] < 0.01  # a decay that ends before the second point has a level plateau
    assert np.sum(~is_flat) >= 8
    close(found[~is_flat] - truth, 0, 1e-2)
    close(found[is_flat, 2] - y[1:].mean() / 1e6, 0, 1e-3)


def test_two_minima_beside_a_large_coordinate_are_two():
    x = np.array([[5000, 1], [5000.01, 1.0001], [5000, -1]])
    found = jp.Minima(x, np.array([0.3, 0.30001, -0.3]), np.ones(3, int), 3).merged(1e-3)
    assert found.count.tolist() == [1, 2]


@pytest.mark.parametrize("mask", [-1e9, -np.inf])
def test_padding_changes_neither_the_top_entries_nor_their_gradient(mask):
    scores, gains = np.random.default_rng(0).normal(size=(2, 20, 8))
    top, padded = jp.nn.TopK(3), np.c_[scores, np.full((20, 12), mask)]
    slope = jax.jit(jax.grad(lambda s: (top.mask(s)[:, :8] * gains).sum()))
    close(top(padded)[:, :8], top(scores))
    close(slope(padded)[:, :8], slope(scores))
    assert not np.any(top(padded)[:, 8:]) and np.any(slope(scores))


def test_a_small_penalty_is_resolved_beside_a_large_gradient(float32):
    rng, lam = np.random.default_rng(0), 0.01
    A = rng.normal(size=(40, 30)) / 6
    b = A @ np.r_[20, rng.normal(size=29)]
    sol = jp.minimize(jp.LeastSquares(lambda x: A @ x, b), jp.L1(lam), np.zeros(30))
    x = np.asarray(sol.x, float)
    assert sol.converged and abs((A @ x - b) @ A + lam * np.sign(x))[x != 0].max() < 2e-3 * lam
