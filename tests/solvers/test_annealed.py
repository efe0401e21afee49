"""`AnnealedADMM`, against the method as it is published, written with a linear solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from problems import close, regression

import jaxprox as jp


def transcription(A, b, lam, z, rhos):
    y = np.zeros_like(z)
    for rho in rhos:
        x = np.linalg.solve(A.conj().T @ A + rho * np.eye(len(z)), A.conj().T @ b + rho * z - y)
        z = np.where(abs(x + y / rho) ** 2 > 2 * lam / rho, x + y / rho, 0)
        y = y + rho * (x - z)
    return z


def unit_columns(n, p):
    A, b = regression(n=n, p=p, k=8, noise=1.0)
    return A / np.linalg.norm(A, axis=0), b


@pytest.mark.parametrize("form", ["tall", "wide", "gram", "sparse", "complex", "responses"])
def test_the_passes_are_the_published_ones(form):
    A, b = unit_columns(*((60, 20) if form == "tall" else (20, 40)))
    A = A * np.exp(1j * np.arange(40))[None] if form == "complex" else A
    b = np.c_[b, b[::-1]] if form == "responses" else b
    x0 = np.ones(A.shape[1:] + b.shape[1:], A.dtype)
    expected = transcription(A, b, 0.5, x0, np.geomspace(0.2, 2, 13)[1:])
    loss = jp.LeastSquares(scipy.sparse.csr_array(A) if form == "sparse" else A, b)
    loss = jp.Quadratic(A.T @ A, -A.T @ b) if form == "gram" else loss
    state = jax.jit(lambda x0: jp.AnnealedADMM(12, rho=(0.2, 2)).init(loss, jp.L0(0.5), x0))(x0)
    assert 0 < np.count_nonzero(expected) < expected.size
    close(state.x, expected)


@pytest.mark.slow
def test_it_ends_lower_than_npg_in_any_units_and_never_above_its_start():
    planted = jp.datasets.planted(jax.random.key(0), 100, 300, 25, dtype=np.float32)
    starts = jp.datasets.random_starts(jax.random.key(1), 8, 300, 60, dtype=np.float32)
    sizes, h = np.geomspace(1e-5, 1e5, 300, dtype=np.float32)[None], jp.L0(0.05)
    loss = jp.LeastSquares(planted.A * sizes, planted.b)
    plain = jp.multistart(loss, h, starts / sizes, jp.Auto(jp.NPG()))
    sols = jp.multistart(loss, h, starts / sizes, jp.AnnealedADMM())
    assert sols.converged.all() and sols.method == "AnnealedADMM"
    assert np.median(sols.value) < 0.95 * np.median(plain.value)
    assert (sols.stats.prox_calls > 100 + sols.steps - 1).all()
    again = jp.multistart(loss, h, sols.x, jp.AnnealedADMM(), max_steps=0, warn=False)
    assert (again.value <= sols.value * (1 + 1e-6)).all()


@pytest.mark.slow
def test_a_batch_of_outputs_has_one_factorisation_and_the_gradient_of_its_fits():
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(50, 16)) * np.geomspace(0.01, 100, 16), rng.normal(size=(5, 16))
    H, h = X.T @ X, jp.L0(max_nonzero=2).blockwise(4)

    def prune(c):
        return jp.minimize(jp.Quadratic(H, -c), h, solver=jp.AnnealedADMM(30)).x

    with jp.device_profile("gpu"):
        lines = jax.jit(jax.vmap(prune)).lower(W @ H).as_text().splitlines()
    assert ["5x16x16" in line for line in lines if "custom_call" in line and "syev" in line] == [
        False
    ]
    xs, changes = jax.jvp(jax.vmap(prune), (W @ H,), (W,))
    for x, change, w in zip(np.asarray(xs), changes, W, strict=True):
        kept = np.flatnonzero(x)
        fits = np.linalg.solve(H[np.ix_(kept, kept)], np.c_[H @ w, w][kept])
        assert len(kept) == 8
        close(np.c_[x, change][kept] / fits, np.ones((8, 2)), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jp.Logistic, jp.Huber])
def test_with_a_bound_on_the_hessian_the_passes_solve_a_convex_problem(kind):
    A, b = unit_columns(60, 20)
    loss, h = kind(A, b > 0 if kind is jp.Logistic else b), jp.ElasticNet(0.2, 0.5)
    state = jp.AnnealedADMM(2000, rho=(1, 1)).init(loss, h, np.zeros(20))
    close(state.x, jp.minimize(loss, h).x, 1e-5)


def test_refusals():
    with pytest.raises(TypeError, match="AnnealedADMM needs a stored matrix"):
        jp.minimize(jp.Poisson(np.eye(2), [1, 2]), jp.L0(1.0), solver=jp.AnnealedADMM())
    for options in ({"passes": 0}, {"rho": 1.0}, {"rho": (0, 1)}):
        with pytest.raises(ValueError, match=next(iter(options))):
            jp.AnnealedADMM(**options)
    with pytest.raises(TypeError, match="needs a prox"):
        jp.minimize(jp.Quadratic(jnp.eye(2)), jp.L1().of(np.eye(2)), solver=jp.AnnealedADMM())
