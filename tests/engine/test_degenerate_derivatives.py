"""Derivatives beside a failed lane, at a tie, and at repeated singular values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, regression

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64

A, b = regression(n=24, p=6, noise=1.0)
G = np.random.default_rng(1).normal(size=(4, 6))


@pytest.mark.slow
def test_a_failed_lane_and_a_tie_add_nothing_to_a_gradient():
    def total(lam, bs):
        return jnp.nansum(jax.vmap(lambda b: jp.minimize(jp.LeastSquares(A, b), jp.L1(lam)).x)(bs))

    slope = jax.jit(jax.grad(total))
    close(2 * slope(1.0, np.stack([b, np.nan * b])), slope(1.0, np.stack([b, b])))
    tied = jax.grad(lambda c: jp.minimize(lambda x: c @ x, jp.Simplex(), np.ones(3) / 3).x[0])
    close(tied(np.array([1.0, 1, 2])), 0)


def test_second_derivatives_at_repeated_singular_values():
    def score(t):
        return jnp.sum(jp.NuclearNorm(0.5).prox(2 * np.eye(3) + t * G[:3, :3], 1.0) ** 3)

    slope = jax.jit(jax.grad(score))
    close(jax.grad(slope)(0.0), (slope(1e-5) - slope(-1e-5)) / 2e-5, 1e-4)


@pytest.mark.slow
def test_repeated_columns_in_float32_have_the_least_squares_derivative():
    X = np.c_[A[:, :3], A[:, 2]]

    def slope(cotangent):
        return jax.grad(lambda b: jp.minimize(jp.LeastSquares(X, b)).x @ cotangent)(b)

    uneven = np.ones((6, 4)) + np.outer(np.geomspace(1e-4, 10, 6), [0, 0, 1, -1])
    with enable_x64(False):
        close(jax.jit(jax.vmap(slope))(uneven), uneven @ np.linalg.pinv(X), 1e-4)
