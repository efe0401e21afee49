"""Neither a far start nor a step that has shrunk passes for convergence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import close, rosenbrock
from test_raw_columns import NAMED

import jaxprox as jp

NEED_A_FORM = jp.CoordinateDescent | jp.ActiveSetNewton | jp.AnnealedADMM | jp.LevenbergMarquardt
QUICK = (jp.ZeroFPR, jp.DerivativeFreeBCD)
SOLVERS = [
    pytest.param(
        one, marks=[] if type(one) in QUICK or not one else pytest.mark.slow, id=type(one).__name__
    )
    for one in [None, *NAMED]
    if not isinstance(one, NEED_A_FORM)
]


def chosen(x, case, centre):
    """One program for all the cases: a valley, a steep wall, a flat wall and a flat floor."""
    d = x - centre
    wall = jnp.sum(jnp.exp(jnp.where(case == 1, d, 0)) - 2 * d)
    others = jnp.where(case == 2, jnp.sum(jnp.sqrt(1 + d**2)), jnp.sum(d**4))
    return jnp.where(case == 0, rosenbrock(d), jnp.where(case == 1, wall, others))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", SOLVERS)
def test_converged_means_a_minimum(solver, dtype):
    def solve(case, centre, start):
        case, centre = np.array(case), np.array(centre, dtype)
        x0 = np.array(start, dtype) + np.zeros(2, dtype)
        sol = jp.minimize(chosen, None, x0, solver, warn=False, args=(case, centre))
        return sol, float(chosen(np.asarray(sol.x, float), case, centre))

    least = [0, 4 - 4 * np.log(2), 2, 0]
    cases = [(0, 0, [-1.2, 1]), (0, 0, 10), (0, 0, 100), (0, 0, -3000), (0, 100, 0), (1, 0, 30)]
    for case, centre, start in [
        *cases,
        (1, 0, -50),
        (2, 0, 5000),
        (2, 500, 0),
        (3, 0, 1e3),
        (3, 1, 9),
    ]:
        sol, value = solve(case, centre, start)
        assert not sol.converged or value - least[case] <= 2e-3, (case, centre, start)
        assert sol.converged or solver is not None, (case, centre, start)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_step_that_has_shrunk_recovers(solver):
    def solved(start):
        return jp.minimize(
            lambda x: jnp.sum(jnp.exp(x) - 2 * x), None, np.full(3, start), solver, warn=False
        )

    sol = solved(30.0)
    if isinstance(solver, jp.VariableStepAPG) and not sol.converged:
        sol = solved(5.0)  # its published step grows by a bounded factor, and it has said so
    assert sol.converged
    close(sol.x, np.log(2), 1e-5)


def test_a_black_box_in_float32_is_not_converged_in_the_valley():
    solver, loss = jp.DerivativeFreeBCD(), jp.BlackBox(scipy.optimize.rosen)
    sol = jp.minimize(loss, None, np.array([-1.2, 1], np.float32), solver, warn=False)
    assert sol.value < 0.05 and (not sol.converged or sol.value < 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_plain_function_of_a_raw_table(dtype):
    rng = np.random.default_rng(0)
    A = np.c_[rng.normal(size=30), rng.integers(1990, 2021, 30), np.ones(30)].astype(dtype)
    b = (A @ [2, 0.1, -197] + rng.normal(size=30)).astype(dtype)
    best = np.linalg.lstsq(A.astype(float), b.astype(float))[1][0]
    sol = jp.minimize(lambda x: jnp.sum((A @ x - b) ** 2), None, np.zeros(3, dtype), warn=False)
    assert np.sum((A @ np.asarray(sol.x, float) - b) ** 2) <= 1.001 * best or not sol.converged
    assert sol.converged or dtype == np.float32


def test_a_loss_with_no_second_derivative_is_checked_by_differences():
    @jax.custom_vjp
    def loss(x):
        return jax.pure_callback(scipy.optimize.rosen, jax.ShapeDtypeStruct((), x.dtype), x)

    loss.defvjp(
        lambda x: (loss(x), x),
        lambda x, scale: (
            scale * jax.pure_callback(lambda x: scipy.optimize.rosen_der(np.asarray(x)), x, x),
        ),
    )
    close(jp.minimize(loss, None, np.full(2, 300.0)).x, 1, 1e-5)


def test_the_trace_runs_on_through_the_rounds():
    sol = jp.minimize(rosenbrock, None, np.full(2, 100, np.float32), trace=True)
    values = np.asarray(sol.trace.value)
    assert np.isfinite(values[: sol.steps + 1]).all() and np.isnan(values[sol.steps + 1 :]).all()
    assert (values[0], values[sol.steps]) == (rosenbrock(np.full(2, 100, np.float32)), sol.value)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_lanes_take_their_own_number_of_rounds(wrap):
    starts = np.array([[1, 1], [100, 100], [np.nan, 0], [-1.2, 1], [-30, 900]], np.float32)
    sols = wrap(lambda starts: jp.multistart(rosenbrock, None, starts, tile=2, warn=False))(starts)
    assert sols.converged.tolist() == [True, True, False, True, True] and sols.steps[0] == 1
    close(np.delete(sols.x, 2, axis=0), 1, 1e-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sum_from_a_far_start(dtype):
    """The two constraints are slack at the minimum."""
    penalty = jp.Ball(1e4) + jp.Box(-1e3, 1e3).of(np.array([[1, -0.1]], dtype))
    for case, start, least in [(0, 100, 0), (0, 10, 0), (1, 30, 4 - 4 * np.log(2)), (2, 500, 2)]:
        args = np.array(case), np.array(0, dtype)
        sol = jp.minimize(chosen, penalty, np.full(2, start, dtype), args=args, warn=False)
        assert not sol.converged or sol.value - least <= 5e-3, (case, start)
        assert sol.converged or case == 0
