"""Further arguments of a function, the best iterate, and a loop that steps a solver."""

import chex
import jax
import numpy as np
import pytest
from problems import close, lasso, regression

import jaxprox as jp

A, b = regression()
ZERO = np.zeros(12)


def squares(x, A, b):
    residual = A @ x - b
    return residual @ residual / 2, {"residual": residual}


def solved(b, **options):
    return jp.minimize(squares, jp.L1(2.0), ZERO, args=(A, b), has_aux=True, **options)


class TestArgs(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_answer_and_what_comes_with_it(self):
        sol, x = self.variant(solved)(b), lasso(A, b, 2.0)
        expected = x, {"residual": A @ x - b}
        chex.assert_trees_all_close((sol.x, sol.aux), expected, atol=1e-6)


def test_new_args_compile_nothing(compilations):
    solved(b)
    before = len(compilations)
    close(solved(-b).x, lasso(A, -b, 2.0), 1e-6)
    assert len(compilations) == before


def test_args_have_derivatives():
    S = lasso(A, b, 2.0) != 0
    expected = np.linalg.solve(A[:, S].T @ A[:, S], A[:, S].T).sum(0)
    close(jax.grad(lambda b: solved(b).x.sum())(b), expected, 1e-6)


@pytest.mark.slow
def test_args_batch():
    bs, axes = np.stack([b, -2 * b]), ({"args": (None, 0)}, None, None)
    sols = jp.minimize_batch(squares, jp.L1(2.0), ZERO, in_axes=axes, args=(A, bs), has_aux=True)
    close(sols.x, [lasso(A, one, 2.0) for one in bs], 1e-6)
    close(sols.aux["residual"], sols.x @ A.T - bs)
    best = jp.multistart(squares, jp.L1(2.0), A[:3], args=(A, b), has_aux=True).best()
    close(best.aux["residual"], A @ lasso(A, b, 2.0) - b, 1e-5)


def test_a_pair_without_has_aux_is_named():
    with pytest.raises(ValueError, match="has_aux=True"):
        jp.minimize(squares, None, ZERO, args=(A, b))


@pytest.mark.slow
def test_keep_best_ends_below_every_iterate():
    A, b = regression(3, n=20, p=40, noise=1.0, correlation=0.8)
    starts, solver = np.random.default_rng(0).normal(size=(60, 40)), jp.NPG(reference=jp.MaxOf(20))

    def excess(**options):
        loss = jp.LeastSquares(A, b)
        sols = jp.multistart(loss, jp.L0(3.0, l2=0.1), starts, solver, trace=True, **options)
        assert np.all(sols.converged)
        return sols.value - np.nanmin(sols.trace.value, axis=1)

    assert excess().max() > 1e-3
    assert excess(keep_best=True).max() < 1e-9


@pytest.mark.parametrize("solver", [jp.NPG(), jp.FISTA(), jp.ProximalGradient(), jp.PANOC()])
def test_a_loop_follows_new_data(solver):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def step(state, b):
        return solver.iterate(jp.LeastSquares(A, b), jp.L1(2.0), state)

    state = solver.init(jp.LeastSquares(A, b), jp.L1(2.0), ZERO)
    for target in (b, b[::-1]):
        for _ in range(600):
            state = step(state, target)
        close(state.x, lasso(A, target, 2.0), 1e-5)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: jp.AcceleratedQuasiNewton(jp.LBFGS(), hessian=np.eye(2)), "LBFGS"),
        (lambda: jp.FISTA(0.1, grow=2.0), "grow"),
        (lambda: jp.BlockGradient(key=jax.random.key(0)), "key"),
    ],
)
def test_an_unused_argument_is_named(build, name):
    with pytest.warns(UserWarning, match=f"does not use {name}"):
        build()


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(jp.ConvergenceWarning) as seen:
        solved(b, max_steps=1)
    assert seen[0].filename == __file__
