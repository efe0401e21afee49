"""Second-order and block methods, and first-order ones on ℓ0, against NumPy transcriptions."""

import itertools

import numpy as np
import pytest
from problems import close, iterates, regression, rosenbrock
from scipy.optimize import minimize_scalar

import jaxprox as jp

A, b = regression(1, n=15, p=12, correlation=0.7)
LAM, X0, EYE = 0.3, np.zeros(12), np.eye(12)
PROBED = (b @ A) @ (b @ A) / np.sum((A @ (b @ A)) ** 2)


def f(x):
    return 0.5 * np.sum((A @ x - b) ** 2)


def g(x):
    return (A @ x - b) @ A


class Soft:
    penalty = jp.L1(LAM)

    def h(x):
        return LAM * abs(x)

    def T(w, a):
        v = w - a * g(w)
        return np.sign(v) * np.maximum(abs(v) - a * LAM, 0)


class Hard:
    penalty = jp.L0(LAM)

    def h(x):
        return LAM * (x != 0)

    def T(w, a):
        v = w - a * g(w)
        return v * (v**2 > 2 * a * LAM)


def F(kind, x):
    return f(x) + kind.h(x).sum()


def bfgs(G, s, r):
    return G + np.outer(r, r) / (s @ r) - np.outer(G @ s, G @ s) / (s @ G @ s)


def lbfgs_inverse(pairs):
    pairs = [(s, r) for s, r in pairs if s @ r > 0][-5:]
    G = EYE * (pairs[-1][1] @ pairs[-1][1] / (pairs[-1][0] @ pairs[-1][1]) if pairs else 1)
    for s, r in pairs:
        G = bfgs(G, s, r)
    return np.linalg.inv(G)


def broyden_inverse(pairs):
    B = EYE
    for s, r in pairs[(len(pairs) - 1) // 5 * 5 :]:
        B = B + np.outer(r - B @ s, s) / (s @ s)
    return np.linalg.inv(B)


def on_the_envelope(kind, at_image, inverse=lbfgs_inverse, memory=1):
    def envelope(w):
        z = kind.T(w, gamma)
        return f(w) + g(w) @ (z - w) + (z - w) @ (z - w) / (2 * gamma) + kind.h(z).sum()

    def is_too_long(w):
        z = kind.T(w, gamma)
        return f(z) > f(w) + g(w) @ (z - w) + 0.95 * (z - w) @ (z - w) / (2 * gamma) * 1.001

    gamma, w, z, anchors, values = 0.95 * PROBED, X0, X0, [], []
    while True:
        while is_too_long(w):
            gamma, w, anchors, values = gamma / 2, z, [], []
        yield (z := kind.T(w, gamma))
        anchor = z if at_image else w
        anchors.append(np.stack([anchor, anchor - kind.T(anchor, gamma)]))
        values.append(envelope(w))
        goal = anchor - inverse(list(np.diff(anchors, axis=0))) @ anchors[-1][1]
        bar = max(values[-memory:]) - 0.0125 * (w - z) @ (w - z) / gamma
        trials = (z + tau * (goal - z) for tau in 0.5 ** np.arange(11))
        w = next((trial for trial in trials if envelope(trial) <= bar), z)


def trdh(kind, update):
    x, d, radius = X0, np.full(12, 1 / PROBED), 1.0
    while True:
        inner = [x - (g(x) + side * LAM) / d for side in (-1, 0, 1)]
        z = np.clip([0 * x, x - radius, x + radius, *inner], x - radius, x + radius)
        cost = (z - x) * (g(x) + d * (z - x) / 2) + kind.h(z) - kind.h(x)
        z = z[cost.argmin(0), np.arange(12)]
        s, r = z - x, g(z) - g(x)
        ratio = (F(kind, z) - F(kind, x)) / cost.min(0).sum()
        if ratio < np.finfo(float).eps ** 0.25:
            radius = min(radius, max(abs(s))) / 2
            continue
        radius = max(radius, 3 * max(abs(s))) if ratio >= 0.9 else radius
        lack, weights = s @ r - d @ s**2, s**2 / np.sum(s**4)
        d = {
            "spectral": np.full(12, s @ r / (s @ s)),
            "psb": d + weights * lack,
            "andrei": d + weights * (lack + s @ s) - 1,
        }[update]
        yield (x := z)


def quasi_newton():
    x, G, damping = X0, EYE / PROBED, 1e-4 / PROBED
    while True:
        H, z = G + damping * EYE, x.copy()
        for j in list(range(12)) * 2000:
            v = H[j, j] * z[j] - g(x)[j] - H[j] @ (z - x)
            z[j] = np.sign(v) * max(abs(v) - LAM, 0) / H[j, j]
        s = z - x
        model = f(x) + g(x) @ s + s @ H @ s / 2 + Soft.h(z).sum()
        if F(Soft, x) - F(Soft, z) >= 0.01 * (F(Soft, x) - model):
            G, damping, x = bfgs(G, s, g(z) - g(x)), damping / 4, z
            yield x
        else:
            missed = min(F(Soft, z) - model, s @ H @ s / 2) / (s @ s)
            damping = max(2 * damping, missed)


def search(kind, w, a, bar):
    while F(kind, z := kind.T(w, a)) > bar - 0.01 * (z - w) @ (z - w) / (2 * a):
        a /= 4
    return z, a


def long_step(new, old):
    return (new - old) @ (new - old) / ((new - old) @ (g(new) - g(old)))


def npg(kind, radius=np.inf):
    x, a, values = X0, PROBED, [F(kind, X0)]
    while True:
        z, a = search(kind, x, a, max(values[-3:]))
        subgradient = g(z) - g(x) - (z - x) / a
        x, a = z, min(long_step(z, x), radius / np.linalg.norm(subgradient))
        values.append(F(kind, x))
        yield x


def anpg(kind, restart):
    x = z = x_prev = X0
    t, t_prev, y_prev, at_y = 1, 1, None, []
    while True:
        y = x + t_prev / t * (z - x) + (t_prev - 1) / t * (x - x_prev)
        at_y.append(F(kind, y))
        z, a = search(kind, y, PROBED if y_prev is None else long_step(y, y_prev), max(at_y[-5:]))
        new, falls_back = z, F(kind, z) > F(kind, x) - 0.005 / a * (z - y) @ (z - y)
        if falls_back:
            other = search(kind, x, long_step(x, y_prev), F(kind, x))[0]
            new = min(z, other, key=lambda v: F(kind, v))
        if restart:
            z, t = new, 1 if falls_back or (y - new) @ (new - x) > 0 else t
        x, x_prev, y_prev, t, t_prev = new, x, y, (1 + np.sqrt(1 + 4 * t**2)) / 2, t
        yield x


def scheduled(kind):
    x = X0
    for k in itertools.count():
        yield (x := kind.T(x, 0.004 / (1 + k / 10)))


THREE, ONE = jp.MaxOf(3), jp.MaxOf(1)
METHODS = {
    "panoc": (jp.PANOC(), lambda kind: on_the_envelope(kind, False)),
    "zerofpr": (jp.ZeroFPR(), lambda kind: on_the_envelope(kind, True)),
    "broyden, nonmonotone": (
        jp.ZeroFPR(directions="broyden", reference=THREE),
        lambda kind: on_the_envelope(kind, True, broyden_inverse, 3),
    ),
    **{
        f"trdh {update}": (jp.TRDH(update), lambda kind, update=update: trdh(kind, update))
        for update in ("spectral", "psb", "andrei")
    },
    "npg": (jp.NPG(jp.Spectral(), THREE), npg),
    "stabilized": (jp.NPG(jp.Stabilized(0.3), THREE), lambda kind: npg(kind, 0.3)),
    "anpg": (jp.ANPG(reference=ONE), lambda kind: anpg(kind, False)),
    "anpg restart": (jp.ANPG(reference=ONE, restart=True), lambda kind: anpg(kind, True)),
    "schedule": (jp.ProximalGradient(lambda k: 0.004 / (1 + k / 10)), scheduled),
}


def agree(solver, loss, penalty, x0, definition, count=10):
    found = [state.x for state in iterates(solver, loss, penalty, x0, count)]
    close(found, list(itertools.islice(definition, count)), 1e-5)


@pytest.mark.parametrize("kind", [Soft, Hard])
@pytest.mark.parametrize("name", METHODS)
def test_the_first_iterates(name, kind):
    solver, definition = METHODS[name]
    agree(solver, jp.LeastSquares(A, b), kind.penalty, X0, definition(kind))


def test_proximal_quasi_newton():
    solver = jp.ProximalQuasiNewton(jp.BFGS(), forcing=1e-10)
    agree(solver, jp.LeastSquares(A, b), Soft.penalty, X0, quasi_newton(), 6)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_regularized_block_descent(degree):
    """Along one coordinate Rosenbrock's function is a quartic, whose series is its first terms."""
    start, P = np.array([0.6, 0.1, 0.9]), np.polynomial.Polynomial

    def definition():
        x, sigmas, grid = start.copy(), np.zeros(3), np.linspace(-1, 1, 5)
        while True:
            for j, unit in enumerate(np.eye(3)):
                line = P.fit(grid, [rosenbrock(x + t * unit) for t in grid], 4)
                while True:

                    def model(t, line=line, sigma=sigmas[j]):
                        return line.cutdeg(degree)(t) + sigma * abs(t) ** (degree + 1)

                    limits = {"bounds": (-x[j], 1.2 - x[j]), "options": {"xatol": 1e-12}}
                    t = minimize_scalar(model, **limits).x
                    if line(t) <= line(0) - 1e-8 * abs(t) ** (degree + 1):
                        break
                    sigmas[j] = max(10, 4 * sigmas[j])
                x[j] += t
            yield x.copy()

    solver = jp.RegularizedBCD(3, degree=degree, min_sigma=10, accuracy=1e-7)
    agree(solver, rosenbrock, jp.Box(0, 1.2), start, definition(), 4)
