"""Sums that have an exact prox."""

import itertools

import jax
import numpy as np
import pytest
from problems import by_cvxpy, close, regression

import jaxprox as jp

cp = pytest.importorskip("cvxpy")

V = 2 * np.random.default_rng(0).normal(size=12)
GROUPS = np.arange(12) // 3


@pytest.mark.parametrize("box", [(-1.0, 0.7), (0.3, 2.5), (0.0, 9.0)])
@pytest.mark.parametrize(
    "h", [jp.L1(0.8), jp.ElasticNet(0.8), jp.MCP(0.8), jp.SCAD(0.8), jp.L0(0.4, l2=0.1)], ids=repr
)
def test_a_separable_penalty_with_a_box_beats_a_fine_grid(h, box):
    both, grid = h + jp.Box(*box), np.append(np.linspace(*box, 4001), np.clip(0, *box))
    on_grid = np.asarray(jax.vmap(lambda z: h(z[None]))(grid))
    for step in (0.5, 4.0):
        z = np.asarray(both.prox(V, step))
        least = (on_grid + (grid - V[:, None]) ** 2 / (2 * step)).min(axis=1).sum()
        assert both(z) + np.sum((z - V) ** 2) / (2 * step) <= least + 1e-12


def norms(x):
    return sum(cp.norm(x[g == GROUPS]) for g in range(4))


CONVEX = {
    "fused": (jp.TotalVariation(0.6) + jp.L1(0.3), lambda x: 0.6 * cp.tv(x) + 0.3 * cp.norm1(x)),
    "in a box": (
        jp.Box(-1, 1) + jp.TotalVariation(0.6),
        lambda x: 0.6 * cp.tv(x),
        lambda x: [cp.abs(x) <= 1],
    ),
    "groups": (jp.GroupL1(0.9, GROUPS) + jp.L1(0.3), lambda x: 0.9 * norms(x) + 0.3 * cp.norm1(x)),
    "signed": (jp.GroupL1(1.0, GROUPS) + jp.NonNegative(), norms, lambda x: [x >= 0]),
    "capped": (jp.Simplex() + jp.Box(upper=0.3), lambda x: [x >= 0, x <= 0.3, cp.sum(x) == 1]),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_sum_has_the_prox_that_cvxpy_finds(name):
    both, *parts = CONVEX[name]
    close(both.prox(V, 1.0), by_cvxpy(12, lambda x: cp.sum_squares(x - V) / 2, *parts)[0], 2e-5)


@pytest.mark.parametrize("h", [jp.L0(0.02), jp.L0(max_nonzero=2), jp.L0(0.01, max_nonzero=3)])
def test_l0_on_the_simplex_against_every_support(h):
    both = h + jp.Simplex()
    for v in np.random.default_rng(1).normal(0.2, 0.3, (5, 6)):
        costs = []
        for mask in list(itertools.product([False, True], repeat=6))[1:]:
            z = np.zeros(6)
            z[list(mask)] = jp.Simplex().prox(v[list(mask)])
            costs.append(h(z) + np.sum((z - v) ** 2) / 2)
        z = both.prox(v, 1.0)
        close(both(z) + np.sum((z - v) ** 2) / 2, min(costs), 1e-12)


@pytest.mark.parametrize("solver", [None, jp.ActiveSetNewton(), jp.CoordinateDescent(), jp.TRDH()])
def test_solvers_take_a_bounded_lasso(solver):
    A, b = regression()
    parts = lambda x: cp.sum_squares(A @ x - b) / 2 + cp.norm1(x), lambda x: [x >= -0.5, x <= 1]  # noqa: E731
    sol = jp.minimize(jp.LeastSquares(A, b), jp.L1(1.0) + jp.Box(-0.5, 1), solver=solver)
    close(sol.x, by_cvxpy(12, *parts)[0], 1e-6)


def test_a_path_varies_the_first_lam_of_a_sum():
    A, b = regression()
    loss = jp.LeastSquares(A, b)
    path = jp.path(loss, jp.L1() + jp.NonNegative(), num=8)
    assert not path.x[0].any() and path.x[1].any()
    close(path.x[5], jp.minimize(loss, jp.L1(path.lams[5]) + jp.NonNegative()).x, 1e-6)
