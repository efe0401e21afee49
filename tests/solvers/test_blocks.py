import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from problems import close, l1_logistic, lasso, regression, rosenbrock

import jaxprox as jp

pytestmark = pytest.mark.slow

A, b = regression(2, n=60, p=8, noise=2.0)
LABELS = [2, 0, 2, 1, 2, 0, 2, 2]


def test_the_published_bcgd_values():
    loss, solver = jp.LeastSquares([[2, 1], [1, 2]], [1, 1]), jp.BlockGradient(2, lipschitz=9)
    sol = jp.minimize(loss, None, [1, 2 / 3], solver, max_steps=3, trace=True, warn=False)
    close(sol.trace.value[1:], [0.120578, 0.006290, 0.000329], 5e-7)


@pytest.mark.parametrize(
    ("solver", "matrix", "accuracy"),
    [
        (jp.BlockGradient(LABELS, "shuffled"), A, 1e-6),
        (jp.BlockGradient(3, "greedy"), scipy.sparse.csr_array(A), 1e-6),
        (jp.CoordinateDescent(), A, 1e-6),
        (jp.DerivativeFreeBCD(LABELS, difference="central"), A, 1e-4),
    ],
)
def test_l1_logistic_regression(solver, matrix, accuracy):
    sol = jp.minimize(jp.Logistic(matrix, b > 0), jp.L1(1.0), None, solver)
    close(sol.x, l1_logistic(A, b, 1.0), accuracy)


def test_groups_and_leaves_as_blocks():
    loss, penalty = jp.LeastSquares(A, b), jp.GroupL1(20.0, LABELS)
    close(jp.minimize(loss, penalty, None, jp.BlockGradient()).x, jp.minimize(loss, penalty).x)
    loss = jp.LeastSquares(lambda x: A[:, :3] @ x[0] + A[:, 3:] @ x[1], b)
    problem = loss, (jp.Simplex(), jp.L1(2.0)), (np.zeros(3), np.zeros(5))
    found, expected = (jp.minimize(*problem, s).x for s in (jp.BlockGradient("leaves"), None))
    close(np.hstack(found), np.hstack(expected))


@pytest.mark.parametrize(
    "solver",
    [
        jp.BlockGradient(),
        jp.RegularizedBCD([0, 1, 0], degree=1),
        jp.RegularizedBCD([0, 1, 0], "greedy"),
        jp.DerivativeFreeBCD(),
    ],
)
def test_rosenbrock_in_a_box(solver):
    x = np.asarray(jp.minimize(rosenbrock, jp.Box(-2, 0.8), [-1] * 3, solver, max_steps=50_000).x)
    accuracy = 1e-3 if isinstance(solver, jp.DerivativeFreeBCD) else 1e-5
    close(np.clip(x - scipy.optimize.rosen_der(x), -2, 0.8), x, accuracy)


@pytest.mark.parametrize("region", [jp.Ball(1.0), jp.HalfSpace([1, 2, 0], 1.0)])
def test_a_black_box_on_a_set_that_couples_the_blocks(region):
    target, calls = np.array([2.0, 1, -1]), []

    def objective(x):
        assert type(x) is np.ndarray
        calls.append(x)
        return np.sum((x - target) ** 2)

    sol = jp.minimize(jp.BlackBox(objective), region, np.zeros(3), jp.DerivativeFreeBCD(3))
    close(sol.x, region.prox(target), 1e-4)
    assert (sol.stats.values, sol.stats.gradients) == (len(calls), 0)
    with pytest.raises(TypeError, match="Pass solver=DerivativeFreeBCD"):
        jp.minimize(jp.BlackBox(objective), region, np.zeros(3))


@pytest.mark.parametrize("hessian", [A.T @ A, 90.0])
def test_a_model_hessian_follows_the_definition(hessian):
    """One sweep with no penalty, in which each block solves `(Bᵢ + σI)s = −∇ᵢf`."""
    x, B = np.zeros(8), hessian if np.ndim(hessian) else hessian * np.eye(8)
    for label in range(3):
        i = np.flatnonzero(np.equal(LABELS, label))
        x[i] -= np.linalg.solve(B[np.ix_(i, i)] + 50 * np.eye(len(i)), (A @ x - b) @ A[:, i])
    solver = jp.DerivativeFreeBCD(LABELS, hessian=hessian, sigma=50, difference="central")
    close(
        jp.minimize(jp.LeastSquares(A, b), None, None, solver, max_steps=1, warn=False).x, x, 2e-3
    )
    close(jp.minimize(jp.LeastSquares(A, b), jp.L1(20), None, solver).x, lasso(A, b, 20), 1e-4)


@pytest.mark.parametrize(("hessian", "cause"), [(np.eye(3), "x has 8"), (-1.0, "non-negative")])
def test_a_bad_model_hessian(hessian, cause):
    with pytest.raises(ValueError, match=cause):
        jp.minimize(jp.LeastSquares(A, b), solver=jp.DerivativeFreeBCD(hessian=hessian))


def test_the_program_does_not_grow_with_the_blocks():
    def lines(count):
        solve = jax.jit(lambda loss: jp.minimize(loss, jp.L1(), None, jp.BlockGradient(count)))
        return solve.lower(jp.LeastSquares(jnp.ones((5, 600)), jnp.ones(5))).as_text().count("\n")

    assert lines(200) <= 1.05 * lines(2)


@pytest.mark.parametrize("blocks", [None, 3])
@pytest.mark.parametrize("penalty", [jp.GroupL1(3.0, np.arange(6) // 3), jp.Simplex(), jp.L1Ball()])
def test_no_derivatives_and_a_penalty_that_does_not_separate(penalty, blocks):
    loss = jp.LeastSquares(*regression(p=6))
    sol = jp.minimize(loss, penalty, np.full(6, 1 / 6), jp.DerivativeFreeBCD(blocks))
    close(sol.x, jp.minimize(loss, penalty, None, jp.FISTA()).x, 1e-3)
