"""Runs the choices that the library makes for a GPU, on a CPU. `test_devices.py` starts this."""

import jax
import numpy as np
from problems import close, exhaustive, l1_logistic, lasso, regression, uneven

import jaxprox as jp

jax.config.update("jax_enable_x64", True)
A, b = regression()
LOSS = jp.LeastSquares(A, b)


def searches():
    A, b = uneven(0)
    loss, least = jp.LeastSquares(A, b), exhaustive(A, b)
    lams = np.array([9.0, 2.0, 0.3])
    best = np.min(least + lams[:, None] * np.arange(11), axis=1)
    close(jp.best_subset(loss, jp.L0(2.0)).value, best[1])
    close(jp.certify(loss, jp.L0(2.0), np.zeros(10)).value, best[1])
    close(jp.best_subset(loss, jp.L0(lams), in_axes=(None, 0, None)).value, best)
    close(jp.path(loss, jp.L0(), lams).value, best)
    wide = jp.datasets.planted(jax.random.key(0), n=60, p=150, k=4)
    assert np.array_equal(jp.best_subset(wide.loss, jp.L0(0.05)).x != 0, wide.x_true != 0)
    assert np.all(jp.cross_validate(wide.loss, jp.L0()).x[wide.x_true != 0] != 0)


def paths():
    lams = np.array([20.0, 5, 1])
    close(jp.path(LOSS, jp.L1(), lams).x, [lasso(A, b, lam) for lam in lams])
    expected = [l1_logistic(A, b, lam) for lam in lams]
    close(jp.path(jp.Logistic(A, b > 0), jp.L1(), lams).x, expected, 1e-5)
    relayed, warm = (jp.path(LOSS, jp.MCP(), lams, mode=mode) for mode in ("relay", "auto"))
    assert np.all(relayed.value <= warm.value + 1e-8)


for check in (searches, paths):
    with jp.device_profile("gpu"):
        check()
    print(check.__name__, "passed", flush=True)
