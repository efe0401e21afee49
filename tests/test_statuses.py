"""A status can be trusted: in any units, in both precisions, and on awkward input."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import by_cvxpy, close, exhaustive, regression

import jaxprox as jp
from jaxprox.runtime import programs
from jaxprox.runtime.profile import enable_x64

cp = pytest.importorskip("cvxpy")

A, b = regression(n=24, p=6, noise=1.0)
G = np.random.default_rng(1).normal(size=(4, 6))
LOSSES = {
    "squares": (jp.LeastSquares, lambda z: cp.sum_squares(z - b) / 2),
    "huber": (jp.Huber, lambda z: cp.sum(cp.huber(z - b)) / 2),
}
# With the sizes of the rows, the columns and the objective.
PENALTIES = {
    "l1": (lambda rows, columns, size: jp.L1(size * columns), lambda x: cp.norm1(x)),
    "polyhedron": (
        lambda rows, columns, size: jp.Polyhedron(G * jnp.outer(rows, columns), 0.1 * rows),
        lambda x: [G @ x <= 0.1],
    ),
    "sum": (
        lambda rows, columns, size: (
            jp.Box(upper=0.1 * rows).of(G * jnp.outer(rows, columns)) + jp.L1(size * columns)
        ),
        lambda x: cp.norm1(x),
        lambda x: [G @ x <= 0.1],
    ),
}
CASES = [("squares", "l1"), ("squares", "polyhedron"), ("huber", "sum"), ("function", "l1")]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("loss", "penalty"), CASES)
def test_converged_is_true_in_any_units(loss, penalty, wide):
    kind, misfit = LOSSES.get(loss, LOSSES["squares"])
    make, *terms = PENALTIES[penalty]

    def solve(rows, columns, size, constant):
        f = kind(A * columns[None], b, jnp.full(24, size))
        own = (lambda x: f(x) + constant) if loss == "function" else f
        return jp.minimize(own, make(rows, columns, size), jnp.zeros(6))

    rng, spread = np.random.default_rng(0), 1 if loss == "function" else 4
    rows, columns, sizes, constants = (
        10 ** rng.uniform(-spread, spread, (12, *s)) for s in ((4,), (6,), (), ())
    )
    with enable_x64(wide):
        sols = jax.jit(jax.vmap(solve))(rows, columns, sizes, 1e4 * constants * sizes)
    least = by_cvxpy(6, lambda x: misfit(A @ x), *terms)[1]
    converged, error = np.asarray(sols.status) == 0, 1e-7 if wide else 1e-3
    assert converged.mean() >= (1 if wide else 0.75)
    for x in (np.asarray(sols.x, float) * columns)[converged]:
        made = [term(x) for term in terms[: penalty != "polyhedron"]]
        assert misfit(A @ x).value + sum(term.value for term in made) <= least * (1 + error)
        assert penalty == "l1" or np.all(G @ x <= 0.1 + error)


def test_a_proof_holds_when_one_column_explains_nearly_everything():
    y = b + 1e7 * A[:, 0]
    proof = jp.certify(jp.LeastSquares(A, y), jp.L0(max_nonzero=3), np.eye(6)[0])
    rest, target = (
        v - np.multiply.outer(A[:, 0], A[:, 0] @ v) / (A[:, 0] @ A[:, 0]) for v in (A[:, 1:], b)
    )
    least = exhaustive(rest, target)[2]
    assert proof.bound <= least * (1 + 1e-6) and proof.optimal == (proof.gap <= 1e-4)
    close(proof.gap, (proof.value - proof.bound) / proof.value, 1e-12)
    close(proof.value / least, 1, 1e-4)


def test_large_counts_and_an_extreme_covariate():
    X, counts = np.c_[A[:, :2] / 4, np.ones(24)], np.round(1e7 * np.exp(b / 8))

    def score(x):
        return X.T @ ((np.exp(X @ x) - counts) / (1 + np.exp(X @ x)))

    with enable_x64(False):
        sol = jp.minimize(jp.NegativeBinomial(X, counts))
    close(sol.x, scipy.optimize.fsolve(score, [0, 0, 16]), 1e-3)
    z = np.append(1e4, A[1:, 0])  # the first to die, so that its term is zero
    exact = np.sum(np.logaddexp.accumulate(z[::-1]) - z[::-1])
    close(jp.Cox(z[:, None], np.arange(24.0), np.ones(24))(np.ones(1)), exact, 1e-9)


def test_an_unbounded_function_says_so():
    sol = jp.minimize(lambda x: -jnp.sum(x**2), None, np.ones(2, "f"), warn=False)
    assert sol.status == jp.Status.unbounded


def test_an_exact_fit_and_a_flat_softmax_converge():
    powers = np.vander(np.arange(21.0), 6)
    assert jp.minimize(jp.LeastSquares(powers, powers.sum(axis=1))).converged
    rng = np.random.default_rng(2)
    Z = np.c_[0.02 * rng.normal(size=(200, 4)) + rng.normal(size=(200, 1)), np.ones(200)]
    y = np.argmax(Z @ rng.normal(size=(5, 3)) / 2 + rng.gumbel(size=(200, 3)), axis=1)
    sol = jp.minimize(jp.Multinomial(Z, y))
    assert sol.converged and abs(Z @ sol.x).max() < 100


def test_a_collinear_column_that_would_help_is_not_dropped_in_silence():
    X = np.c_[A[:, 0], A[:, 0] + 1e-7 * b]
    with pytest.warns(UserWarning, match="collinear"):
        jp.best_subset(jp.LeastSquares(X, b), jp.L0(max_nonzero=2))


def test_a_failed_lane_and_a_tie_add_nothing_to_a_gradient():
    def total(lam, bs):
        return jnp.nansum(jax.vmap(lambda b: jp.minimize(jp.LeastSquares(A, b), jp.L1(lam)).x)(bs))

    slope = jax.jit(jax.grad(total))
    close(2 * slope(1.0, np.stack([b, np.nan * b])), slope(1.0, np.stack([b, b])))
    tied = jax.grad(lambda c: jp.minimize(lambda x: c @ x, jp.Simplex(), np.ones(3) / 3).x[0])
    close(tied(np.array([1.0, 1, 2])), 0)


def test_second_derivatives_at_repeated_singular_values():
    def score(t):
        return jnp.sum(jp.NuclearNorm(0.5).prox(2 * np.eye(3) + t * G[:3, :3], 1.0) ** 3)

    slope = jax.jit(jax.grad(score))
    close(jax.grad(slope)(0.0), (slope(1e-5) - slope(-1e-5)) / 2e-5, 1e-4)


def test_numpy_float64_under_strict_promotion():
    with enable_x64(False), jax.numpy_dtype_promotion("strict"):
        close(jp.LeastSquares(A, b)(np.ones(6)), np.sum((A.sum(axis=1) - b) ** 2) / 2, 1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jp.LeastSquares(A, np.ma.masked_greater(b, 0)), "b is a masked array"),
        (lambda: jp.minimize(jp.LeastSquares(A, b), trace=True, max_steps=2e9), "The limit is"),
        (
            lambda: jp.multistart(
                jnp.sum, None, jax.random.normal, starts=10**12, key=jax.random.key(0)
            ),
            "limit",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
def test_nearby_row_counts_share_a_program_and_old_programs_go(compilations, monkeypatch):
    jp.minimize(jp.LeastSquares(A, b), jp.L1())
    before = len(compilations)
    jp.minimize(jp.LeastSquares(A[:19], b[:19]), jp.L1())
    assert len(compilations) == before
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 8)
    monkeypatch.setattr(programs, "_KEPT", type(programs._KEPT)())
    for size in range(1, 20):
        jp.L1()(np.ones(size))
    assert len(programs._KEPT) <= 8


THREADS = """
import concurrent.futures, numpy as np, jaxprox as jp
def batch(seed):
    M = np.random.default_rng(seed).normal(size=(64, 30, 30))
    loss = jp.LeastSquares(np.eye(30), M[0])
    return float(jp.multistart(loss, jp.NuclearNorm(1.0), M).value.std())
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    assert max(pool.map(batch, range(8))) < 1e-2
"""


@pytest.mark.slow
def test_threads_do_not_deadlock_with_xlas_optimiser_on():
    subprocess.run(
        [sys.executable, "-c", THREADS],
        check=True,
        timeout=200,
        env={**os.environ, "XLA_FLAGS": ""},
    )
