"""The Newton method for dense convex sums: answers, multipliers, certificates and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, regression

import jaxprox as jp

RNG = np.random.default_rng(0)
L, GAINS = RNG.normal(size=(6, 6)) / 6**0.5, RNG.random(6)
A, b = regression(n=30, p=6)


def linear(q):
    return jp.Quadratic(np.zeros((len(q), len(q)), q.dtype), q)


def capped(gains, L, cap, *start, **options):
    return jp.minimize(linear(-gains), jp.Simplex() + jp.Ball(cap).of(L), *start, **options)


@pytest.mark.slow
def test_a_cost_on_an_ellipsoid_in_any_units():
    """The least `⟨q, x⟩` with `‖Kx‖ ≤ r` is `−r‖K⁻ᵀq‖`, and its multiplier is `−K⁻ᵀq`."""
    columns, (costs, radii) = 10 ** RNG.uniform(-3, 3, (8, 6)), 10 ** RNG.uniform(-6, 6, (2, 8))
    K, q = (L + 2 * np.eye(6)) * columns[:, None], costs[:, None] * GAINS * columns

    def least(r, q, K):
        sol = jp.minimize(linear(q), jp.Ball(r).of(K))
        return sol.value, sol

    slopes, sol = jax.vmap(jax.grad(least, has_aux=True))(*map(np.float32, (radii, q, K)))
    y = -np.linalg.solve(K.mT, q[..., None])[..., 0]
    lengths = np.linalg.norm(y, axis=1)
    assert sol.converged.all() and sol.x.dtype == np.float32
    close(sol.value / (radii * lengths), -np.ones(8), 1e-4)
    close(slopes / lengths, -np.ones(8), 1e-4)
    close(sol.duals[0] / lengths[:, None], y / lengths[:, None], 1e-4)


def test_a_risk_cap_has_multipliers_a_warm_start_and_a_certificate():
    sol = capped(GAINS, L, 0.4)
    on_simplex, on_risk = sol.duals
    assert sol.method == "Newton" and sol.converged and jp.Simplex()(sol.x) == 0
    close(on_simplex + on_risk @ L, GAINS)
    close(on_risk / np.linalg.norm(on_risk), L @ sol.x / 0.4)
    close(on_simplex @ sol.x, on_simplex.max())
    assert capped(GAINS + 1e-5, L, 0.4, sol).steps == 1
    nowhere = capped(GAINS, L + 3 * np.eye(6), 0.01, warn=False)
    assert nowhere.status == jp.Status.infeasible and nowhere.value == np.inf


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_unbounded_lane_and_a_nan_one_spoil_no_other(dtype):
    def layer(q):
        sol = jp.minimize(linear(q), jp.SecondOrderCone().of(np.eye(3), [-1.0, 0, 0]) + limit)
        return jnp.where(sol.converged, sol.value, 0), sol

    limit = jp.HalfSpace(np.array([0, 1.0, 0]), 5.0)
    costs = np.array([[2, 1, 1], [1, 0, 2], [1, np.nan, 0]], dtype)
    slopes, sol = jax.vmap(jax.grad(layer, has_aux=True))(costs)
    assert sol.status.tolist() == [0, jp.Status.unbounded, jp.Status.non_finite]
    close(slopes, [[-1, 0, 0], [0, 0, 0], [0, 0, 0]], 1e-5)


@pytest.mark.slow
def test_a_mask_holds_its_asset_at_zero_and_blurs_no_other():
    gains, wide = np.where(np.arange(6) == GAINS.argmax(), -1e9, GAINS), 0.6
    kept = gains > 0
    without = capped(gains[kept], L[:, kept], wide)
    sol = capped(*map(np.float32, (gains, L, wide)))
    assert sol.converged and not sol.x[~kept].any()
    close(sol.x[kept], without.x, 1e-4)
    close((sol.duals[0] + sol.duals[1] @ L) / gains, np.ones(6), 1e-3)


LAYERS = {
    "a risk cap": lambda t: capped(GAINS + t * b[:6], L + t * A[:6], 0.4 + t),
    "groups under a logistic loss": lambda t: jp.minimize(
        jp.Logistic(A + t * A[::-1], b > 0),
        jp.GroupL1(2 + t, np.arange(6) // 2) + jp.Polyhedron(L[:2], -0.1 + t),
    ),
    "cones on a function": lambda t: jp.minimize(
        lambda x: jnp.sum(jnp.cosh(x - b[:6] - t)),
        jp.SecondOrderCone().blockwise(3) + jp.Affine(L[:1] + t, np.ones(1)),
        np.zeros(6),
    ),
    "no loss": lambda t: jp.minimize(None, jp.L1(1 + t) + jp.Ball(0.5 + t).of(A[:4] + t, b[:4])),
}


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.parametrize("name", LAYERS)
def test_derivatives_of_the_point_the_value_and_the_multipliers(name):
    @jax.jit
    def results(t):
        sol = LAYERS[name](t)
        return jnp.concatenate([sol.x, sol.value[None], *map(jnp.ravel, sol.duals)])

    differences = (results(1e-5) - results(-1e-5)) / 2e-5
    close(jax.jacrev(results)(0.0), differences, 1e-4 * abs(differences).max())


@pytest.mark.slow
def test_second_and_smoothed_derivatives():
    def value(cap):
        return capped(GAINS, L, cap).value

    def first(cap, **options):
        return capped(GAINS, L, cap, **options).x @ b[:6]

    slope = jax.jit(jax.grad(value))
    close(jax.hessian(value)(0.4), (slope(0.4 + 1e-5) - slope(0.4 - 1e-5)) / 2e-5, 1e-3)
    close(jax.grad(first)(0.4, smoothing=1e-4), jax.grad(first)(0.4), 1e-3)


@pytest.mark.slow
def test_a_pytree_with_a_matrix_and_complex_entries():
    wanted = {"m": L + L.T, "z": np.array([3 + 4j, 0.1j])}

    def distance(x):
        return jnp.sum((x["m"] - wanted["m"]) ** 2) + jnp.sum(abs(x["z"] - wanted["z"]) ** 2)

    parts = {"m": jp.PositiveSemidefinite() + jp.Ball(1.0), "z": jp.L1(1.0) + jp.Ball(2.0)}
    sol = jp.minimize(distance, parts, jax.tree.map(np.ones_like, wanted))
    values, vectors = np.linalg.eigh(wanted["m"])
    nearest = vectors * values.clip(0)[None] @ vectors.T
    assert sol.method == "Newton"
    close(sol.x["m"], nearest / np.linalg.norm(nearest))
    close(sol.x["z"], [1.2 + 1.6j, 0])


@pytest.mark.slow
def test_a_nonconvex_loss_ends_at_a_minimum_and_not_at_its_start():
    sol = jp.minimize(lambda x: -x @ x, jp.Ball(1.0).of(np.diag([1.0, 2, 3])), np.zeros(3))
    close(abs(sol.x), [1, 0, 0], 1e-6)


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.parametrize("limit", [jp.Box(-0.2, 0.2), jp.Ball(0.3)], ids=["QP", "Newton"])
def test_a_warm_start_goes_through_a_scan(limit):
    targets = b[None] + 1e-3 * np.arange(5)[:, None]

    def plan(target, start, **options):
        return jp.minimize(jp.LeastSquares(A, target), limit.of(L), start, **options)

    def tick(last, target):
        sol = plan(target, last)
        return sol, sol

    each = jax.lax.scan(tick, plan(b, None, max_steps=0, warn=False), targets)[1]
    assert each.converged.all() and (each.steps[1:] == 1).all()
    close(each.x[-1], plan(targets[-1], None).x)
