"""Columns from 1e-6 to 1e14 in size, with means far beyond their spread."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from problems import close
from raw_tables import LAM, ROWS, N, P, Raw

import jaxprox as jp

TYPES = [np.float32, np.float64]
FREE = np.append(np.ones(P), 0)
slow = pytest.mark.slow


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("kind", ROWS)
@pytest.mark.parametrize("form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=slow)])
def test_the_default_call_is_right(form, kind, dtype):
    for seed in range(12):
        raw = Raw.draw(kind, seed, dtype)
        sol = jp.minimize(kind(form(raw.A), raw.y), raw.l1())
        raw.assert_optimal(sol.x)
        close(sol.value / raw.objective(sol.x), 1, 1e-3)


def test_sparse_columns_with_gaps_are_centred_too():
    raw = Raw.draw(jp.LeastSquares, 0, np.float32)
    A = np.where(np.eye(N, P + 1, dtype=bool) & (FREE > 0), 0, raw.A)
    sol = jp.minimize(jp.LeastSquares(scipy.sparse.csr_array(A), raw.y))
    unit = A.astype(float) / abs(A).max(axis=0)
    close(sol.value / np.linalg.lstsq(unit, raw.y)[1] * 2, 1, 1e-4)
    assert sol.steps < 50


@pytest.mark.parametrize("dtype", TYPES)
def test_no_intercept_to_take_up_the_means(dtype):
    """The Lasso on every choice of signs, each a small least-squares problem in float64."""
    for seed in range(8):
        raw = Raw.draw(jp.LeastSquares, seed, dtype, shifts=3.5)
        X, best = raw.A[:, :P] / raw.scale, raw.y @ raw.y / 2
        for signs in map(np.array, itertools.product([-1, 0, 1], repeat=P)):
            inverse, s = np.linalg.pinv(X[:, signs != 0]), signs[signs != 0]
            v = inverse @ (raw.y - LAM * inverse.T @ s)
            best = min(best, np.sum((X[:, signs != 0] @ v - raw.y) ** 2) / 2 + LAM * abs(v).sum())
        sol = jp.minimize(jp.LeastSquares(raw.A[:, :P], raw.y), jp.L1(LAM, weights=raw.scale))
        assert raw.objective(np.append(sol.x, 0)) <= best * (1 + 1e-3)


MATCHED = {
    "none": lambda s: None,
    "l0": lambda s: jp.L0(0.5, 0.2 * s, 0.1 * s**2, weights=FREE),
    "count": lambda s: jp.L0(max_nonzero=3, weights=FREE),
    "group l0": lambda s: jp.GroupL0(1.0, [0, 0, 1, 2, 2, 3], weights=[1, 1, 1, 0]),
    "mcp": lambda s: jp.MCP(LAM, 0.1 / s**2, weights=s * FREE),
    "elastic net": lambda s: jp.ElasticNet(s + s**2, 1 / (1 + s), weights=FREE),
    "box": lambda s: jp.Box(np.where(FREE, -0.4 / s, -np.inf), np.where(FREE, 0.6 / s, np.inf)),
}


@pytest.mark.parametrize("name", MATCHED)
def test_rescaling_and_shifting_leave_the_predictions_alone(name):
    for seed in range(6):
        raw = Raw.draw(jp.LeastSquares, seed)
        clean = np.c_[raw.Z, np.ones(N)]
        expected = (
            clean @ jp.minimize(jp.LeastSquares(clean, raw.y), MATCHED[name](np.ones(P + 1))).x
        )
        penalty = MATCHED[name](np.append(raw.scale, 1))
        sol = jp.minimize(raw.loss, penalty)
        close(raw.predictions(sol.x), expected, 1e-5)
        assert penalty is None or np.isfinite(penalty(sol.x))


GROUPS = np.array([0, 0, 1, 1, 1])
COUPLED = {  # each with its value and its constraints, for SLSQP
    "group l1": (
        jp.GroupL1(3.0, GROUPS),
        lambda x: 3 * np.sqrt(np.bincount(GROUPS, x**2)).sum(),
        [],
    ),
    "ball": (jp.Ball(0.5), lambda x: 0, [("ineq", lambda x: 0.25 - x @ x)]),
    "l1 ball": (jp.L1Ball(0.5), lambda x: 0, [("ineq", lambda x: 0.5 - abs(x).sum())]),
    "simplex": (jp.Simplex(), lambda x: 0, [("eq", lambda x: x.sum() - 1), ("ineq", lambda x: x)]),
    "hyperplane": (jp.Hyperplane(1, 1), lambda x: 0, [("eq", lambda x: x.sum() - 1)]),
}


@pytest.mark.parametrize("name", COUPLED)
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
def test_penalties_that_couple_columns_of_unlike_size(name, dtype):
    penalty, value, rules = COUPLED[name]
    for seed in range(6):
        raw = Raw.draw(jp.LeastSquares, seed, dtype, scales=(-1, 9), shifts=0)
        rules_in_units = [
            {"type": t, "fun": lambda v, f=f, s=raw.scale: f(v / s)} for t, f in rules
        ]

        def objective(v, raw=raw):
            return np.sum((raw.Z @ v - raw.y) ** 2) / 2 + value(v / raw.scale)

        sol = jp.minimize(jp.LeastSquares(raw.A[:, :P], raw.y), penalty)
        v = np.asarray(sol.x, float) * raw.scale
        peers = [
            scipy.optimize.minimize(objective, start, method="SLSQP", constraints=rules_in_units)
            for start in (np.full(P, 0.01), v)
        ]
        assert objective(v) <= min(peer.fun for peer in peers if peer.success) * (1 + 1e-3)
        assert np.isfinite(penalty(sol.x)) and sol.steps < 100


NAMED = [
    getattr(jp, name)()
    for name in jp.__all__
    if isinstance(getattr(jp, name), type)
    and issubclass(getattr(jp, name), jp.Solver)
    and name != "Solver"
]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    "solver",
    [one if type(one) is jp.NPG else pytest.param(one, marks=slow) for one in NAMED],
    ids=lambda solver: type(solver).__name__,
)
def test_a_named_solver_has_converged_only_if_it_is_right(solver, dtype):
    kind = list(ROWS)[(len(type(solver).__name__) + dtype().itemsize // 8) % 3]
    kind = jp.LeastSquares if isinstance(solver, jp.LevenbergMarquardt) else kind
    on_sets, outcomes = isinstance(solver, jp.ProjectedGradient | jp.RegularizedBCD), []
    for seed, reach in itertools.product(range(3), [0, 1, 2.5, 6]):
        raw = Raw.draw(kind, seed, dtype, scales=(-reach / 2, reach), shifts=min(reach, 3))
        lam = 0 if on_sets else LAM
        sol = jp.minimize(raw.loss, None if on_sets else raw.l1(), None, solver, warn=False)
        best = raw.best(lam)[0]
        assert not sol.converged or raw.objective(sol.x, lam) - best <= 1e-3 * abs(best)
        outcomes.append(bool(sol.converged))
    assert all(outcomes[::4])


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda z: z + 1e5, "column 2 has a mean of"), (lambda z: z * 1e9, "column 2 is .* the size")],
)
def test_the_warning_names_the_column(change, cause):
    raw = Raw.draw(jp.LeastSquares, 0, scales=(0, 0), shifts=0)
    raw.A[:, 2] = change(raw.A[:, 2])
    with pytest.warns(jp.ConvergenceWarning, match=cause):
        jp.minimize(raw.loss, raw.l1(), None, jp.ProximalGradient())


def test_an_intercept_that_float32_cannot_hold_is_not_converged():
    z = np.arange(N) % 7.0
    A = np.c_[z + 3e6, np.ones(N)].astype(np.float32)
    with pytest.warns(jp.ConvergenceWarning, match="column 0 has a mean of"):
        sol = jp.minimize(jp.LeastSquares(A, 1.1 * z + 0.01 * np.cos(np.arange(N))))
    close(sol.x[0], 1.1, 1e-2)


def test_batches_share_the_change_of_variables():
    raw, weights = Raw.draw(jp.LeastSquares, 1, np.float32), np.arange(2 * N).reshape(2, N) % 3
    for x in jp.multistart(raw.loss, raw.l1(), np.eye(2, P + 1) / np.append(raw.scale, 1)).x:
        raw.assert_optimal(x)
    both = jp.LeastSquares(raw.A, np.stack([raw.y, raw.y + 500]))
    xs = jp.minimize_batch(both, raw.l1(), np.zeros(P + 1), in_axes=({"b": 0}, None, None)).x
    close(raw.predictions(xs[1]) - 500, raw.best()[1], 1e-2)
    mapped = jax.jit(jax.vmap(lambda w: jp.minimize(jp.LeastSquares(raw.A, raw.y, w), raw.l1()).x))
    assert f"tensor<2x{N}x{P + 1}x" not in mapped.lower(weights).as_text()


@slow
def test_each_lane_may_have_its_own_table():
    raws = [Raw.draw(jp.Logistic, seed, np.float32) for seed in range(3)]
    loss = jp.Logistic(np.stack([raw.A for raw in raws]), np.stack([raw.y for raw in raws]))
    penalty = jp.L1(LAM, weights=np.stack([raw.l1().weights for raw in raws]))
    sols = jp.minimize_batch(loss, penalty, np.zeros(P + 1), in_axes=(0, {"weights": 0}, None))
    for raw, x in zip(raws, sols.x, strict=True):
        raw.assert_optimal(x)


@pytest.mark.parametrize("dtype", TYPES)
def test_newton_steps_do_not_run_off_along_duplicate_columns(dtype):
    t = np.linspace(0, 1, N)
    A = np.c_[np.vander(t, 7), 3 * t, 0.7 * t**2].astype(dtype)
    sol = jp.minimize(jp.LeastSquares(A, np.cos(40 * t)), warn=False)
    x, residual, *_ = np.linalg.lstsq(np.vander(t, 7), np.cos(40 * t))
    close(sol.value / residual * 2, 1, 1e-3)
    assert abs(sol.x).max() < 10 * abs(x).max()


def test_several_responses():
    raw = Raw.draw(jp.LeastSquares, 2, np.float32)
    Y = np.c_[raw.y, 40 - 2 * raw.y]
    x, best = jp.minimize(jp.LeastSquares(raw.A, Y)).x, raw.best(0)[1]
    close(raw.predictions(x), np.c_[best, 40 - 2 * best], 1e-2)


def test_derivatives_on_a_raw_table():
    raw = Raw.draw(jp.LeastSquares, 3, shifts=4)
    change = np.random.default_rng(0).normal(size=raw.A.shape) * np.append(raw.scale, 1e-4)

    def outputs(t):
        """`t` moves the table and the response, and begins to penalise the intercept."""
        weights = jnp.append(raw.scale, 1e-4 * t)
        loss = jp.LeastSquares(raw.A + t * change, raw.y + t * raw.Z[:, 0])
        sol = jp.minimize(loss, jp.L1(LAM, weights=weights))
        return jnp.append(sol.x[:P] * raw.scale, sol.value)

    def closed_form(t, signs):
        A = (raw.A + t * change)[:, signs != 0] / np.append(raw.scale, 1)[signs != 0]
        inverse, pull = (
            np.linalg.pinv(A),
            (LAM * np.append(np.ones(P), 1e-4 * t) * signs)[signs != 0],
        )
        y, v = raw.y + t * raw.Z[:, 0], np.zeros(P + 1)
        v[signs != 0] = inverse @ (y - inverse.T @ pull)
        return np.append(v[:P], np.sum((A @ v[signs != 0] - y) ** 2) / 2 + pull @ v[signs != 0])

    signs = np.sign(jp.minimize(raw.loss, raw.l1()).x)
    expected = (closed_form(1e-4, signs) - closed_form(-1e-4, signs)) / 2e-4
    close(jax.jit(jax.jacrev(outputs))(0.0), expected, 1e-4)
