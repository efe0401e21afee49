import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, lasso, regression, rosenbrock

import jaxprox as jp

A, b = regression()


@pytest.mark.parametrize("dtype", [None, jnp.float32])
def test_a_large_l0_problem_ends_at_the_fit_on_each_support(dtype):
    A, b = regression(n=256, p=1024, k=10, correlation=0.1)
    A = A * np.geomspace(1e-3, 1e3, 1024)
    starts = np.zeros((3, 1024))
    starts[1, 5], starts[2, 0] = 1, np.nan
    sols = jp.multistart(jp.LeastSquares(A, b), jp.L0(5.0), starts, search_dtype=dtype, warn=False)
    assert sols.status.tolist() == [jp.Status.converged] * 2 + [jp.Status.non_finite]
    for x in np.asarray(sols.x[:2]):
        assert np.any(x)
        close(A @ x, A[:, x != 0] @ np.linalg.lstsq(A[:, x != 0], b)[0], 1e-6)


def test_a_float32_search_is_finished_in_float64():
    def solve(lam, **options):
        loss = jp.LeastSquares(A, b)
        return jp.multistart(loss, jp.L1(lam), A[:4], search_dtype=jnp.float32, **options)

    x = lasso(A, b, 2.0)
    close(solve(2.0).x, [x] * 4)
    S, signs = A[:, x != 0], np.sign(x[x != 0])
    close(jax.grad(lambda lam: solve(lam).x[0].sum())(2.0), -np.linalg.solve(S.T @ S, signs).sum())
    short = solve(2.0, max_steps=3, warn=False)
    assert np.all(short.steps == 3) and not np.any(short.converged)
    with pytest.raises(ValueError, match="search_dtype"):
        solve(2.0, trace=True)


def test_drawn_starts_of_a_function():
    def draw(key):
        return jax.random.uniform(key, (2,))

    options = {"key": jax.random.key(0), "starts": 3, "search_dtype": jnp.float32}
    close(jp.multistart(rosenbrock, None, draw, **options).x, np.ones((3, 2)), 1e-6)


def test_data_that_float32_cannot_hold():
    sols = jp.multistart(jp.LeastSquares(A, 1e40 * b), None, A[:2], search_dtype=jnp.float32)
    close(sols.x / 1e40, [np.linalg.lstsq(A, b)[0]] * 2, 1e-6)
