import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, lasso, regression

import jaxprox as jp
from jaxprox.__main__ import main
from jaxprox.runtime.profile import enable_x64

A, b = regression()
LOSS = jp.LeastSquares(A, b)


@pytest.mark.slow
def test_new_values_compile_nothing(compilations):
    def run(seed):
        A, b = regression(seed)
        penalty, solver = jp.L0(seed, max_nonzero=3 + seed), jp.NPG(shrink=0.2 * seed)
        jp.minimize(jp.LeastSquares(A, b), penalty, solver=solver, tol=1e-6 * seed)
        jp.minimize(lambda x: jnp.sum((A @ x - b) ** 2), jp.L1(seed), np.zeros(12))
        return jp.multistart(jp.LeastSquares(A, b), jp.L0(seed), A[:3], max_steps=999 * seed)

    first = run(1)
    assert compilations
    compilations.clear()
    second = run(2)
    assert not compilations
    assert first.value[0] != second.value[0]


def test_a_changed_closure_is_seen():
    target = np.ones(2)

    def loss(x):
        return jnp.sum((x - target) ** 2)

    close(jp.minimize(loss, None, np.zeros(2)).x, 1)
    target = np.full(2, 3.0)
    close(jp.minimize(loss, None, np.zeros(2)).x, 3)


def test_an_unconverged_call_warns_once_and_returns_the_best_iterate():
    with pytest.warns(jp.ConvergenceWarning, match="larger max_steps") as caught:
        sol = jp.minimize(LOSS, jp.L1(0.1), max_steps=9, trace=True)
    assert len(caught) == 1
    assert (sol.status, sol.steps, sol.converged) == (jp.Status.step_limit, 9, False)
    assert sol.value == np.min(sol.trace.value)
    close(sol.value, LOSS(sol.x) + jp.L1(0.1)(sol.x))
    assert "step_limit" in repr(sol)


def test_the_trace_works_under_jit():
    sol = jax.jit(lambda lam: jp.minimize(LOSS, jp.L1(lam), max_steps=300, trace=True))(1.0)
    last = int(sol.steps)
    assert sol.trace.value[0] == pytest.approx(b @ b / 2)
    assert (sol.trace.value[last], sol.trace.residual[last]) == (sol.value, sol.residual)
    assert np.isnan(sol.trace.value[last + 1 :]).all()


def test_a_batch_equals_single_solves_and_a_nan_start_fails_alone():
    starts = np.random.default_rng(0).normal(size=(37, 12))
    starts[5, 2] = np.nan
    loss, penalty = jp.LeastSquares(A[:10], b[:10]), jp.L0(0.3, l2=0.05)
    with pytest.warns(jp.ConvergenceWarning, match="1 of 37"):
        sols = jp.multistart(loss, penalty, starts, jp.Auto(jp.NPG()), tile=16)
    assert sols.status[5] == jp.Status.non_finite
    good = np.delete(np.arange(37), 5)
    singles = [jp.minimize(loss, penalty, x0) for x0 in starts[good]]
    close(sols.x[good], [sol.x for sol in singles])
    assert len(np.unique(np.round(sols.value[good], 6))) > 3
    close(sols.best().value, min(sol.value for sol in singles))
    mapped = jax.vmap(lambda x0: jp.minimize(loss, penalty, x0))(starts)
    close(mapped.x[good], sols.x[good])
    assert mapped.status[5] == jp.Status.non_finite


def test_batches_of_lam_and_data():
    lams, bs = np.array([0.5, 2, 9]), np.stack([b, -2 * b, b[::-1]])
    sols = jax.jit(lambda lams: jp.minimize_batch(LOSS, jp.L1(lams), in_axes=(None, 0, None)))(lams)
    close(sols.x, [lasso(A, b, lam) for lam in lams])
    As = np.stack([A, A[::-1], 2 * A])
    sols = jp.minimize_batch(jp.LeastSquares(As, bs), jp.L1(lams), [0] * 12, in_axes=(0, 0, None))
    close(sols.x, [lasso(*case) for case in zip(As, bs, lams, strict=True)])


@pytest.mark.slow
def test_zero_constant_and_duplicate_columns():
    odd = np.column_stack([np.zeros(30), np.ones(30), A, A[:, :2]])
    sols = jp.multistart(jp.LeastSquares(odd, b), jp.L0(0.1), np.full((2, 16), 5.0))
    assert sols.converged.all()
    assert not sols.x[:, 0].any()


def test_init_and_step_by_hand():
    solver, penalty = jp.NPG(reference=jp.AverageOf(0.8)), jp.L1(2.0)
    state = solver.init(LOSS, penalty, np.zeros(12))
    step = jax.jit(lambda state: solver.step(LOSS, penalty, state))
    for _ in range(100):
        state = step(state)
    close(state.x, lasso(A, b, 2.0))
    assert state.stats.prox_calls == 100


class Distance(jp.Loss):
    target: jax.Array

    def __call__(self, x):
        return 0.5 * jnp.sum((x - self.target) ** 2)


class Ridge(jp.Penalty):
    lam: float

    def __call__(self, x):
        return 0.5 * self.lam * jnp.sum(x**2)

    def prox(self, x, step):
        return x / (1 + step * self.lam)


class HalfSteps(jp.Solver):
    def init(self, loss, penalty, x0):
        return jp.State.start(loss, penalty, x0)

    def step(self, loss, penalty, state):
        x = penalty.prox(state.x - 0.5 * state.gradient, 0.5)
        value, gradient = loss.value_and_grad(x)
        subgradient = gradient - state.gradient + 2 * (state.x - x)
        return state.replace(
            x=x,
            value=value + penalty(x),
            gradient=gradient,
            step_size=0.5,
            stationarity=jnp.max(jnp.abs(subgradient)),
        )


def test_a_users_own_classes_are_batched():
    lams = np.array([1.0, 3.0])
    sols = jp.minimize_batch(
        Distance(jnp.ones(2)), Ridge(lams), np.zeros(2), HalfSteps(), in_axes=(None, 0, None)
    )
    close(sols.x, [[0.5, 0.5], [0.25, 0.25]])


@pytest.mark.slow
def test_recovery_matches_the_published_value():
    """The published mean is 0.51 to 0.55, with noise of 0.03."""

    def trial(key):
        problem_key, start_key = jax.random.split(key)
        problem = jp.datasets.planted(problem_key)
        x0 = jp.datasets.random_starts(start_key, 1)[0]
        sol = jp.minimize(problem.loss, jp.L0(problem.lam), x0, stop="objective", tol=1e-7)
        return jp.datasets.recovery(sol.x, problem.x_true)

    assert 0.48 <= jax.lax.map(trial, jax.random.split(jax.random.key(0), 30)).mean() <= 0.58


def test_the_command_line(capsys):
    main(["-n", "60", "-p", "40", "-k", "3", "--starts", "8", "--dtype", "float32"])
    report = capsys.readouterr().out
    assert "8, of which 8 converged" in report
    best, median = map(float, re.search(r"best (\S+), median (\S+)", report).groups())
    assert 0 < best <= median
    with pytest.raises(SystemExit):
        main(["--starts", "0"])
    assert "starts must be a positive integer" in capsys.readouterr().err


@pytest.mark.parametrize("solver", [jp.PANOC(), jp.DerivativeFreeBCD()])
@pytest.mark.slow
def test_a_batch_and_its_gradient_share_one_copy_of_the_data(solver):
    def total(A):
        starts = np.zeros((7, 12))
        return jp.multistart(jp.Logistic(A, b > 0), jp.L1(), starts, solver).x.sum()

    program = jax.jit(jax.grad(total)).lower(A).as_text()
    assert "tensor<30x12x" in program and "tensor<7x30x12x" not in program


def test_one_penalty_and_solver_serve_both_precisions():
    penalty, solver = jp.L1(2.0), jp.NPG()
    for wide in (True, False, True):
        with enable_x64(wide):
            sol = jax.jit(lambda b: jp.minimize(jp.LeastSquares(A, b), penalty, None, solver))(
                b.copy()
            )
            assert sol.x.dtype == penalty.prox(sol.x).dtype == (np.float64 if wide else np.float32)
            close(sol.x, lasso(A, b, 2.0), 1e-3)


@pytest.mark.slow
def test_a_batch_of_several_pools_equals_one_tile():
    A, b = regression(n=20, p=8)
    problem = jp.LeastSquares(A, b), jp.L1(np.geomspace(0.01, 30, 301))
    whole, pooled = (
        jp.minimize_batch(*problem, None, jp.NPG(), in_axes=(None, {"lam": 0}, None), tile=tile)
        for tile in (301, 2)
    )
    close(pooled.x, whole.x)
    close(pooled.x[-40], lasso(A, b, problem[1].lam[-40].item()))
    assert np.mean(np.asarray(pooled.steps) == np.asarray(whole.steps)) > 0.9
