"""Seeded convex sums in raw units, some infeasible or unbounded, beside Clarabel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp

cp = pytest.importorskip("cvxpy")

pytestmark = pytest.mark.slow

N, COUNT = 12, 16


def sizes(rng, digits, shape=None):
    return 10 ** rng.uniform(-digits, digits, shape)


def cones(rng, i, x):
    """A cone program in mixed units. The least heights make it infeasible, or a tilt unbounded."""
    K, inside, (slack, y) = (
        rng.normal(size=(6, 4, N)),
        rng.normal(size=N),
        rng.normal(size=(2, 6, 4)),
    )
    y[:, 0] = np.linalg.norm(y[:, 1:], axis=1) + rng.random(6)
    slack[:, 0] = np.linalg.norm(slack[:, 1:], axis=1) + rng.random(6) * (-8 if i % 4 == 0 else 1)
    q = np.einsum("ijk,ij", K, y)
    K[:, 0] -= (i % 8 == 1) * 8 * q / np.linalg.norm(q)
    b, columns, rows = K @ inside - slack, sizes(rng, 3, N), sizes(rng, 3, (6, 1))
    limits = [cp.norm(K[j, 1:] @ x - b[j, 1:]) <= K[j, 0] @ x - b[j, 0] for j in range(6)]
    data = sizes(rng, 4) * q * columns, (K * rows[..., None]).reshape(-1, N) * columns, b * rows
    return data, columns, q @ x, limits


def solve_cones(q, K, b):
    limits = jp.SecondOrderCone().blockwise(4).of(K, b.ravel())
    return jp.minimize(jp.Quadratic(jnp.zeros((N, N), q.dtype), q), limits)


def logistic(rng, i, x):
    """Raw columns, some with a large mean, and classes that may be separable."""
    A, columns = rng.normal(size=(60, N)) + 20 * (i % 3 == 0), sizes(rng, 2, N)
    score, lam, radius = A @ rng.normal(size=N), sizes(rng, 1), 3 * sizes(rng, 1)
    y = 1.0 * (score + i % 2 * rng.normal(size=60) > np.median(score))
    value = cp.sum(cp.logistic(A @ x)) - y @ A @ x + lam * cp.norm1(x / columns)
    return (A * columns, y, lam, np.diag(columns), radius), columns, value, [cp.norm(x) <= radius]


def solve_logistic(A, y, lam, K, radius):
    return jp.minimize(jp.Logistic(A, y), jp.L1(lam) + jp.Ball(radius).of(K))


def poisson(rng, i, x):
    """Large counts, from a start at which the loss may be e²⁰ times its least."""
    A, offset = rng.normal(size=(40, N)) / N**0.5, np.full(40, rng.uniform(0, 7))
    y = 1.0 * rng.poisson(np.exp(A @ np.repeat(rng.normal(size=3), 4) + offset))
    lam, start = 0.1 * y.mean(), 4 * (i % 3) * rng.normal(size=N)
    value = (cp.sum(cp.exp(A @ x + offset)) - y @ A @ x + lam * cp.tv(x)) / y.sum()
    return (A, y, offset, lam, start), 1, value, [cp.norm(A @ x) <= 3]


def solve_poisson(A, y, offset, lam, start):
    terms = jp.TotalVariation(lam) + jp.Ball(3.0).of(A)
    return jp.minimize(jp.Poisson(A, y, offset=offset), terms, start)


def entropy(rng, i, x):
    """A loss that has no value at the start, nor beyond its bounds."""
    G, gains = rng.normal(size=(3, N)), rng.normal(size=N)
    h = G.mean(axis=1) + 0.1 * rng.random(3)
    limits = [x >= 0, cp.sum(x) == 1, G @ x <= h]
    return (gains, G, h, sizes(rng, 4)), 1, -cp.sum(cp.entr(x)) - gains @ x, limits


def solve_entropy(gains, G, h, unit):
    sets = jp.Simplex() + jp.Polyhedron(G, h)
    return jp.minimize(lambda x: unit * x @ (jnp.log(x) - gains), sets, jnp.zeros_like(gains))


def pursuit(rng, i, x):
    """No loss, and fewer rows than columns."""
    A = rng.normal(size=(6, N)) + 3 * (i % 2) * rng.normal(size=(6, 1))
    y, (rows, length, lam) = A[:, :2].sum(axis=1), sizes(rng, 4, 3)
    radius = np.linalg.norm(y) * 10 ** rng.uniform(-2, 0)
    data = rows * A, rows * length * y, rows * length * radius, lam
    return data, 1 / length, cp.norm1(x), [cp.norm(A @ x - y) <= radius]


def solve_pursuit(A, y, radius, lam):
    return jp.minimize(None, jp.L1(lam) + jp.Ball(radius).of(A, y))


@pytest.mark.whole
@pytest.mark.parametrize(
    ("make", "solve", "dtype"),
    [
        (cones, solve_cones, np.float32),
        (cones, solve_cones, np.float64),
        (logistic, solve_logistic, np.float32),
        (poisson, solve_poisson, np.float32),
        (entropy, solve_entropy, np.float32),
        (pursuit, solve_pursuit, np.float64),
    ],
)
def test_statuses_and_values_are_clarabels(make, solve, dtype):
    x = cp.Variable(N)
    made = [make(np.random.default_rng(i), i, x) for i in range(COUNT)]
    found = jax.vmap(solve)(*(np.array(a, dtype) for a in zip(*(m[0] for m in made), strict=True)))
    room = 1e-4 if dtype == np.float32 else 1e-6
    for i, (_, units, objective, limits) in enumerate(made):
        least = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
        ends = {np.inf: jp.Status.infeasible, -np.inf: jp.Status.unbounded}
        assert found.status[i] == ends.get(least, jp.Status.converged), i
        if np.isfinite(least):
            x.value = units * np.asarray(found.x[i], float)
            assert objective.value <= least + room * max(abs(least), 1), i
            assert max(np.max(c.violation()) for c in limits) <= room * (1 + abs(x.value).max()), i
