"""Small problems, and independent answers to them."""

import numpy as np
from sklearn.linear_model import Lasso


def regression(seed=0, n=30, p=12, k=3, noise=0.1, correlation=0.3):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, p)) + np.sqrt(correlation / (1 - correlation)) * rng.normal(size=(n, 1))
    x = np.zeros(p)
    x[rng.choice(p, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(1, 2, k)
    return A, A @ x + noise * rng.normal(size=n)


def lasso(A, b, lam, **options):
    model = Lasso(lam / len(b), fit_intercept=False, tol=1e-14, max_iter=200_000, **options)
    return model.fit(A, b).coef_


def close(actual, expected, atol=1e-7):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)
