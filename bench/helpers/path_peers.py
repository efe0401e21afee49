"""Paths by the Python peers. Each returns a row for each λ, which ends in the intercept.

adelie pins an old NumPy, so it is optional. It runs on a new one after
`pip install ipython; pip install --no-deps adelie`.
"""

import importlib.util
import os
import warnings
from collections.abc import Callable
from typing import Any

import celer
import glum
import numpy as np
import skglm
from skglm import datafits, penalties, solvers

os.environ["OMP_PROC_BIND"] = "FALSE"  # adelie's default would pin this process to one core


def by_adelie(X: Any, y: Any, family: str, alphas: Any, tol: float, **more: Any) -> np.ndarray:
    import adelie

    options = {"early_exit": False, "progress_bar": False, "max_iters": 10**7, **more}
    model = getattr(adelie.glm, family)(y)
    fit = adelie.grpnet(X, model, lmda_path=alphas, tol=tol**2, irls_tol=tol**2, **options)
    found = np.c_[fit.betas.toarray(), fit.intercepts]
    return np.pad(found, ((0, len(alphas) - len(found)), (0, 0)))


def by_celer(X: Any, y: Any, family: str, alphas: Any, tol: float) -> np.ndarray | None:
    if family != "gaussian":
        return None  # its logistic path has no intercept
    means = X.mean(axis=0)
    xs = celer.celer_path(X - means, y - y.mean(), "lasso", alphas=alphas, tol=tol)[1].T
    return np.c_[xs, y.mean() - xs @ means]


def by_skglm(X: Any, y: Any, family: str, alphas: Any, tol: float, gamma: Any = None) -> np.ndarray:
    tol *= alphas[0]
    if family == "gaussian":
        model = skglm.Lasso(tol=tol) if gamma is None else skglm.MCPRegression(gamma=gamma, tol=tol)
        return model.path(X, y, alphas)[1].T
    fit, y = (datafits.Poisson(), y) if family == "poisson" else (datafits.Logistic(), 2 * y - 1)
    solver, rows = solvers.ProxNewton(tol=tol, fit_intercept=True), [np.zeros(X.shape[1] + 1)]
    for alpha in alphas:
        x = rows[-1].copy()
        rows.append(solver.solve(X, y, fit, penalties.L1(alpha), x, X @ x[:-1] + x[-1])[0])
    return np.array(rows[1:])


def by_glum(X: Any, y: Any, family: str, alphas: Any, tol: float) -> np.ndarray | None:
    if X.shape[1] > 600:
        return None  # it holds the whole Hessian
    options = {"alpha_search": True, "l1_ratio": 1, "gradient_tol": tol}
    fit = glum.GeneralizedLinearRegressor(family=family, alpha=list(alphas), **options)
    fit.fit(X, y)
    return np.c_[fit.coef_path_, fit.intercept_path_]


PEERS: dict[str, Callable[..., Any]] = {"celer": by_celer, "skglm": by_skglm, "glum": by_glum}
if importlib.util.find_spec("adelie"):
    PEERS["adelie"] = by_adelie


def quietly(peer: str, X: np.ndarray, *rest: Any, **named: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return PEERS[peer](np.asfortranarray(X), *rest, **named)
