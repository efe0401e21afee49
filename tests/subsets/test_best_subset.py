import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from problems import close, exhaustive, regression, uneven

import jaxprox as jp

A, b = uneven(0)
LOSS = jp.LeastSquares(A, b)
SIZES = np.arange(11)


def supports(count):
    return [np.flatnonzero(bits) for bits in itertools.product([0, 1], repeat=count)]


def test_the_global_optimum_in_every_form():
    for seed in range(12):
        A, b = uneven(seed)
        loss, plain, ridged = jp.LeastSquares(A, b), exhaustive(A, b), exhaustive(A, b, 0.3)
        close(jp.best_subset(loss, jp.L0(0.7)).value, np.min(plain + 0.7 * SIZES))
        close(jp.best_subset(loss, jp.L0(0.2, l2=0.3)).value, np.min(ridged + 0.2 * SIZES))
        sol = jp.best_subset(loss, jp.L0(2.0, min_nonzero=5, max_nonzero=6), effort=0)
        assert sol.converged
        assert 5 <= np.count_nonzero(sol.x) <= 6
        close(sol.value, np.min((plain + 2 * SIZES)[5:7]))


@pytest.mark.slow
def test_it_jits_batches_and_repeats():
    def search(size, l1):
        return jp.best_subset(LOSS, jp.L0(0, l1, max_nonzero=size), key=jax.random.key(3))

    sols = jax.jit(jax.vmap(search, (0, None)))(np.arange(5), 0.0)
    close(sols.value, exhaustive(A, b)[:5])
    assert sols.converged.all()


@pytest.mark.slow
def test_the_key_decides_the_answer_on_a_hard_problem():
    """It has over 128 columns, so it is recombined, which must also beat the quick walk."""
    loss = jp.LeastSquares(*regression(n=40, p=150, k=25, noise=2.0))
    values = [
        jp.best_subset(loss, jp.L0(max_nonzero=14), key=jax.random.key(k)).value
        for k in (1, 1, 2, 3)
    ]
    assert values[0] == values[1] and len(set(map(float, values))) > 1
    assert max(values) < jp.best_subset(loss, jp.L0(max_nonzero=14), effort=0).value


def test_sparse_weighted_data_with_an_intercept():
    weights = np.arange(25) % 3
    design = scipy.sparse.csr_array(np.column_stack([np.ones(25), A]))
    penalty = jp.L0(max_nonzero=3, weights=SIZES > 0)
    sol = jp.best_subset(jp.LeastSquares(design, b + 50, weights), penalty, effort=0)
    rows, target = np.repeat(A, weights, axis=0), np.repeat(b, weights)
    close(sol.value, exhaustive(rows - rows.mean(0), target - target.mean())[3])


@pytest.mark.slow
def test_bounds_and_an_l1_term():
    A = uneven(1, p=7)[0]
    b = A @ np.array([2, 0, 0.5, -0.3, 0.2, 0, 0.8])

    def fit(S):
        return scipy.optimize.minimize(
            lambda x: (
                0.5 * np.sum((A[:, S] @ x - b) ** 2) + 0.2 * x.sum(),
                (A[:, S] @ x - b) @ A[:, S] + 0.2,
            ),
            np.full(len(S), 0.5),
            jac=True,
            bounds=[(0.01, 1)] * len(S),
            tol=1e-14,
        ).fun

    best = min(fit(S) + 0.5 * len(S) for S in supports(7)[1:])
    sol = jp.best_subset(jp.LeastSquares(A, b), jp.L0(0.5, 0.2, lower=0.01, upper=1))
    close(sol.value, best, 1e-6)


@pytest.mark.slow
def test_logistic_groups():
    A, b = regression(3, n=80, p=9, k=5, noise=3.0, correlation=0.7)
    labels, sign = np.array([3, 0, 1, 1, 4, 2, 0, 4, 1]), np.sign(b)

    def fit(chosen):
        X = A[:, np.isin(labels, chosen)] * sign[:, None]
        found = scipy.optimize.minimize(lambda x: np.logaddexp(0, -X @ x).sum(), 0 * X[0], tol=1e-9)
        return found.fun + len(chosen)

    best = min(fit(chosen) for chosen in supports(5) if 0 < len(chosen) <= 2)
    close(jp.best_subset(jp.Logistic(A, sign), jp.GroupL0(1.0, labels, max_groups=2)).value, best)


@pytest.mark.slow
def test_a_plain_function_of_a_pytree():
    def loss(x):
        return 0.5 * jnp.sum((A[:, :4] @ x["a"] + A[:, 4:] @ x["b"].ravel() - b) ** 2)

    x0 = {"a": np.zeros(4), "b": np.zeros((2, 3))}
    sol = jp.best_subset(loss, jp.L0(max_nonzero=2), x0, effort=0)
    close(sol.value, exhaustive(A, b)[2])
    close(loss(sol.x), sol.value)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_awkward_columns_give_no_false_improvement(dtype):
    rng = np.random.default_rng(0)
    base, b = regression(4, n=20, p=60, k=3)
    near = base[:, :5] + 1e-7 * rng.normal(size=(20, 5))
    odd = np.column_stack([np.zeros(20), np.ones(20), base, base[:, :20], near])
    odd = (odd * 10.0 ** rng.integers(-5, 6, odd.shape[1])).astype(dtype)
    loss = jp.LeastSquares(odd, b)
    sol = jp.best_subset(loss, jp.L0(0.5))
    x = np.asarray(sol.x, float)
    assert (sol.x.dtype, x[0], np.count_nonzero(x)) == (dtype, 0, 3)
    close(sol.value, 0.5 * np.sum((odd @ x - b) ** 2) + 1.5, 1e-4)
    close(jp.best_subset(loss, jp.L0(0.0)).value, 0, 1e-4)


def test_a_size_above_the_rank_warns():
    with pytest.warns(UserWarning, match="above the rank of A, which is at most 5"):
        sol = jp.best_subset(
            jp.LeastSquares(np.tile(A[:, :5], 2), b), jp.L0(max_nonzero=7), effort=0
        )
    close(sol.value, exhaustive(A[:, :5], b)[5])


@pytest.mark.slow
def test_capacity_is_grown_or_reported():
    A, b = regression(5, n=90, p=50, k=40, noise=0.01)
    assert np.count_nonzero(jp.best_subset(jp.LeastSquares(A, b), jp.L0(0.1), effort=0).x) == 40
    with pytest.warns(jp.ConvergenceWarning, match="larger capacity"):
        sol = jp.best_subset(jp.LeastSquares(A, b), jp.L0(0.1), effort=0, capacity=32)
    assert sol.status == jp.Status.capacity_full


def test_refusals():
    with pytest.raises(TypeError, match="needs L0 or GroupL0"):
        jp.best_subset(LOSS, jp.L1())
    with pytest.raises(TypeError, match="needs a real x"):
        jp.best_subset(jp.LeastSquares(A, 1j * b), jp.L0())
    with pytest.raises(ValueError, match="effort must be"):
        jp.best_subset(LOSS, jp.L0(), effort=-1)


def test_an_accelerator_scores_swaps_in_one_table_and_finds_the_same():
    """A CPU loops over the slots, from 4,096 entries on."""
    problem = jp.LeastSquares(*regression(n=40, p=300, k=10, noise=1.0)), jp.L0(max_nonzero=8)
    looped = jp.best_subset(*problem, effort=0)
    with jp.device_profile("gpu"):
        close(jp.best_subset(*problem, effort=0).x, looped.x)
