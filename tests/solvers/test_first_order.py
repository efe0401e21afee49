"""The first iterates of each method against a NumPy transcription of its definition."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, iterates, lasso, regression

import jaxprox as jp

A, b = regression(1, n=15, p=12, correlation=0.7)
LAM, COUNT = 0.3, 14
LOSS, PENALTY, X0 = jp.LeastSquares(A, b), jp.L1(LAM), np.zeros(12)
L = np.linalg.norm(A, 2) ** 2
PROBED = (b @ A) @ (b @ A) / np.sum((A @ (b @ A)) ** 2)


def f(x):
    return 0.5 * np.sum((A @ x - b) ** 2)


def F(x):
    return f(x) + LAM * np.sum(abs(x))


def g(x):
    return (A @ x - b) @ A


def T(w, a):
    v = w - a * g(w)
    return np.sign(v) * np.maximum(abs(v) - a * LAM, 0)


def bb(new, old):
    s, r = new - old, g(new) - g(old)
    return s @ s / (s @ r), s @ r / (r @ r)


def after(t):
    return (1 + np.sqrt(1 + 4 * t**2)) / 2


def search(w, a, R, second=np.inf):
    while F(z := T(w, a)) > R - 0.01 * (z - w) @ (z - w) / (2 * a):
        a, second = second if second < a else a / 4, np.inf
    return z, a


def npg(rule, memory=3, retries=False):
    x, a, values, pairs = X0, 0.5 if rule is None else PROBED, [F(X0)], []
    while True:
        z, _ = search(x, a, max(values[-memory:]), pairs[-1][1] if retries and pairs else np.inf)
        pairs.append(bb(z, x))
        x, a, values = z, 0.5 if rule is None else rule(pairs), [*values, F(z)]
        yield x


def hybrid(pairs):
    long, short = pairs[-1]
    return short if long < 2 * short else long - short / 2


def abbmin(pairs):
    return min(p[1] for p in pairs[-5:]) if pairs[-1][1] / pairs[-1][0] < 0.8 else pairs[-1][0]


def variable_metric():
    x, u, values = X0, np.full(12, 1 / PROBED), [F(X0)]
    while True:
        while F(z := T(x, 1 / u)) > max(values[-5:]) - 0.005 * u @ (z - x) ** 2:
            u = 4 * u
        s, r, (long, short) = z - x, g(z) - g(x), bb(z, x)
        u = np.clip((s * r + 1e-3 * u) / (s**2 + 1e-3), 1 / long, 1 / short)
        x, values = z, [*values, F(z)]
        yield x


def fista(a, momentum=True, backtrack=False, restart=False):
    x, y, t = X0, X0, 1
    while True:
        while backtrack and f(z := T(y, a)) > f(y) + g(y) @ (z - y) + (z - y) @ (z - y) / (2 * a):
            a /= 2
        z = T(y, a)
        t = 1 if restart and (y - z) @ (z - x) > 0 else t
        x, y, t = z, z + momentum * (t - 1) / after(t) * (z - x), after(t)
        yield x


def full_backtracking():
    x, x_prev, t_prev, a_prev, a = X0, X0, 0, PROBED, PROBED
    while True:
        t = (1 + np.sqrt(1 + 4 * a_prev / a * t_prev**2)) / 2
        y = x + (t_prev - 1) / t * (x - x_prev)
        if f(z := T(y, a)) > f(y) + g(y) @ (z - y) + (z - y) @ (z - y) / (2 * a):
            a /= 2
        else:
            x, x_prev, t_prev, a_prev, a = z, x, t, a, 1.1 * a
            yield x


def anpg(li_lin=False):
    def li_lin_search(w, a, R):
        while F(z := T(w, a)) > R - 1e-4 * (z - w) @ (z - w):
            a *= 0.4
        return z, a

    x = z = x_prev = X0
    t = t_prev = Q = 1
    y_prev, at_x, at_y, R = None, [F(x)], [], F(x)
    while True:
        y = x + t_prev / t * (z - x) + (t_prev - 1) / t * (x - x_prev)
        at_y.append(F(y))
        R = R if li_lin else max(at_x[-1:])
        find, bar = (li_lin_search, max(R, F(y))) if li_lin else (search, max(at_y[-5:]))
        z, a = find(y, PROBED if y_prev is None else bb(y, y_prev)[0], bar)
        new = z
        if F(z) > R - (1e-4 if li_lin else 0.005 / a) * (z - y) @ (z - y):
            new = min(z, find(x, bb(x, y_prev)[0], R)[0], key=F)
        x, x_prev, y_prev, t, t_prev = new, x, y, after(t), t
        R, Q = (0.3 * Q * R + F(x)) / (0.3 * Q + 1), 0.3 * Q + 1
        at_x.append(F(x))
        yield x


def variable_step():
    x, x_prev, t, a = X0, X0, 1, PROBED
    for k in itertools.count(1):
        D, w = F(x_prev) - F(x), x
        if (x - x_prev) @ (x - x_prev) <= 1e4 * D:
            y = x + (t - 1) / after(t) * (x - x_prev)
            if F(T(y, a)) <= F(x) + min(0.99**k, 0.8 * D) or F(T(y, a)) < F(T(x, a)):
                w = y
        x, x_prev, t = T(w, a), x, after(t)
        q = (x - w) @ (x - w) / (2 * abs(f(w) - f(x) + g(x) @ (x - w)))
        a = 0.95 * q if a > 0.99 * q else a + min(1, a) * k**-1.1
        yield x


def projected(beta, memory, rule):
    x, values = X0, [f(X0)]
    while True:
        d, gamma = np.clip(x - beta * g(x), -1, 1) - x, 1
        while True:
            z = np.clip(x - gamma * beta * g(x), -1, 1) if rule == "arc" else x + gamma * d
            if f(z) <= max(values[-memory:]) + 1e-4 * g(x) @ (z - x):
                break
            gamma /= 2
        if rule == "interpolate":
            curve = f(x + beta * d) - f(x) - beta * g(x) @ d
            beta = np.clip(-(beta**2) * g(x) @ d / (2 * curve), 0.1, 0.9)
        x, beta, values = z, bb(z, x)[0] if rule == "spectral" else beta, [*values, f(z)]
        yield x


THREE = jp.MaxOf(3)
METHODS = {
    "spectral": (jp.NPG(jp.Spectral(), THREE), npg(lambda pairs: pairs[-1][0])),
    "dual": (jp.NPG(jp.Dual(), THREE), npg(lambda pairs: pairs[-1][1])),
    "hybrid": (jp.NPG(jp.Hybrid(), THREE), npg(hybrid)),
    "on rejection": (jp.NPG(jp.DualOnRejection(), THREE), npg(lambda p: p[-1][0], retries=True)),
    "alternating": (jp.NPG(jp.Alternating(), THREE), npg(lambda p: p[-1][1 - len(p) % 2])),
    "cyclic": (jp.NPG(jp.Cyclic(), THREE), npg(lambda p: p[(len(p) - 1) // 4 * 4][0])),
    "adaptive": (jp.NPG(jp.Adaptive(), THREE), npg(abbmin)),
    "fixed": (jp.NPG(jp.Fixed(0.5), THREE), npg(None)),
    "variable metric": (jp.VariableMetricNPG(), variable_metric()),
    "gradient": (jp.ProximalGradient(backtrack=False), fista(1 / (1.01 * L), momentum=False)),
    "fista": (jp.FISTA(1 / L), fista(1 / L)),
    "backtracking": (jp.FISTA(1.0, backtrack=True, grow=1), fista(1.0, backtrack=True)),
    "full backtracking": (jp.FISTA(), full_backtracking()),
    "restart": (jp.FISTA(1.3 / L, restart=True), fista(1.3 / L, restart=True)),
    "anpg": (jp.ANPG(reference=jp.MaxOf(1)), anpg()),
    "nmapg": (jp.NonmonotoneAPG(reference=jp.AverageOf(0.3)), anpg(li_lin=True)),
    "variable step": (jp.VariableStepAPG(), variable_step()),
    "spg": (jp.ProjectedGradient(), projected(PROBED, 10, "spectral")),
    "pg2": (jp.ProjectedGradient(jp.Interpolated(), THREE), projected(0.9, 3, "interpolate")),
    "pg4": (jp.ProjectedGradient(jp.Fixed(1.0), jp.MaxOf(1), arc=True), projected(1, 1, "arc")),
}


@pytest.mark.parametrize("name", METHODS)
def test_the_first_iterates(name):
    solver, definition = METHODS[name]
    penalty = jp.Box(-1, 1) if isinstance(solver, jp.ProjectedGradient) else PENALTY
    found = [state.x for state in iterates(solver, LOSS, penalty, X0, COUNT)]
    close(found, list(itertools.islice(definition, COUNT)), 1e-6)


@pytest.mark.parametrize(
    "solver", [jp.ANPG(jp.DualOnRejection()), jp.ProjectedGradient(jp.Adaptive(), jp.AverageOf())]
)
def test_step_rules_fit_the_other_methods(solver):
    close(jp.minimize(LOSS, None, None, solver).x, np.linalg.lstsq(A, b)[0], 1e-5)


@pytest.mark.parametrize("solver", [jp.NPG(reference=jp.MaxOf(5)), jp.ANPG()])
def test_a_quartic_and_the_window(solver):
    target = np.array([1.0, -8, 0.01])
    sol = jp.minimize(
        lambda x: jnp.sum(x**4 / 4 - target * x), jp.L1(0.1), [50, 9, -30], solver, trace=True
    )
    close(sol.x, np.cbrt([0.9, -7.9, 0]), 1e-6)
    windows = np.lib.stride_tricks.sliding_window_view(sol.trace.value[: sol.steps + 1], 5)
    assert np.all(np.diff(windows.max(axis=1)) <= 1e-12)


def test_the_fista_bound():
    best = lasso(A, b, LAM)
    sol = jp.minimize(LOSS, PENALTY, None, jp.FISTA(1 / L), max_steps=300, trace=True, warn=False)
    k = np.arange(1, 301)
    assert np.all(sol.trace.value[1:] - F(best) <= 2 * L * (best @ best) / (k + 1) ** 2)
    assert sol.stats.gradients == 301  # none for the extrapolated points


@pytest.mark.parametrize("arc", [False, True])
def test_projected_gradient_stays_in_the_set(arc):
    seen = []

    def loss(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum((x - 3) ** 2)

    sol = jp.minimize(loss, jp.Box(0, 1), [7, 0.2], jp.ProjectedGradient(arc=arc))
    jax.effects_barrier()
    assert (sol.x.tolist(), np.min(seen) >= 0, np.max(seen)) == ([1, 1], True, 1)


@pytest.mark.parametrize(
    ("solver", "penalty"),
    [
        (jp.ProjectedGradient(), jp.L1()),
        (jp.ProjectedGradient(), jp.SparseSimplex(2)),
        (jp.VariableMetricNPG(), jp.Ball()),
        (jp.ProximalQuasiNewton(), jp.L0(1)),
        (jp.TRDH(), jp.L0(max_nonzero=2)),
        (jp.CoordinateDescent(), jp.Simplex()),
        (jp.BlockGradient(), jp.Simplex()),
        (jp.BlockGradient(2), jp.GroupL1(1, np.arange(12) % 2)),
        (jp.RegularizedBCD(), jp.L1()),
        (jp.DerivativeFreeBCD(), jp.MCP()),
    ],
)
def test_a_penalty_that_does_not_fit_is_refused(solver, penalty):
    with pytest.raises(
        TypeError, match=f"{type(solver).__name__} needs .*{type(penalty).__name__}"
    ):
        jp.minimize(LOSS, penalty, None, solver)
