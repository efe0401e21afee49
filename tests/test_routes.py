"""The problem chooses the method: no device, mesh or transformation changes an objective."""

import contextlib

import jax
import numpy as np
import pytest
from problems import close, lasso, regression

import jaxprox as jp

A, b = regression(n=30, p=16, k=6, noise=2.0, correlation=0.9)
LAMS, STARTS = np.array([30.0, 8, 2, 0.5]), np.random.default_rng(0).normal(size=(6, 16))
CALLS = {
    "starts": lambda loss, kind, mesh: jp.multistart(loss, kind(2.0), STARTS, mesh=mesh),
    "path": lambda loss, kind, mesh: jp.path(loss, kind(), LAMS, mesh=mesh),
    "search": lambda loss, kind, mesh: jp.best_subset(loss, kind(0.5), mesh=mesh),
}
KINDS = [jp.L1, jp.MCP, jp.L0]
TABLE = [(call, kind) for call in CALLS for kind in KINDS if call != "search" or kind is jp.L0]


@pytest.mark.slow
@pytest.mark.parametrize(("call", "kind"), TABLE, ids=lambda one: getattr(one, "__name__", one))
def test_every_route_gives_the_same_objectives(call, kind):
    def solve(b, mesh=None):
        return CALLS[call](jp.LeastSquares(A, b), kind, mesh)

    routes = {
        "jit": lambda: jax.jit(solve)(b),
        "vmap": lambda: jax.vmap(solve)(np.stack([b, -b]))[0],
        "mesh": lambda: solve(b, jax.make_mesh((1,), ("lanes",))),
        "gpu": lambda: solve(b),
    }
    eager = solve(b)
    for name, route in routes.items():
        with jp.device_profile("gpu") if name == "gpu" else contextlib.nullcontext():
            found = route()
        np.testing.assert_allclose(found.value, eager.value, rtol=1e-3, err_msg=name)
        is_spread = (call, kind, name) == ("path", jp.L1, "mesh")  # convex, so any way will do
        assert found.method == ("Auto(NPG), batch" if is_spread else eager.method), name


@pytest.mark.slow
def test_every_call_starts_from_a_solution():
    loss, penalty = jp.LeastSquares(A, b), jp.L0(8.0, l2=0.1)
    sol = jp.best_subset(loss, penalty, effort=0)
    assert sol.steps >= np.count_nonzero(sol.x) > 0  # each of which took a move to enter
    for call in (jp.best_subset, jp.local_search, jp.certify):
        assert call(loss, penalty, sol).value <= sol.value * (1 + 1e-9)
    close(jp.path(loss, penalty, [8.0], sol).value, sol.value)
    close(jp.unroll(loss, penalty, sol, steps=2).x, jp.unroll(loss, penalty, sol.x, steps=2).x)
    sols = jp.multistart(loss, jp.L1(2.0), STARTS)
    close(jp.multistart(loss, jp.L1(2.0), sols).x, sols.x, 1e-6)


@pytest.mark.parametrize("option", ["trace", "keep_best", "resumable"])
def test_an_option_that_takes_a_qp_from_its_solver_says_so(option):
    def solve(q, **options):
        return jp.minimize(jp.Quadratic(np.eye(2), q), jp.Simplex(), **{option: True}, **options).x

    with pytest.warns(UserWarning, match=r"from the QP solver to NPG"):
        jax.eval_shape(solve, np.ones(2))
    jax.eval_shape(lambda q: solve(q, solver=jp.Auto(jp.NPG())), np.ones(2))


def test_auto_has_a_name_and_helps_a_named_solver():
    raw = jp.LeastSquares(A * np.geomspace(1e-4, 1e4, 16), b)
    plain, helped = (
        jp.minimize(raw, solver=s, warn=False) for s in (jp.NPG(), jp.Auto(jp.NPG(shrink=0.5)))
    )
    assert (plain.method, helped.method) == ("NPG", "Auto(NPG)")
    assert helped.converged and not plain.converged


def test_an_option_that_the_method_does_not_use_is_not_silent():
    with pytest.raises(ValueError, match="mode must be"):
        jp.cross_validate(jp.LeastSquares(A, b), jp.L0(), mode="quick")
    with pytest.warns(UserWarning, match="effort=2 has no use"):
        jp.cross_validate(jp.LeastSquares(A, b), jp.L1(), effort=2)
    with pytest.warns(UserWarning, match="max_steps=3 has no use"):
        jp.path(jp.LeastSquares(A, b), jp.L0(), LAMS, max_steps=3)
    with pytest.raises(ValueError, match="cannot use a mesh"):
        jp.path(jp.LeastSquares(A, b), jp.L1(), mode="increasing", mesh=jax.make_mesh((1,), ("a",)))


def test_given_starts_show_their_progress(capsys):
    sols = jp.multistart(jp.LeastSquares(A, b), jp.L1(2.0), STARTS, progress=True)
    assert "100%" in capsys.readouterr().err and len(sols) == len(STARTS)
    close(sols.x[-1], lasso(A, b, 2.0), 1e-6)


def test_a_subclass_keeps_the_fast_path_of_its_parent():
    class Mine(jp.L1):
        pass

    path = jp.path(jp.LeastSquares(A, b), Mine(), LAMS)
    assert path.method == "homotopy"
    close(path.x[2], lasso(A, b, 2.0))


def passes(call):
    """Of the tile's loop, by the lanes that each has."""
    widths, step = [], jp.NPG.step

    @jax.custom_batching.custom_vmap
    def noted(value):
        jax.debug.callback(lambda: widths.append(1))
        return value

    @noted.def_vmap
    def _(count, batched, value):
        jax.debug.callback(lambda: widths.append(count))
        return value, True

    class Counted(jp.NPG):
        def step(self, loss, penalty, state):
            return step(self, loss, penalty, state.replace(value=noted(state.value)))

    sols = jax.block_until_ready(call(Counted()))
    jax.effects_barrier()
    return sum(widths), sols


def test_under_vmap_the_easy_lanes_do_not_step_for_as_long_as_a_hard_one():
    def batch(solver):
        one = lambda lam: jp.minimize(jp.LeastSquares(A, b), jp.L1(lam), solver=solver)  # noqa: E731
        return jax.jit(jax.vmap(one))(np.append(1e-3, np.full(511, 1e4)))

    work, sols = passes(batch)
    trials = np.asarray(sols.stats.gradients)
    assert trials[0] > 30 * trials[1] and work < 512 * trials[0] / 8


@pytest.mark.parametrize(
    ("problem", "most"),
    [
        (lambda b: (jp.LeastSquares(A, b), jp.L1(1.0)), 4400),
        (lambda b: (jp.Quadratic(A.T @ A, b[:16]), jp.Polyhedron(A, 1.0)), 3850),
        (lambda b: (lambda x: ((A @ x - b) ** 4).sum(), jp.Box(0, 1), np.zeros(16)), 4500),
    ],
)
def test_a_layers_program_stays_small(problem, most):
    slope = jax.grad(lambda bs: jax.vmap(lambda b: jp.minimize(*problem(b)).x)(bs).sum())
    assert jax.jit(slope).lower(np.zeros((256, 30))).as_text().count("stablehlo.") < most


def test_a_function_is_compiled_once_for_a_start_once_for_trials_and_twice_for_the_check():
    def fit(starts):
        return jp.multistart(lambda x: jax.numpy.arctan(x - 1) @ x, jp.Box(0, 5), starts).x

    assert str(jax.make_jaxpr(fit)(np.ones((256, 3)))).count("= atan ") == 4
