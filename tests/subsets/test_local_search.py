import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from problems import close, l1_logistic, lasso, regression, uneven

import jaxprox as jp

pytestmark = pytest.mark.slow

LAM, CD = 0.6, jp.CoordinateDescent()


def value(A, b, x):
    return 0.5 * np.sum((A @ x - b) ** 2) + LAM * np.count_nonzero(x)


def best_exchange(A, b, x, order, full, single=False):
    """The lowest value that one exchange reaches, by trying them all."""
    sides = [
        [c for k in range(order + 1) for c in itertools.combinations(np.flatnonzero(side), k)]
        for side in (x != 0, x == 0)
    ]
    values = []
    for out, into in itertools.product(*sides):
        if not (single and out and into):
            z = np.where(np.isin(np.arange(len(x)), out), 0, x)
            free = [*(np.flatnonzero(z) if full else []), *into]
            z[free] += np.linalg.lstsq(A[:, free], b - A @ z)[0]
            values.append(value(A, b, z))
    return min(values)


def test_coordinate_descent_follows_its_definition():
    A, b = uneven(0, p=12)
    norms = np.sum(A**2, axis=0)
    first = np.argsort(-abs(b @ A) / np.sqrt(norms))[:3]
    x = np.zeros(12)
    for j in [*first, *np.setdiff1d(np.arange(12), first)] * 3:
        pull, curvature = (b - A @ x) @ A[:, j] + norms[j] * x[j], norms[j] + 2 * 0.1
        size = max(abs(pull) - 0.05, 0) / curvature
        x[j] = np.sign(pull) * size * (size > np.sqrt(2 * 0.02 / curvature))
    for matrix in (A, scipy.sparse.csc_array(A)):
        loss, solver = jp.LeastSquares(matrix, b), jp.CoordinateDescent()
        close(jp.minimize(loss, jp.L0(0.02, 0.05, 0.1), None, solver, max_steps=3, warn=False).x, x)


def test_coordinate_descent_with_uneven_sparse_columns():
    A, b = regression()
    A = np.where((abs(A) > 1.5) | (np.arange(12) == 3), A, 0) * (np.arange(12) != 7)
    loss = jp.LeastSquares(scipy.sparse.csr_array(A), b)
    close(jp.minimize(loss, jp.L1(1.0), np.ones(12), jp.CoordinateDescent()).x, lasso(A, b, 1.0))


@pytest.mark.parametrize(
    ("solver", "refit"),
    [(jp.CoordinateDescent(), False), ([jp.NPG(), jp.CoordinateDescent()], False), (None, True)],
)
def test_no_exchange_improves_the_result(solver, refit):
    for seed in range(6):
        A, b = uneven(seed)
        sol = jp.local_search(jp.LeastSquares(A, b), jp.L0(LAM), solver=solver, refit=refit)
        x = np.asarray(sol.x)
        close(sol.value, value(A, b, x))
        assert best_exchange(A, b, x, 1, refit) >= sol.value - 1e-8


def test_local_search_under_jit():
    A, b = uneven(2)
    sol = jax.jit(jp.local_search)(jp.LeastSquares(A, b), jp.L0(LAM))
    assert sol.converged
    assert best_exchange(A, b, np.asarray(sol.x), 1, False) >= sol.value - 1e-8


def test_the_report_agrees_with_enumeration():
    seen = set()
    A, b = uneven(3, p=7)
    loss, penalty = jp.LeastSquares(A, b), jp.L0(LAM)
    step = 0.99 / np.linalg.norm(A, 2) ** 2
    for bits in itertools.product([False, True], repeat=7):
        x = np.zeros(7)
        x[list(bits)] = np.linalg.lstsq(A[:, list(bits)], b)[0]
        v, now = x + step * (b - A @ x) @ A, value(A, b, x)
        kinds = [(1, False, True), (1, False), (1, True), (2, False), (2, True)]
        reached = [best_exchange(A, b, x, *kind) for kind in kinds]
        expected = (np.array_equal(v**2 > 2 * step * LAM, bits), *(r > now - 1e-8 for r in reached))
        if expected not in seen:
            seen.add(expected)
            one, two = (jp.optimality(loss, penalty, x, order=order) for order in (1, 2))
            assert one.stationary and one.exhaustive
            assert (
                one.fixed_point,
                one.coordinatewise,
                one.psi,
                one.fsi,
                two.psi,
                two.fsi,
            ) == expected
            if not one.fsi:
                close(one.move.change, reached[2] - now)
                close(value(A, b, np.asarray(one.move.x)), reached[2])
    assert len(seen) >= 4
    assert not jp.optimality(loss, penalty, 1.01 * x).stationary


def test_local_search_in_single_precision():
    A, b = uneven(4)
    sol = jp.local_search(jp.LeastSquares(A.astype("f"), b.astype("f")), jp.L0(LAM), refit=True)
    assert sol.x.dtype == np.float32
    assert best_exchange(A, b, np.asarray(sol.x, float), 1, True) >= (1 - 1e-4) * sol.value


def test_the_report_on_groups_with_a_logistic_loss():
    A, b = regression(5, n=60, p=6, noise=2.0)
    labels, signs = np.arange(6) // 2, np.sign(b)

    def fit(group):
        x = np.zeros(6)
        x[labels == group] = l1_logistic(A[:, labels == group], b, 0)
        return x

    fits = sorted(map(fit, range(3)), key=lambda x: np.logaddexp(0, -signs * (A @ x)).sum())
    problem = jp.Logistic(A, b > 0), jp.GroupL0(0, labels, max_groups=1)
    best, worst = (jp.optimality(*problem, x) for x in (fits[0], fits[-1]))
    assert best.stationary and best.fsi and worst.stationary and not worst.fsi
    close(worst.move.x, fits[0], 1e-4)


def test_the_report_refuses_too_many_exchanges():
    A, b = regression(p=200)
    with pytest.raises(ValueError, match="limit is 100,000"):
        jp.optimality(jp.LeastSquares(A, b), jp.L0(1), np.arange(200) < 10, order=2)


@pytest.mark.parametrize("refit", [False, True])
def test_no_exchange_of_two_improves_the_result(refit):
    gains = []
    for seed in range(8):
        A, b = regression(seed, n=25, p=10)
        b, A[:, 1] = b + 0.7 * A[:, 1], A[:, 0] + 0.1 * A[:, 1]  # two that only help together
        single, double = (
            jp.local_search(jp.LeastSquares(A, b), jp.L0(LAM), solver=CD, refit=refit, order=order)
            for order in (1, 2)
        )
        assert best_exchange(A, b, np.asarray(double.x), 2, refit) >= double.value - 1e-8
        gains.append(single.value - double.value)
    assert min(gains) > -1e-8 and max(gains) > 1e-3
