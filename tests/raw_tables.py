"""Tables as people have them, each with the clean table that it is a disguise of."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, huber

import jaxprox as jp

N, P, LAM = 60, 5, 2.0

# The value and the slope of each row, written out apart from the library.
ROWS = {
    jp.LeastSquares: lambda z, y: ((z - y) ** 2 / 2, z - y),
    jp.Huber: lambda z, y: (huber(1, z - y), np.clip(z - y, -1, 1)),
    jp.Logistic: lambda z, y: (np.logaddexp(0, z) - y * z, expit(z) - y),
    jp.Poisson: lambda z, y: (np.exp(z) - y * z, np.exp(z) - y),
}


class Raw(NamedTuple):
    """`A` is `(Z + shift)·scale`, rounded to its type, and then a column of ones."""

    kind: Any
    A: np.ndarray
    y: np.ndarray
    Z: np.ndarray
    scale: np.ndarray
    shift: np.ndarray

    @classmethod
    def draw(cls, kind, seed, dtype=np.float64, scales=(-6, 14), shifts=None):
        rng = np.random.default_rng(seed)
        shifts = (4 if dtype == np.float32 else 6) if shifts is None else shifts
        scale = 10 ** rng.uniform(*scales, P)
        shift = 10 ** rng.uniform(-1, shifts, P) * rng.choice([0, 1, -1], P) * (shifts > 0)
        X = ((rng.normal(size=(N, P)) + rng.normal(size=(N, 1)) / 2 + shift) * scale).astype(dtype)
        Z = X / scale - shift
        signal = Z @ [1, -0.7, 0.5, 0, 0]
        y = signal + 0.3 * rng.standard_t(4, N) + 10 ** rng.uniform(0, min(shifts, 3))
        if kind is jp.Logistic:
            y = rng.uniform(size=N) < expit(signal + 0.5)
        if kind is jp.Poisson:
            y = rng.poisson(np.exp(signal / 2 + 1))
        return cls(
            kind, np.c_[X, np.ones(N, dtype)], y.astype(dtype).astype(float), Z, scale, shift
        )

    @property
    def loss(self):
        return self.kind(self.A, self.y)

    def l1(self, lam=LAM):
        """The same penalty as a plain one on `Z`."""
        return jp.L1(lam, weights=np.append(self.scale, 0))

    def predictions(self, x):
        return (self.A.astype(np.longdouble) @ np.asarray(x, float)).astype(float)

    def misfit(self, x):
        return ROWS[self.kind](self.predictions(x), self.y)[0].sum()

    def objective(self, x, lam=LAM):
        return self.misfit(x) + lam * self.scale @ abs(np.asarray(x, float)[:P])

    def best(self, lam=LAM, columns=slice(None)):
        """The optimal value and predictions, by L-BFGS-B on the clean table."""
        X = np.c_[self.Z[:, columns], -self.Z[:, columns], np.ones(N)]
        price = np.append(np.full(X.shape[1] - 1, lam), 0)
        level = self.y.mean() if self.kind in (jp.LeastSquares, jp.Huber) else 0

        def objective(v):
            value, slope = ROWS[self.kind](X @ v + level, self.y)
            return value.sum() + price @ v, slope @ X + price

        bounds = [(0, None)] * (len(price) - 1) + [(None, None)]
        found = minimize(
            objective, 0 * price, jac=True, bounds=bounds, options={"ftol": 0, "gtol": 1e-11}
        )
        return found.fun, X @ found.x + level

    def assert_optimal(self, x, lam=LAM):
        value, predictions = self.best(lam)
        assert self.objective(x, lam) - value <= 1e-3 * abs(value)
        if self.A.dtype == np.float64:
            np.testing.assert_allclose(self.predictions(x), predictions, rtol=0, atol=1e-5)
