import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, lasso, regression, rosenbrock, uneven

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_drawn_starts_of_a_function():
    def draw(key):
        return jax.random.uniform(key, (2,))

    options = {"key": jax.random.key(0), "starts": 3, "search_dtype": jnp.float32}
    close(jp.multistart(rosenbrock, None, draw, **options).x, np.ones((3, 2)), 1e-6)


@pytest.mark.slow
def test_data_that_float32_cannot_hold():
    sols = jp.multistart(jp.LeastSquares(A, 1e40 * b), None, A[:2], search_dtype=jnp.float32)
    close(sols.x / 1e40, [np.linalg.lstsq(A, b)[0]] * 2, 1e-6)


@pytest.mark.parametrize("penalty", [jp.L0(2.0), jp.L0(max_nonzero=3)], ids=["lam", "size"])
@pytest.mark.slow
def test_each_start_ends_where_no_single_move_helps(penalty):
    A, b = uneven(0)
    starts, loss = (
        np.random.default_rng(0).normal(size=(20, 10)) * (np.arange(10) % 3 == 0),
        jp.LeastSquares(A, b),
    )
    sols = jp.multistart(loss, penalty, starts)
    assert sols.converged.all() and sols.method == "moves, then NPG"
    for x, value in zip(np.asarray(sols.x), sols.value, strict=True):
        for i, j in itertools.product(range(11), repeat=2):
            S = sorted((set(np.flatnonzero(x)) - {i} | {j}) - {10})
            z = np.zeros(10)
            z[S] = np.linalg.lstsq(A[:, S], b)[0]
            allowed = penalty.max_nonzero is None or len(S) <= 3
            assert not allowed or np.sum((A @ z - b) ** 2) / 2 + penalty.lam * len(S) > value - 1e-8
    close(jax.jit(jp.multistart)(loss, penalty, starts).value, sols.value)


@pytest.mark.slow
def test_groups_and_the_logistic_loss_end_no_higher_than_by_the_gradient_method():
    A, b = regression(n=60, noise=2.0, correlation=0.9)
    problem = jp.Logistic(A, b > 0), jp.GroupL0(2.0, np.arange(12) // 2, l2=0.1), A[:8]
    ours, published = jp.multistart(*problem), jp.multistart(*problem, jp.NPG())
    assert ours.converged.all() and ours.value.mean() < published.value.mean()


@pytest.mark.parametrize("kind", [jnp.bfloat16, jnp.float16])
def test_a_rounded_search_is_finished_in_full_precision(kind):
    problem = (
        jp.LeastSquares(A * np.geomspace(1e-6, 1e6, 12), b),
        jp.L1(2.0, weights=np.geomspace(1e-6, 1e6, 12)),
    )
    search = jax.jit(lambda starts: jp.multistart(*problem, starts, search_dtype=kind))
    sols = search(np.zeros((3, 12)))
    close(sols.x[0] * np.geomspace(1e-6, 1e6, 12), lasso(A, b, 2.0))
    short = {"bfloat16": "bf16", "float16": "f16"}[np.dtype(kind).name]
    lines = search.lower(np.zeros((3, 12))).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert {"HIGHEST" in line for line in products if f"x{short}>" in line} == {False}
    assert all("HIGHEST" in line for line in products if f"x{short}>" not in line)
