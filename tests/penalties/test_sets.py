import itertools

import numpy as np
import pytest
from problems import close
from scipy.optimize import minimize

import jaxprox as jp

P = 5
NORMAL = np.array([1, -2, 0, 0.5, 3.0])
ROWS = np.array([NORMAL, [1, 1, 1, 1, 1], 2 * NORMAL + 1, [0, 0, 0, 0, 0]])
SIGNS = np.array(list(itertools.product([-1, 1], repeat=P)))

# Each set, with its equations and inequalities for SLSQP.
CONVEX = {
    "box": (jp.Box(-1, np.arange(P)), None, lambda z: np.append(z + 1, np.arange(P) - z)),
    "upper bound": (jp.Box(None, 0.5), None, lambda z: 0.5 - z),
    "nonnegative": (jp.NonNegative(), None, lambda z: z),
    "ball": (jp.Ball(1.5, NORMAL), None, lambda z: 2.25 - np.sum((z - NORMAL) ** 2)),
    "l1 ball": (jp.L1Ball(2.0), None, lambda z: 2 - SIGNS @ z),
    "simplex": (jp.Simplex(2.0), lambda z: z.sum() - 2, lambda z: z),
    "hyperplane": (jp.Hyperplane(NORMAL, 1), lambda z: NORMAL @ z - 1, None),
    "half-space": (jp.HalfSpace(NORMAL, -1), None, lambda z: -1 - NORMAL @ z),
    "affine": (jp.Affine(ROWS, [1, 2, 4, 0]), lambda z: ROWS[:2] @ z - [1, 2], None),
}


@pytest.mark.parametrize("name", CONVEX)
def test_projection_agrees_with_slsqp(name):
    region, equal, at_least = CONVEX[name]
    rules = [{"type": t, "fun": f} for t, f in (("eq", equal), ("ineq", at_least)) if f]
    rng = np.random.default_rng(0)
    for v in [np.zeros(P), np.ones(P), *rng.normal(size=(6, P)) * 2]:
        expected = minimize(
            lambda z, v=v: (0.5 * np.sum((z - v) ** 2), z - v),
            rng.normal(size=P),
            jac=True,
            method="SLSQP",
            constraints=rules,
            tol=1e-13,
        ).x
        close(region.prox(v, 7.0), expected, 1e-5)
        assert region(v) == (0 if np.allclose(v, expected, atol=1e-5) else np.inf)


def test_sparse_simplex_against_enumeration():
    rng = np.random.default_rng(1)
    for v in [np.ones(P), *rng.normal(size=(8, P))]:
        distances = [
            np.sum(np.delete(v, kept) ** 2) + np.sum((jp.Simplex().prox(v[kept]) - v[kept]) ** 2)
            for kept in map(list, itertools.combinations(range(P), 2))
        ]
        z = jp.SparseSimplex(2).prox(v)
        assert np.count_nonzero(z) <= 2
        close(np.sum((z - v) ** 2), min(distances), 1e-12)


def large_sets(p):
    rng = np.random.default_rng(2)
    a, A = rng.normal(size=p), rng.normal(size=(4, p))
    A[3], A[0] = A[1] + 1e-3 * A[3], np.arange(p) == 0
    return [
        jp.Box(0.1, 0.3),
        jp.Ball(1e-3, 1000.0),
        jp.Ball(0.7),
        jp.L1Ball(0.3),
        jp.Simplex(),
        jp.SparseSimplex(30),
        jp.Hyperplane(1.0, 0.0),
        jp.HalfSpace(a, -0.1),
        jp.Affine(A, [0, 1, 2, 1]),
        jp.GroupL0(0, np.arange(p) % 3, within=jp.Ball(0.1, 0.3)),
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_projection_is_always_feasible(dtype):
    p, rng = 3000, np.random.default_rng(3)
    points = [
        (scale * v).astype(dtype)
        for scale in (1e-20, 1e-3, 1, 1e4, 1e15)
        for v in (rng.normal(size=p), np.ones(p), 1 + 1e-4 * rng.normal(size=p))
    ]
    for region, v in itertools.product(large_sets(p), points):
        z = region.prox(v, 1.0)
        assert z.dtype == dtype
        assert region(z) == 0, (region, v[0])


def test_complex_sets():
    v = np.array([3 + 4j, 0, 1j])
    close(jp.L1Ball(2.0).prox(v), [1.2 + 1.6j, 0, 0])
    close(jp.Ball(1.0, [0, 0, 1j]).prox(v), [0.6 + 0.8j, 0, 1j])
    close(jp.Hyperplane([1j, 0, 0], 1.0).prox(v), [3 + 1j, 0, 1j])
    close(jp.Affine([[1j, 0, 0]], [1.0]).prox(v), [-1j, 0, 1j])


def test_custom_and_per_leaf_penalties():
    target = {"w": np.array([2.0, -0.2]), "s": np.array([2.0, 0.5]), "b": 0.1}

    def loss(x):
        return sum(0.5 * ((x[name] - target[name]) ** 2).sum() for name in x)

    l1 = jp.CustomPenalty(
        lambda x: abs(x).sum(), lambda x, step: x - x.clip(-step, step), convex=True
    )
    box = jp.CustomSet(lambda x: x.clip(0, 1))
    x0 = {"w": np.ones(2), "s": np.full(2, 9.0), "b": 0.0}
    sol = jp.minimize(loss, {"w": l1, "s": box, "b": None}, x0)
    close(np.hstack([sol.x["w"], sol.x["s"], sol.x["b"]]), [1, 0, 1, 0.5, 0.1])
    close(sol.value, 0.52 + 1 + 0.5)
