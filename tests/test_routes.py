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
    def value(b, mesh=None):
        return CALLS[call](jp.LeastSquares(A, b), kind, mesh).value

    routes = {
        "jit": lambda: jax.jit(value)(b),
        "vmap": lambda: jax.vmap(value)(np.stack([b, -b]))[0],
        "mesh": lambda: value(b, jax.make_mesh((1,), ("lanes",))),
        "gpu": lambda: value(b),
    }
    eager = value(b)
    for name, route in routes.items():
        with jp.device_profile("gpu") if name == "gpu" else contextlib.nullcontext():
            np.testing.assert_allclose(route(), eager, rtol=1e-3, err_msg=name)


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
    with pytest.raises(ValueError, match="cannot use a mesh"):
        jp.path(jp.LeastSquares(A, b), jp.L1(), mode="increasing", mesh=jax.make_mesh((1,), ("a",)))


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
        return jax.jit(jax.vmap(one))(np.append(1e-3, np.full(127, 1e4)))

    work, sols = passes(batch)
    trials = np.asarray(sols.stats.gradients)
    assert trials[0] > 30 * trials[1] and work < 128 * trials[0] / 8


@pytest.mark.parametrize(
    ("problem", "most"),
    [
        (lambda b: (jp.LeastSquares(A, b), jp.L1(1.0)), 5200),
        (lambda b: (jp.Quadratic(A.T @ A, b[:16]), jp.Polyhedron(A, 1.0)), 3200),
        (lambda b: (lambda x: ((A @ x - b) ** 4).sum(), jp.Box(0, 1), np.zeros(16)), 6500),
    ],
)
def test_a_layers_program_stays_small(problem, most):
    slope = jax.grad(lambda bs: jax.vmap(lambda b: jp.minimize(*problem(b)).x)(bs).sum())
    assert jax.jit(slope).lower(np.zeros((256, 30))).as_text().count("stablehlo.") < most
