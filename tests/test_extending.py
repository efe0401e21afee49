"""A user's own loss or penalty gets the fast paths by offering a protocol."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import close, regression
from sklearn.linear_model import Lasso

import jaxprox as jp

A, b = regression(n=40, p=5, noise=1.0)


class LogCosh(jp.LinearModel):
    y: jax.Array

    def misfit(self, image, y):
        return jnp.logaddexp(image - y, y - image)


class PositiveL1(jp.Penalty):
    lam: float

    def __call__(self, x):
        return jnp.where(jnp.all(x >= 0), self.lam * jnp.sum(x), jnp.inf)

    def prox(self, x, step):
        return jnp.maximum(x - step * self.lam, 0)

    def zeroing_lam(self, gradient, steps):
        return jnp.max(-gradient)


def fit(A, b, lam=0.0):
    def value(x):
        return np.logaddexp(A @ x - b, b - A @ x).sum() + lam * x @ x / 2

    return scipy.optimize.minimize(value, np.zeros(A.shape[1]), tol=1e-8)


@pytest.mark.slow
def test_a_loss_on_a_matrix_gets_folds():
    odd = np.arange(40) % 2 == 1
    cv = jp.cross_validate(LogCosh(A, b), jp.ElasticNet(1, 0), [8.0, 2.0], folds=odd)
    close(cv.path.x, [fit(A, b, lam).x for lam in (8, 2)], 1e-5)
    close(cv.fold_errors[0, 1], LogCosh(A[~odd], b[~odd])(fit(A[odd], b[odd], 1.0).x) / 20, 1e-5)


@pytest.mark.slow
def test_a_loss_on_a_matrix_gets_the_subset_search():
    best = min(fit(A[:, pair], b).fun for pair in itertools.combinations(range(5), 2))
    close(jp.best_subset(LogCosh(A, b), jp.L0(max_nonzero=2)).value, best, 1e-6)


def test_a_sparsifying_penalty_gets_its_own_grid_and_folds():
    assert isinstance(PositiveL1(1.0), jp.Sparsifying) and not isinstance(jp.Box(), jp.Sparsifying)
    cv = jp.cross_validate(jp.LeastSquares(A, b), PositiveL1(1.0), num=4, folds=2)
    close(cv.lams[0], np.max(b @ A))
    peers = [
        Lasso(lam / 40, fit_intercept=False, positive=True, tol=1e-13) for lam in cv.lams.tolist()
    ]
    close(cv.path.x, [peer.fit(A, b).coef_ for peer in peers])
