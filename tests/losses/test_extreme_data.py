"""Losses on huge counts, extreme covariates and data of another precision."""

import jax
import numpy as np
import scipy.optimize
from problems import close, regression

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64

A, b = regression(n=24, p=6, noise=1.0)


def test_large_counts_and_an_extreme_covariate():
    X, counts = np.c_[A[:, :2] / 4, np.ones(24)], np.round(1e7 * np.exp(b / 8))

    def score(x):
        return X.T @ ((np.exp(X @ x) - counts) / (1 + np.exp(X @ x)))

    with enable_x64(False):
        sol = jp.minimize(jp.NegativeBinomial(X, counts))
    close(sol.x, scipy.optimize.fsolve(score, [0, 0, 16]), 1e-3)
    z = np.append(1e4, A[1:, 0])  # the first to die, so that its term is zero
    exact = np.sum(np.logaddexp.accumulate(z[::-1]) - z[::-1])
    close(jp.Cox(z[:, None], np.arange(24.0), np.ones(24))(np.ones(1)), exact, 1e-9)


def test_numpy_float64_under_strict_promotion():
    with enable_x64(False), jax.numpy_dtype_promotion("strict"):
        close(jp.LeastSquares(A, b)(np.ones(6)), np.sum((A.sum(axis=1) - b) ** 2) / 2, 1e-3)
