"""Small problems, and independent answers to them."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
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


def iterates(solver, loss, penalty, x0, count):
    """The states after the first `count` iterations, from `init` and `step`."""
    state = jax.jit(lambda: solver.init(loss, penalty, x0))()
    step, found = jax.jit(lambda state: solver.step(loss, penalty, state)), []
    for _ in range(50 * count):
        state = step(state)
        found += [state] * bool(state.accepted)
        if len(found) == count:
            return found
    raise AssertionError("The solver made too few iterations.")


def l1_logistic(A, b, lam):
    """By L-BFGS-B on the positive and negative parts. The labels are the signs of `b`."""
    X = np.hstack([A, -A]) * np.sign(b)[:, None]

    def objective(z):
        return np.logaddexp(0, -X @ z).sum() + lam * z.sum(), lam - expit(-X @ z) @ X

    limits = {"bounds": [(0, None)] * X.shape[1], "options": {"ftol": 0, "gtol": 1e-12}}
    return np.subtract(*np.split(minimize(objective, 0 * X[0], jac=True, **limits).x, 2))


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def by_cvxpy(shape, *parts):
    """The minimiser and the minimum. Each part maps `x` to a term, or to a list of constraints."""
    import cvxpy as cp

    x = cp.Variable(shape)
    made = [part(x) for part in parts]
    terms = [term for term in made if not isinstance(term, list)]
    constraints = [one for some in made if isinstance(some, list) for one in some]
    problem = cp.Problem(cp.Minimize(sum(terms)), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return x.value, problem.value


def sampled(cases, *quick, name=str):
    """Parameters of which plain `pytest` runs those named, and `pytest -m slow` the others."""
    assert set(quick) <= set(map(name, cases))
    return [
        pytest.param(case, id=name(case), marks=() if name(case) in quick else pytest.mark.slow)
        for case in cases
    ]
