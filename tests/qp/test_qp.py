"""The QP solver against Clarabel, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import by_cvxpy, close

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64

cp = pytest.importorskip("cvxpy")

N, M, P = 8, 20, 2
SOLVABLE = ["plain", "scaled", "degenerate", "singular", "lp", "lp scaled", "lp degenerate"]


def drawn(kind, seed):
    """`Q, q, G, h, A, b`, the same problem in other units, and the unit of `x` and of the cost."""
    rng = np.random.default_rng(seed)
    L, G, A, z = (rng.normal(size=shape) for shape in ((N, N), (M, N), (P, N), N))
    Q, q, slack = L @ L.T / N + 0.01 * np.eye(N), rng.normal(size=N), rng.uniform(0.1, 1, M)
    if "degenerate" in kind:
        slack[:16], G[1], G[2], A[1] = 0, G[0], 3 * G[0], A[0]
    if "lp" in kind or "singular" in kind:
        Q, q = ("lp" not in kind) * L[:, :3] @ L[:, :3].T, -rng.uniform(0, 1, M) @ G
    if "unbounded" in kind:
        ray = np.linalg.svd(np.r_[A, Q])[2][-1]
        G, q = -np.sign(G @ ray)[:, None] * G, q - ray * (q @ ray + 0.3)
    h = G @ z + slack
    if "infeasible" in kind:
        w = rng.uniform(0, 1, 5)
        G[-1], h[-1] = -w @ G[:5], -w @ h[:5] - 0.3
    D, E, c = (10.0 ** (("scaled" in kind) * rng.uniform(-3, 3, size)) for size in (N, M, ()))
    other = c * Q * np.outer(D, D), c * q * D, G * np.outer(E, D), h * E, A * D, A @ z
    return (Q, q, G, h, A, A @ z), other, D, c


def solve(Q, q, G, h, A, b, **options):
    return jp.minimize(jp.Quadratic(Q, q), jp.Polyhedron(G, h) + jp.Affine(A, b), **options)


def clarabel(Q, q, G, h, A, b):
    quadratic = lambda x: cp.quad_form(x, cp.psd_wrap(Q)) / 2 + q @ x  # noqa: E731
    return by_cvxpy(len(q), quadratic, lambda x: [G @ x <= h, A @ x == b])


@pytest.mark.parametrize("wide", [False, True])
def test_random_programs_in_one_batch(wide):
    kinds = [*SOLVABLE, "infeasible", "lp infeasible", "lp unbounded", "singular unbounded"]
    cases = [(kind, *drawn(kind, seed)) for kind in kinds for seed in range(4)]
    with enable_x64(wide):
        sols = jax.jit(jax.vmap(solve))(*map(np.stack, zip(*(c[2] for c in cases), strict=True)))
    sols, error = jax.tree.map(np.asarray, sols), 1e-7 if wide else 3e-4
    assert sols.method == "QP" and np.isfinite(sols.x).all()
    for i, (kind, plain, (Q, q, G, h, A, _), unit, cost) in enumerate(cases):
        sol = sols[i]
        if kind not in SOLVABLE:
            assert jp.Status(sol.status).name == kind.split()[-1]
            continue
        (x, value), (y, z) = clarabel(*plain), sol.duals
        assert sol.converged and np.all(y >= 0), kind
        close(sol.value / cost, value, error * (1 + abs(value)))
        close(sol.x * unit, x, 10 * error)
        close((Q @ sol.x + q + y @ G + z @ A) / (cost * unit), 0, 10 * error * abs(plain[1]).max())
        close(y * (G @ sol.x - h) / cost, 0, 30 * error)


@pytest.mark.parametrize("kind", ["plain", "lp"])
def test_derivatives_of_the_point_the_value_and_the_multipliers(kind):
    given, rng = drawn(kind, 1)[0], np.random.default_rng(0)
    change = [rng.normal(size=a.shape) * bool(a.any()) for a in given]

    @jax.jit
    def score(t):
        sol = solve(*(a + t * d for a, d in zip(given, change, strict=True)))
        return jnp.sum(jnp.sin(jnp.hstack([sol.x, sol.value, *sol.duals])))

    slope = jax.jit(jax.grad(score))
    close(slope(0.0) / ((score(1e-6) - score(-1e-6)) / 2e-6), 1, 1e-5)
    if kind == "plain":
        close(jax.jacfwd(slope)(0.0) / ((slope(1e-6) - slope(-1e-6)) / 2e-6), 1, 1e-4)


def test_failed_lanes_and_ties_leave_a_shared_gradient_alone():
    G, costs = np.array([[1.0, 1], [-1, 0], [0, -1]]), np.array([[-1.0, -2], [-1, -2], [-1, -1]])

    def total(G, hs, costs):
        one = lambda h, c: jp.minimize(jp.Quadratic(np.zeros((2, 2)), c), jp.Polyhedron(G, h))  # noqa: E731
        sols = jax.vmap(one)(hs, costs)
        return jnp.sum(sols.x @ np.array([3.0, 1])), sols.status

    hs = np.array([[1.0, 0, 0], [-1, 0, 0], [1, 0, 0]])
    (dG, dh, dc), status = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(G, hs, costs)
    assert status.tolist() == [0, jp.Status.infeasible, 0] and np.isfinite(dG).all()
    close(dh, [[1, -2, 0], [0, 0, 0], [2, 0, 0]])
    close(dc, 0)
    assert not np.any(dc[:2])


def test_every_way_of_writing_rows_and_the_order_of_the_multipliers():
    rng = np.random.default_rng(0)
    A, b, K, held = (
        rng.normal(size=(30, 6)),
        rng.normal(size=30),
        rng.normal(size=(3, 6)),
        rng.dirichlet(np.ones(6)),
    )
    a, loss = rng.normal(size=6), jp.LeastSquares(A, b) + jp.Quadratic(np.eye(6), held)
    terms = [
        jp.Box(upper=0.3),
        jp.L1(2.0).of(K, K @ held),
        jp.Simplex(),
        jp.HalfSpace(a, a @ held - 0.05),
    ]
    terms += [jp.L1(3.0).around(held), jp.Polyhedron(K, [np.inf, 9, 9]), jp.Affine(K[:0], [])]
    sol = jp.minimize(loss, sum(terms))
    x, value = by_cvxpy(
        6,
        lambda x: cp.sum_squares(A @ x - b) / 2 + cp.sum_squares(x) / 2 + held @ x,
        lambda x: 2 * cp.norm1(K @ (x - held)) + 3 * cp.norm1(x - held),
        lambda x: [x <= 0.3, x >= 0, cp.sum(x) == 1, a @ x <= a @ held - 0.05],
    )
    close(np.append(sol.x, sol.value), np.append(x, value), 1e-6)
    for edge in (held, 0.3, 0):
        assert np.array_equal(sol.x == edge, abs(x - edge) < 1e-6)
    assert [np.shape(y) for y in sol.duals] == [(6,), (3,), (6,), (), (6,), (3,), (0,)]
    box, fused, simplex, half, trade, *_ = sol.duals
    close(jax.grad(loss)(sol.x) + box + fused @ K + simplex + half * a + trade, 0)
    again = jp.minimize(loss, sum(terms), sol)
    assert again.steps == 1 and again.converged


def test_a_lone_set_has_its_multiplier_from_any_method():
    sol = jp.minimize(lambda x: jnp.sum(jnp.exp(x) - 3 * x), jp.Box(upper=[0.0, 2]), np.zeros(2))
    close(sol.duals[0], [2, 0])


@pytest.mark.slow
def test_an_indefinite_program_goes_downhill_from_its_start():
    loss = jp.Quadratic(np.diag([-1.0, 2]), [0.1, -1])
    for side in (-1, 1):
        sol = jp.minimize(loss, jp.Box(-1, 1), [0.5 * side, 0])
        assert sol.converged and sol.method == "QP"
        close(sol.x, [side, 0.5])
    assert jp.minimize(loss, jp.Box(upper=1), [-0.5, 0], warn=False).status == jp.Status.unbounded


def test_raw_columns_in_float32():
    rng = np.random.default_rng(0)
    A = np.c_[
        rng.normal(size=(200, 3)) * [1e4, 1, 1e-3], rng.integers(1990, 2020, 200), np.ones(200)
    ]
    b = A @ [1e-4, -1, 1e3, 0.1, -200] + 0.1 * rng.normal(size=200)
    G = -np.eye(5)[:2]
    with enable_x64(False):
        sol = jp.minimize(jp.LeastSquares(A, b), jp.Polyhedron(G, 0))
    least = np.linalg.lstsq(A[:, [0, 2, 3, 4]], b)[1][0] / 2
    assert sol.converged and sol.x[1] == 0
    close(np.sum((A @ np.asarray(sol.x, float) - b) ** 2) / 2 / least, 1, 1e-3)


@pytest.mark.slow
def test_a_batch_names_the_parameter_of_a_term():
    held = np.random.default_rng(0).dirichlet(np.ones(3), 4)
    loss, plane = jp.Quadratic(np.eye(3), held[::-1]), jp.Affine(np.ones((1, 3)), [1.0])
    penalty = plane + jp.L1(0.1).of(np.eye(3), held)
    sols = jp.minimize_batch(loss, penalty, in_axes=({"c": 0}, {"1.b": 0}, None))
    for i in (0, 3):
        own = plane + jp.L1(0.1).of(np.eye(3), held[i])
        close(sols.x[i], jp.minimize(jp.Quadratic(np.eye(3), held[3 - i]), own).x)
    with pytest.raises(ValueError, match="2 terms have"):
        jp.minimize_batch(loss, penalty, in_axes=({"c": 0}, {"b": 0}, None))
