"""Penalties and sets that couple coordinates, against CVXPY, brute force and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import by_cvxpy, close, regression

import jaxprox as jp

cp = pytest.importorskip("cvxpy")

pytestmark = pytest.mark.slow

rng = np.random.default_rng(0)
P = 9
GROUPS, WEIGHTS = np.arange(P) // 3, np.array([1.0, 2.0, 0.5])
SEQUENCE, NORMAL = np.linspace(1, 0.2, P), np.array([1, -2, 0.5, 0, 1, 1, 3, -1, 2.0])
G, H = rng.normal(size=(14, P)), rng.uniform(-0.1, 0.5, 14)
G, H = np.vstack([G, G[:2], G[0] + G[1]]), np.concatenate([H, H[:2], [H[0] + H[1]]])
GAPS, UPPER = rng.uniform(0, 1, P - 1) * (np.arange(P - 1) != 3), np.where(GROUPS, 0.7, np.inf)


def sorted_norm(x):
    steps = -np.diff(np.append(SEQUENCE, 0))
    return sum(step * cp.sum_largest(cp.abs(x), k + 1) for k, step in enumerate(steps))


def group_norms(x):
    return sum(w * cp.norm(x[g == GROUPS]) for g, w in enumerate(WEIGHTS))


CONVEX = {  # the penalty, the shape of x, and its value or constraints in CVXPY
    "tv": (jp.TotalVariation(0.6), P, lambda x: 0.6 * cp.tv(x)),
    "tv-weights": (jp.TotalVariation(weights=GAPS), P, lambda x: GAPS @ cp.abs(cp.diff(x))),
    "tv-axis": (jp.TotalVariation(0.4, axis=0), (3, 3), lambda x: 0.4 * cp.abs(cp.diff(x)).sum()),
    "slope": (jp.Slope(0.8, SEQUENCE), P, lambda x: 0.8 * sorted_norm(x)),
    "sparse-group": (
        jp.SparseGroupL1(0.8, GROUPS, 0.25, weights=WEIGHTS),
        P,
        lambda x: 0.2 * cp.norm1(x) + 0.6 * group_norms(x),
    ),
    "nuclear": (jp.NuclearNorm(1.1), (4, 2), lambda x: 1.1 * cp.normNuc(x)),
    "nuclear-wide": (jp.NuclearNorm(1.1), (2, 4), lambda x: 1.1 * cp.normNuc(x)),
    "pinball": (jp.Pinball(0.8), P, lambda x: cp.maximum(0.2 * x, -0.8 * x).sum()),
    "section": (
        jp.BoxSection(NORMAL, 1.0, -0.2, UPPER),
        P,
        lambda x: [NORMAL @ x == 1, x >= -0.2, x[3:] <= 0.7],
    ),
    "polyhedron": (jp.Polyhedron(G, H), P, lambda x: [G @ x <= H]),
    "semidefinite": (jp.PositiveSemidefinite(), (3, 3), lambda x: [x == x.T, x >> 0]),
}


def slope_by_differences(function, v, d):
    return (function(v + 1e-6 * d) - function(v - 1e-6 * d)) / 2e-6


@pytest.mark.parametrize("name", CONVEX)
def test_value_prox_and_derivative(name):
    penalty, shape, term = CONVEX[name]
    points = np.random.default_rng(1).normal(size=(4, *np.zeros(shape).shape))
    prox = jax.jit(jax.vmap(lambda v: penalty.prox(v, 0.7)))
    for v, z in zip(points, prox(points), strict=True):
        x, least = by_cvxpy(shape, lambda x, v=v: cp.sum_squares(x - v) / 1.4, term)
        close(z, x, 2e-5)
        close(penalty(z) + np.sum((z - v) ** 2) / 1.4, least, 1e-6)
    d = np.cos(points * 7)
    close(jax.jvp(prox, (points,), (d,))[1], slope_by_differences(prox, points, d), 1e-6)
    single = jax.jit(jax.vmap(lambda v: (z := penalty.prox(v, 0.7), penalty(z))))
    z, value = single(np.concatenate([points, 1e4 * points]).astype("f"))
    assert z.dtype == value.dtype == np.float32 and np.isfinite(value).all()
    close(z[:4], prox(points), 1e-5)


@pytest.mark.parametrize("name", CONVEX)
def test_a_solve_on_uneven_columns_and_its_derivative(name):
    penalty, shape, term = CONVEX[name]
    rows, *responses = np.zeros(shape).shape
    A = regression(n=20, p=rows, k=1)[0] * np.geomspace(0.1, 10, rows)
    b = np.random.default_rng(2).normal(size=(20, *responses))
    solve = jax.jit(lambda b: jp.minimize(jp.LeastSquares(A, b), penalty, tol=1e-12))
    sol, (x, least) = solve(b), by_cvxpy(shape, lambda x: cp.sum_squares(A @ x - b) / 2, term)
    assert sol.converged
    close(sol.value, least, 1e-6)
    close(sol.x, x, 1e-3)
    d, weights = np.cos(7 * b), np.sin(np.arange(x.size)).reshape(x.shape)

    def summary(b):
        return jnp.sum(weights * solve(b).x)

    expected = (summary(b + 1e-4 * d) - summary(b - 1e-4 * d)) / 2e-4
    close(np.sum(jax.grad(summary)(b) * d), expected, 1e-4)


@pytest.mark.parametrize("name", ["tv", "slope", "sparse-group", "nuclear"])
def test_lam_max_is_where_the_path_leaves_its_null_model(name):
    penalty, shape, _ = CONVEX[name]
    rows, *responses = np.zeros(shape).shape
    b = np.random.default_rng(2).normal(size=(20, *responses))
    path = jp.path(jp.LeastSquares(regression(n=20, p=rows, k=1)[0], b), penalty, num=2, ratio=0.99)
    assert path.converged.all() and penalty(path.x[0]) < 1e-8 < 1e-5 < penalty(path.x[1])


def test_derivatives_at_ties_and_at_repeated_singular_values():
    Q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    twins = (Q * [2, 2, 0.3, 0.3]) @ Q.T
    for penalty, v in [
        (jp.NuclearNorm(0.5), twins),
        (jp.NuclearNorm(0.5), np.eye(4, 3) * (1 + 1j)),
        (jp.NuclearNorm(0.5), np.zeros((3, 4))),
        (jp.Rank(0.0, 2), twins),
        (jp.Rank(0.5), np.diag([3.0, 3, 0, 0])),
        (jp.PositiveSemidefinite(), twins - np.eye(4)),
        (jp.TotalVariation(0.5), np.array([1.0, 1, 1, 5, 5])),
        (jp.TotalVariation(0.0), np.ones(4)),
        (jp.Slope(0.5, [3, 2, 1, 1]), np.array([4.0, -4, 2, 2])),
        (jp.Slope(0.1, np.ones(4)), np.array([0.7, -0.7, 0.7, 0.3])),
    ]:
        d = np.cos(np.arange(v.size) ** 2).reshape(v.shape).astype(v.dtype)
        close(jax.jvp(penalty.prox, (v,), (d,))[1], slope_by_differences(penalty.prox, v, d), 1e-6)
    by_lam = jax.jacfwd(lambda lam: jp.NuclearNorm(lam).prox(twins))(0.5)
    close(by_lam, -(Q * [1, 1, 0, 0]) @ Q.T)


def test_total_variation_of_a_long_signal_meets_its_optimality_conditions():
    v = np.cumsum(rng.normal(size=5000)) + 1000
    x = np.asarray(jp.TotalVariation(20.0).prox(v))
    pull, jumps = np.cumsum(x - v)[:-1], np.sign(np.diff(x))
    assert np.abs(pull).max() < 20 + 1e-7
    close(pull[jumps != 0], 20 * jumps[jumps != 0], 1e-7)
    close(jp.TotalVariation(20.0).prox(v.astype("f")), x, 5e-3)


def test_rank_and_sphere_find_the_known_optima():
    M = rng.normal(size=(6, 4))
    U, s, Vh = np.linalg.svd(M, full_matrices=False)
    for penalty, rank in [(jp.Rank(s[2] * s[3] / 2), 3), (jp.Rank(0.01, max_rank=2), 2)]:
        z = penalty.prox(M)
        close(z, (U * s)[:, :rank] @ Vh[:rank])
        close(penalty(z), rank * penalty.lam)
    assert jp.Rank(max_rank=2)(M) == np.inf
    nearest = jax.jit(lambda M: jp.minimize(jp.LeastSquares(np.eye(6), M), penalty).x)
    close(jax.jvp(nearest, (M,), (M**2,))[1], slope_by_differences(penalty.prox, M, M**2), 1e-6)
    sol = jp.minimize(jp.Quadratic(M.T @ M), jp.Sphere(2.0))
    assert sol.converged
    close(sol.value, 2 * s[-1] ** 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jp.Slope(1, [1, 2]), "must not increase"),
        (lambda: jp.Slope(1, [2, 1]).prox(np.ones(3)), "3 coordinates"),
        (lambda: jp.TotalVariation().prox(np.ones((3, 3))), "axis="),
        (lambda: jp.NuclearNorm().prox(np.ones(3)), "needs a matrix"),
        (lambda: jp.PositiveSemidefinite().prox(np.ones((3, 2))), "square"),
        (lambda: jp.SparseGroupL1(1, [0, 1], 1.5), "l1_ratio"),
        (lambda: jp.BoxSection(1, 5, 0, 1).prox(np.ones(3)), "misses the box"),
        (lambda: jp.Polyhedron([[1.0], [-1.0]], [-1, -1]), "empty"),
        (lambda: jp.Polyhedron(G, H[1:]), "rows"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
