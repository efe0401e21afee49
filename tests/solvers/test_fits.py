"""`Residuals`, `LevenbergMarquardt` and `standard_errors`, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, lasso, regression
from scipy.optimize import curve_fit, least_squares

import jaxprox as jp
from jaxprox.engine.pose import pose

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 40)
TRUE, START = np.array([3.0, 1.3, 0.5]), np.array([1.0, 0.3, 0.0])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac"}


def curve(b, t=T):
    return b[0] * jnp.exp(-b[1] * t) + b[2]


Y = np.asarray(curve(TRUE)) + 0.2 * RNG.normal(size=40)


def misfit(b, y=Y):
    return curve(b) - y


def by_scipy(function=misfit, start=START, **options):
    return least_squares(function, start, jax.jit(jax.jacfwd(function)), **TIGHT, **options).x


BEST = by_scipy()


def test_the_fit_and_its_errors_are_scipys():
    sigma = RNG.uniform(0.5, 2, 40)
    loss = jp.Residuals(misfit, 1 / sigma**2)
    sol = jp.minimize(loss, None, START)
    assert sol.converged and sol.method == "LevenbergMarquardt" and sol.steps < 30
    for absolute in (False, True):
        x, covariance = curve_fit(
            lambda t, *b: curve(b, t), T, Y, BEST, sigma, absolute, xtol=1e-14
        )
        close(sol.x, x, 1e-5)
        close(jp.standard_errors(loss, sol, absolute=absolute), np.diag(covariance) ** 0.5, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_steps_are_the_same_in_any_units(dtype):
    def fit(units, size):
        def scaled(b):
            return size * (curve(b / units, T.astype(dtype)) - Y.astype(dtype))

        sol = jp.minimize(jp.Residuals(scaled), None, START.astype(dtype) * units)
        return sol, jp.standard_errors(jp.Residuals(scaled), sol) / units

    units = (2.0 ** np.array([[0, 0, 0], [50, -50, 0], [-30, 20, 40]])).astype(dtype)
    sols, errors = jax.jit(jax.vmap(fit))(units, dtype([1, 2**-20, 2**20]))
    assert sols.converged.all() and sols.x.dtype == dtype and len(set(sols.steps.tolist())) == 1
    close(sols.x / units, [BEST] * 3, 1e-3 if dtype == np.float32 else 1e-7)
    close(errors, [errors[0]] * 3, 1e-5)


def test_a_box_with_a_bound_that_holds_and_starts_that_fail():
    def guarded(b):
        return jnp.where(b[1] > 50, jnp.nan, misfit(b))

    low, high = np.array([0, 0, 0.7]), np.array([10, 99, 2.0])
    starts = np.r_[RNG.uniform(low, [10, 4, 2], (30, 3)), [[1, 80, 1]]]
    loss = jp.Residuals(guarded)
    sols = jp.multistart(loss, jp.Box(low, high), starts, warn=False)
    assert sols.status.tolist() == [jp.Status.converged] * 30 + [jp.Status.non_finite]
    x = by_scipy(lambda b: misfit(jnp.append(b, 0.7)), START[:2])
    close(sols.x[:30], [[*x, 0.7]] * 30, 1e-6)
    covariance = curve_fit(lambda t, *b: curve((*b, 0.7), t), T, Y, x)[1]
    errors = np.asarray(jp.standard_errors(loss, sols))
    close(errors[:30, :2], [np.diag(covariance) ** 0.5] * 30, 1e-5)
    assert np.isnan(errors[:, 2]).all() and np.isnan(errors[30]).all()


def test_what_the_data_cannot_identify_has_an_infinite_error():
    loss = jp.Residuals(lambda b: misfit([b["a"] * b["b"], b["rate"], b["level"]]))
    start = {"a": 1.0, "b": 2.0, "rate": 0.3, "level": 0.0, "unused": 5.0}
    sol = jp.minimize(loss, {**dict.fromkeys(start), "rate": jp.NonNegative()}, start)
    errors = jp.standard_errors(loss, sol)
    assert sol.converged and errors["a"] == errors["b"] == errors["unused"] == np.inf
    covariance = curve_fit(lambda t, *b: curve(b, t), T, Y, BEST)[1]
    close([errors["rate"], errors["level"]], np.diag(covariance)[1:] ** 0.5, 1e-5)
    few = jp.Residuals(lambda b: b**2 - 2)
    assert jp.standard_errors(few, jp.minimize(few, None, 1.0)) == np.inf


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_exact_fits_flat_minima_and_wild_starts(dtype):
    t = T.astype(dtype)
    cases = [
        (lambda b: curve(b, t) - curve(TRUE.astype(dtype), t), START, TRUE),
        (lambda b: curve(b, t) - Y.astype(dtype), [100, 1.0, 1e-9], BEST),
        (lambda b: jnp.log(b).repeat(40)[::3] - 1, [1e-10, 1e4, 1], [np.e] * 3),
        (lambda b: jnp.resize(b + b**3, 40), [1, 2, 3], [0] * 3),
        (lambda b: jnp.resize(b**2, 40), [1, 2, 3], [0] * 3),
        (lambda b: jnp.resize(b**2 + 1, 40), [1, 2, 3], [0] * 3),
    ]
    functions, starts, right = zip(*cases, strict=True)
    loss = jp.Residuals(lambda b, i: jax.lax.switch(i, functions, b), args=(np.arange(6),))
    sols = jp.minimize_batch(loss, None, dtype(starts), in_axes=({"args": 0}, None, 0))
    assert sols.converged.all()
    close(sols.x, right, 2e-3 if dtype == np.float32 else 1e-6)


def test_a_fit_that_is_lost_in_rounding_has_not_converged():
    """Here the amplitude and the level cancel, and leave a straight line with no digits."""
    t, y = T.astype(np.float32), Y.astype(np.float32)
    sizes = np.geomspace(1e6, 1e8, 8)
    starts = np.float32(np.c_[sizes, 0.5 / sizes, 2 - sizes])
    sols = jp.multistart(jp.Residuals(lambda b: curve(b, t) - y), None, starts, warn=False)
    is_lost = abs(sols.x[:, 2]) > 1e5
    assert is_lost.any() and not sols.converged[is_lost].any()


def test_an_amplitude_that_has_fallen_far_excuses_no_error():
    t = np.float32(50 + 5 * np.arange(16))
    y = 0.005 * np.exp(6000 / (t + 345)) + np.cos(t)
    far_and_near = np.tile([[2, 4e5, 2.5e4], [0.02, 4000, 250]], (16, 1))
    starts = np.float32(far_and_near * np.exp(np.random.default_rng(0).normal(0, 0.3, (32, 3))))

    def residuals(b):
        return b[0] * jnp.exp(b[1] / (t + b[2])) - y

    sols = jp.multistart(jp.Residuals(residuals), None, starts, warn=False)
    assert sols.converged.any()
    for x in np.asarray(sols.x[sols.converged], float):
        r = residuals(x)
        best_multiple = np.linalg.lstsq((r + y)[:, None], y)[0]
        assert np.linalg.norm(r) < 1.01 * np.linalg.norm(best_multiple * (r + y) - y) + 0.1


def by_a_loop(b, y):
    """`exp` by its series, in a loop that has no reverse derivative."""

    def add(carry):
        k, term, total = carry
        return k + 1, term * b[1] * T / k, total + term

    start = 1.0, jnp.ones(40), jnp.zeros(40)
    growth = jax.lax.while_loop(lambda c: (c[1][-1] ** 2 > 1e-36) & (c[0] < 200), add, start)[2]
    return b[0] / growth + b[2] - y


@jax.custom_vjp
def backward_only(v):
    return jnp.exp(v)


backward_only.defvjp(lambda v: (jnp.exp(v), jnp.exp(v)), lambda value, g: (value * g,))


def by_a_rule(b, y):
    return b[0] * backward_only(-b[1] * T) + b[2] - y


@pytest.mark.parametrize("function", [misfit, by_a_loop, by_a_rule])
def test_either_mode_and_the_derivative_with_the_true_hessian(function):
    def rate(y):
        return jp.minimize(jp.Residuals(function), jp.Box(0, 5), START, args=(y,)).x[1]

    found, gradient = jax.jit(jax.value_and_grad(rate))(Y)
    hessian = jax.hessian(lambda b: jnp.sum(misfit(b) ** 2) / 2)(BEST)
    close(found, BEST[1], 1e-7)
    close(gradient, np.linalg.solve(hessian, jax.jacfwd(misfit)(BEST).T)[1], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jp.NPG(), jp.ProximalQuasiNewton(jp.ExactHessian())])
def test_other_solvers_take_a_function_with_forward_mode_only(solver):
    close(jp.minimize(jp.Residuals(by_a_loop, args=(Y,)), None, START, solver).x, BEST, 1e-6)


def test_missing_complex_and_tree_shaped_residuals_with_aux():
    z = np.where(np.arange(40) == 3, np.nan, (1 + 2j) * T + 0.1 * RNG.normal(size=40))
    seen = ~np.isnan(z)

    def parts(b):
        return {"z": (b[0] + 1j * b[1]) * T - z}, b.sum()

    sol = jp.minimize(jp.Residuals(parts, {"z": seen}), None, np.zeros(2), has_aux=True)
    slope = T[seen] @ z[seen] / (T[seen] @ T[seen])
    close(sol.x, [slope.real, slope.imag])
    close(sol.aux, slope.real + slope.imag)
    variance = np.sum(abs(slope * T - z)[seen] ** 2) / (78 - 2) / (T[seen] @ T[seen])
    close(jp.standard_errors(jp.Residuals(parts, {"z": seen}), sol), [variance**0.5] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["l1", "l0", "groups", "ball"])
def test_penalties_on_raw_parameters(name):
    A, b = regression(n=40, p=8, k=3)
    sizes = np.geomspace(1e-3, 1e3, 8) if name in ("l1", "l0") else np.geomspace(0.1, 10, 8)
    h = {
        "l1": jp.L1(2.0, weights=sizes),
        "l0": jp.L0(max_nonzero=3),
        "groups": jp.GroupL1(2.0, np.arange(8) // 2),
        "ball": jp.Ball(1.0),
    }[name]
    loss = jp.Residuals(lambda x: A @ (sizes * x) - b)
    sol, table = jp.minimize(loss, h, np.zeros(8)), jp.LeastSquares(A * sizes, b)
    if name == "l1":
        right = lasso(A, b, 2.0) / sizes
    else:
        right = (jp.best_subset if name == "l0" else jp.minimize)(table, h).x
    assert sol.converged and sol.method == "LevenbergMarquardt"
    close(sol.x * sizes, right * sizes, 1e-5)
    assert np.array_equal(np.isnan(jp.standard_errors(loss, sol)), right == 0)


def test_the_default_follows_the_number_of_parameters_and_not_of_starts():
    loss = jp.Residuals(lambda x: x - 1)
    assert type(pose(loss, None, np.zeros((300, 2)), in_axes=(None, None, 0)).problem.solver) is (
        jp.LevenbergMarquardt
    )
    assert type(pose(loss, None, np.zeros(300)).problem.solver) is jp.NPG


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.Residuals(Y), "needs a function"),
        (lambda: jp.Residuals(misfit, -np.ones(40)), "non-negative"),
        (lambda: jp.minimize(jp.Residuals(misfit, np.ones(7)), None, START), r"r\(x\) has shape"),
        (lambda: jp.minimize(jp.Residuals(lambda b: None), None, START), "returned none"),
        (lambda: jp.minimize(jnp.sum, None, START, jp.LevenbergMarquardt()), "Pass Residuals"),
        (lambda: jp.standard_errors(jnp.sum, None), "needs Residuals"),
        (lambda: jp.standard_errors(jp.Residuals(misfit), START), "must be a Solution"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
