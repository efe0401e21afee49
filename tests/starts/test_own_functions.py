"""`multistart` on a function that is no table, where the default is projected L-BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxprox as jp

RNG = np.random.default_rng(0)
A = RNG.normal(size=(40, 12)) @ np.linalg.qr(RNG.normal(size=(12, 12)))[0] * np.geomspace(1, 60, 12)
B = A @ RNG.normal(size=12) + RNG.normal(size=40)
STARTS = RNG.normal(size=(33, 12))  # an odd number, so that the threads' shares are uneven


def misfit(x, b=B):
    return jnp.sum((A.astype(x.dtype) @ x - b.astype(x.dtype)) ** 2) / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_box_against_bounded_least_squares_in_few_trials(dtype):
    exact = scipy.optimize.lsq_linear(A, B, (-0.5, 0.7), "bvls", tol=1e-14).x
    found = jp.multistart(misfit, jp.Box(-0.5, 0.7), STARTS.astype(dtype))
    assert found.method == "Auto(ProjectedLBFGS)" and found.x.dtype == dtype
    assert found.converged.all() and np.max(found.stats.gradients) < 300
    assert np.abs(found.x - exact[None]).max() < (2e-2 if dtype == np.float32 else 1e-5)


@pytest.mark.slow
def test_an_elastic_net_of_a_pytree_under_jit_has_the_tables_zeros_and_gradient():
    def of_tree(b):
        def loss(x):
            return misfit(jnp.concatenate([x["head"], x["tail"].ravel()]), b)

        starts = {"head": STARTS[:3, :4], "tail": STARTS[:3, 4:].reshape(3, 2, 4)}
        x = jp.multistart(loss, jp.ElasticNet(300.0, 0.8), starts).best().x
        return jnp.concatenate([x["head"], x["tail"].ravel()])

    def of_table(b):
        return jp.minimize(jp.LeastSquares(A, b), jp.ElasticNet(300.0, 0.8)).x

    found, exact = (
        jax.jit(jax.value_and_grad(lambda b, f=f: (f(b).sum(), f(b)), has_aux=True))(B)
        for f in (of_tree, of_table)
    )
    assert 0 < np.count_nonzero(exact[0][1]) < 12
    np.testing.assert_array_equal(found[0][1] == 0, exact[0][1] == 0)
    np.testing.assert_allclose(found[1], exact[1], atol=1e-7)


def test_far_starts_a_domain_and_a_failed_start():
    def loss(x):
        return jnp.sum(x - np.arange(1, 7) * jnp.log(x))

    starts = np.array([1e-3, 1, 1e4, -1])[:, None] * np.ones(6)
    found = jp.multistart(loss, None, starts, warn=False)
    assert list(found.status) == [0, 0, 0, jp.Status.non_finite]
    np.testing.assert_allclose(found.x[:3], np.tile(np.arange(1, 7), (3, 1)), rtol=1e-6)


@pytest.mark.slow
def test_a_smoothed_gradient_tends_to_the_implicit_one():
    def total(b, smoothing):
        found = jp.multistart(lambda x: misfit(x, b), jp.L1(300.0), STARTS[:2], smoothing=smoothing)
        return found.x[0].sum()

    np.testing.assert_allclose(jax.grad(total)(B, 1e-1), jax.grad(total)(B, None), atol=1e-5)
