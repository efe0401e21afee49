import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from problems import close, lasso, regression
from sklearn import linear_model

import jaxprox as jp

A, b = regression()
LABELS, COUNTS = (b > 0).astype(int), np.random.default_rng(0).poisson(np.exp(b / 4))
MODELS = {
    "least squares": (jp.LeastSquares, b),
    "logistic": (jp.Logistic, LABELS),
    "huber": (jp.Huber, b),
    "poisson": (jp.Poisson, COUNTS),
}
EXACT = {"fit_intercept": False, "tol": 1e-13, "max_iter": 100_000}


def test_elastic_net_agrees_with_scikit_learn():
    expected = linear_model.ElasticNet(4 / len(b), l1_ratio=0.3, **EXACT).fit(A, b).coef_
    close(jp.minimize(jp.LeastSquares(A, b), jp.ElasticNet(4.0, 0.3)).x, expected)


@pytest.mark.parametrize("labels", [LABELS, 2 * LABELS - 1, LABELS > 0])
def test_logistic_agrees_with_scikit_learn(labels):
    model = linear_model.LogisticRegression(solver="newton-cholesky", **EXACT)
    close(
        jp.minimize(jp.Logistic(A, labels), jp.ElasticNet(1.0, 0)).x, model.fit(A, b > 0).coef_[0]
    )


def test_poisson_agrees_with_scikit_learn():
    model = linear_model.PoissonRegressor(alpha=2 / len(b), solver="newton-cholesky", **EXACT)
    close(jp.minimize(jp.Poisson(A, COUNTS), jp.ElasticNet(2.0, 0)).x, model.fit(A, COUNTS).coef_)


def test_huber_agrees_with_scipy():
    spoilt = b + 20 * (np.arange(len(b)) % 10 == 0)
    expected = scipy.optimize.least_squares(
        lambda x: A @ x - spoilt, np.zeros(12), loss="huber", f_scale=0.5, ftol=1e-15, gtol=1e-14
    )
    sol = jp.minimize(jp.Huber(A, spoilt, delta=0.5))
    close(sol.value, expected.cost)
    close(sol.x, expected.x, 1e-5)


def test_quadratic_uses_the_symmetric_part():
    Q, skew = A.T @ A, np.triu(np.ones((12, 12)), 1)
    close(jp.minimize(jp.Quadratic(Q + skew - skew.T, -A.T @ b), jp.L1(2.0)).x, lasso(A, b, 2.0))


def test_logistic_is_stable_at_large_margins():
    value, gradient = jp.Logistic([[1.0], [1.0]], [1, 0]).value_and_grad(jnp.array([1e4]))
    assert (value, gradient[0]) == (1e4, 1)
    close(jp.Logistic([[1.0]], [1])([50.0]) / np.exp(-50), 1)


@pytest.mark.parametrize("name", MODELS)
def test_weights_repeat_or_drop_rows_and_the_gradient_is_right(name):
    kind, y = MODELS[name]
    weights, x = np.arange(len(b)) % 3, jnp.linspace(-0.3, 0.3, 12)
    wild = np.where(weights[:, None] == 0, 1e4 * A, A)
    value, gradient = kind(wild, y, weights).value_and_grad(x)
    repeated = kind(np.repeat(A, weights, axis=0), np.repeat(y, weights))
    expected = jax.jit(jax.value_and_grad(repeated.__call__))(x)
    close(value, expected[0])
    close(gradient, expected[1])


SPARSE = np.where(abs(A) > 0.7, A, 0)
FORMS = {
    "list": SPARSE.tolist(),
    "frame": pd.DataFrame(SPARSE),
    "csr": scipy.sparse.csr_matrix(SPARSE),
    "coo": scipy.sparse.coo_array(SPARSE),
    "bcoo": BCOO.fromdense(SPARSE),
    "function": lambda x: SPARSE @ x,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_A_gives_the_same_solution(form):
    loss = jp.LeastSquares(FORMS[form], b[:, None])
    close(jp.minimize(loss, jp.L1(2.0), [0] * 12).x, lasso(SPARSE, b, 2.0))
    close(loss.lipschitz(np.zeros(12)) / np.linalg.norm(SPARSE, 2) ** 2, 1)


def test_the_subsampled_fft_equals_its_real_matrix():
    rng = np.random.default_rng(1)
    bins, positions = 16, rng.choice(31, 20, replace=False)
    unit = np.eye(bins)
    real = np.hstack([np.fft.irfft(part, 31, axis=0)[positions] for part in (unit, 1j * unit)])
    signal = rng.normal(size=20)
    loss = jp.LeastSquares(jp.SubsampledIRFFT(positions, bins), signal)
    x = jp.minimize(loss, jp.L1(0.1)).x
    pairs = jp.minimize(jp.LeastSquares(real, signal), jp.GroupL1(0.1, np.arange(32) % 16)).x
    close(x, pairs[:16] + 1j * pairs[16:], 1e-5)
    close(loss.lipschitz(), np.linalg.norm(real, 2) ** 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda lam: jp.L1(lam, weights=np.arange(12) % 4),
        lambda lam: jp.ElasticNet(lam),
        lambda lam: jp.GroupL1(lam, np.arange(12) % 3, weights=[1, 0, 2]),
    ],
)
def test_lam_max_is_where_the_solution_leaves_zero(make):
    loss = jp.Logistic(A, LABELS)
    top = jp.lam_max(loss, make(1.0))
    far, above, below = (
        np.count_nonzero(jp.minimize(loss, make(factor * top)).x) for factor in (99, 1.001, 0.999)
    )
    assert far == above < below


def test_lam_max_of_l0_is_the_gain_of_the_best_column():
    expected = np.max((b @ A) ** 2 / (2 * np.sum(A**2, axis=0)))
    close(jp.lam_max(jp.LeastSquares(A, b), jp.L0()), expected)


@pytest.mark.parametrize("matrix", [1j * np.eye(2), lambda x: 1j * x], ids=["stored", "function"])
def test_lam_max_of_a_complex_problem_is_real(matrix):
    loss, zero = jp.LeastSquares(matrix, np.array([3 + 4j, 1])), np.zeros(2, complex)
    top = jp.lam_max(loss, jp.L0(), zero)
    assert top.dtype == float and top == pytest.approx(25 / 2, rel=0.05)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.slow
def test_a_large_sparse_matrix_stays_sparse():
    script = """
import numpy as np, scipy.sparse, jaxprox as jp
rng = np.random.default_rng(0)
A = scipy.sparse.random_array((20_000, 200_000), density=1e-3, rng=rng, format="csr")
A.data -= 0.5
loss = jp.LeastSquares(A, A @ (np.arange(200_000) % 4000 == 0))
assert jp.minimize(loss, jp.L1(0.3 * jp.lam_max(loss, jp.L1()))).converged
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""
    kibibytes = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    assert int(kibibytes.stdout) < 2 * 2**20


def test_a_loss_keeps_its_own_copy_of_the_data():
    memory = np.ones(16 + 64)
    aligned = memory[-memory.ctypes.data % 64 // 8 :][:64].reshape(8, 8)  # JAX would share this
    loss = jax.block_until_ready(jp.LeastSquares(aligned, np.zeros(8)))
    memory[:] = 0
    assert loss(np.ones(8)) == 256
