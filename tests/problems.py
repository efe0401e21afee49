"""Small problems, and independent answers to them."""

import itertools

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


def exhaustive(A, b, l2=0.0):
    """For each size, the least `½‖Ax − b‖² + l2·‖x‖²` over all supports of that size."""
    p = A.shape[1]
    gram, pull, best = A.T @ A + 2 * l2 * np.eye(p), b @ A, [b @ b / 2]
    for size in range(1, p + 1):
        S = np.array(list(itertools.combinations(range(p), size)))
        x = np.linalg.solve(gram[S[:, :, None], S[:, None]], pull[S][..., None])[..., 0]
        best.append(b @ b / 2 - np.max(np.sum(x * pull[S], axis=1)) / 2)
    return np.array(best)


def uneven(seed, n=25, p=10):
    """Strongly correlated columns of unequal norm, and a noisy response."""
    A, b = regression(seed, n, p, k=5, noise=1.0, correlation=0.9)
    return A * np.random.default_rng(seed).lognormal(0, 2, p), b
