"""Second-order cones, alone and as constraints."""

import jax
import numpy as np
import pytest
from problems import close

import jaxprox as jp

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_projection_is_moreaus_decomposition(dtype):
    """On a self-dual cone, `z` is the projection if it and `z − v` are inside, and orthogonal."""
    v = np.r_[RNG.normal(size=(200, 4)), np.zeros((1, 4)), np.eye(4), -np.eye(4)].astype(dtype)
    cones, sizes = jp.SecondOrderCone().blockwise(), 10 ** RNG.uniform(-25, 25, (len(v), 1))
    found = cones.prox(v * dtype(sizes))
    z = np.asarray(found) / sizes
    assert cones(found) == 0 and cones(v) == np.inf and found.dtype == dtype
    for part in (z, z - v):
        assert (np.linalg.norm(part[:, 1:], axis=1) <= part[:, 0] + 1e-5).all()
    close(np.sum(z * (z - v), axis=1), np.zeros(len(v)), 1e-5)
    assert np.isfinite(jax.grad(lambda v: cones.prox(v).sum())(v)).all()


@pytest.mark.slow
def test_friction_cones_of_a_linear_map():
    cp = pytest.importorskip("cvxpy")
    K, wanted, x = RNG.normal(size=(6, 5)), 3 * RNG.normal(size=5), cp.Variable(5)
    b = np.array([-1.0, 0, 0, -1, 0, 0])
    cones = [cp.norm((K @ x - b)[i + 1 : i + 3]) <= (K @ x - b)[i] for i in (0, 3)]
    least = cp.Problem(cp.Minimize(cp.sum_squares(x - wanted) / 2), cones).solve(cp.CLARABEL)
    sol = jp.minimize(
        jp.LeastSquares(np.eye(5), wanted), jp.SecondOrderCone().blockwise(3).of(K, b)
    )
    assert least > 0.1
    close(sol.value, least, 1e-5)
    close(sol.x, x.value, 1e-3)


@pytest.mark.slow
def test_a_count_of_assets_under_a_risk_cap_is_best_on_its_support():
    cp = pytest.importorskip("cvxpy")
    risks, gains = np.linspace(0.1, 0.4, 8), np.linspace(0.02, 0.12, 8)
    sets = jp.SparseSimplex(3) + jp.Ball(0.15).of(np.diag(risks))
    sol = jp.minimize(jp.Quadratic(np.zeros((8, 8)), -gains), sets)
    kept, x = np.flatnonzero(sol.x), cp.Variable(np.count_nonzero(sol.x), nonneg=True)
    limits = [cp.sum(x) == 1, cp.norm(cp.multiply(risks[kept], x)) <= 0.15]
    assert len(kept) <= 3
    close(-sol.value, cp.Problem(cp.Maximize(gains[kept] @ x), limits).solve(cp.CLARABEL), 1e-6)
