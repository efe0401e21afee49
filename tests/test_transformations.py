"""Each of JAX's transformations, against each route that a solve can take.

Every route solves `min ½‖x − b‖² + ‖x‖₁` or a problem with the same answer for these `b`, which is
`b − 1` where that is positive. So each result has a closed form.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from problems import close, sampled

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64

EYE, B = np.eye(3), np.array([3.0, 0.5, 2.0])
BS, SLOPES = np.stack([B, B + 0.25, 1.5 * B]), np.diag([1.0, 0, 1])


def exact(b):
    return np.maximum(b - 1, 0)


def function(b):
    return lambda x: jnp.sum((x - b) ** 2) / 2


def table(b):
    return jp.LeastSquares(EYE, b)


ROUTES = {
    "table": lambda b: jp.minimize(table(b), jp.L1(1.0)).x,
    "function": lambda b: jp.minimize(function(b), jp.L1(1.0), np.ones(3)).x,
    "named": lambda b: jp.minimize(table(b), jp.L1(1.0), solver=jp.FISTA()).x,
    "qp": lambda b: jp.minimize(jp.Quadratic(EYE, 1 - b), jp.Polyhedron(-EYE, 0.0)).x,
    "sum": lambda b: jp.minimize(function(b), jp.L1(1.0).of(EYE), np.ones(3)).x,
    "batch": lambda b: jp.minimize_batch(table(b), jp.L1(1.0), EYE, tile=2).x[2],
    "starts": lambda b: jp.multistart(function(b), jp.L1(1.0), EYE).x[1],
    "checkpoint": lambda b: jp.minimize(table(b), jp.L1(1.0), resumable=True).x,
    "path": lambda b: jp.path(table(b), jp.L1(), np.array([2.0, 1.0])).x[1],
    "search": lambda b: jp.best_subset(table(b - 1), jp.L0(0.3), effort=0).x,
    "unroll": lambda b: jp.unroll(table(b), jp.L1(1.0).of(EYE), None, jp.PrimalDual(), steps=99).x,
}


def in_scan(solve):
    return jax.lax.scan(lambda _, b: (None, solve(b)), None, BS)[1]


def on_a_mesh(solve):
    mesh, lanes = jax.sharding.Mesh(jax.devices()[:1], "lanes"), jax.P("lanes")
    return jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=lanes, out_specs=lanes)(BS)


TRANSFORMATIONS = {
    "no lanes": (lambda solve: jax.vmap(solve)(BS[:0]), exact(BS[:0])),
    "two vmaps": (lambda solve: jax.vmap(jax.vmap(solve))(BS[None]), exact(BS[None])),
    "jacfwd": (lambda solve: jax.jacfwd(solve)(B), SLOPES),
    "vmap of jacrev of remat": (
        lambda solve: jax.vmap(jax.jacrev(jax.checkpoint(solve)))(BS),
        np.stack([SLOPES] * 3),
    ),
    "hessian": (lambda solve: jax.hessian(lambda b: jnp.sum(solve(b) ** 2) / 2)(B), SLOPES),
    "scan": (in_scan, exact(BS)),
    "shard_map": (on_a_mesh, exact(BS)),
    "checkify": (lambda solve: checkify.checkify(solve)(B)[1], exact(B)),
}
# A solver with an inner loop is unrolled in forward mode only.
CELLS = [
    (route, name)
    for route in ROUTES
    for name in TRANSFORMATIONS
    if route != "unroll" or name not in ("vmap of jacrev of remat", "hessian")
]
# Tracing finds most breaks. Each route and each transformation is also run, in these cells.
RUN = [
    ("table", "hessian"),
    ("function", "checkify"),
    ("named", "scan"),
    ("qp", "no lanes"),
    ("sum", "jacfwd"),
    ("batch", "two vmaps"),
    ("starts", "vmap of jacrev of remat"),
    ("checkpoint", "shard_map"),
    ("path", "jacfwd"),
    ("search", "no lanes"),
    ("unroll", "jacfwd"),
]


@pytest.mark.parametrize("cell", sampled(CELLS, "qp, no lanes", "unroll, jacfwd", name=", ".join))
def test_a_route_under_a_transformation(cell):
    transformed, expected = TRANSFORMATIONS[cell[1]]
    traced = jax.jit(lambda: transformed(ROUTES[cell[0]])).trace()
    assert traced.out_info.shape == expected.shape
    if cell in RUN:
        close(traced.lower().compile()(), expected, 1e-6)


@pytest.mark.parametrize("call", sampled(["minimize", "multistart"], "minimize"))
def test_a_loss_may_use_the_axis_of_vmap(call):
    def solve(b):
        def loss(x):
            return function(b + jax.lax.axis_index("lane"))(x)

        return getattr(jp, call)(loss, jp.L1(1.0), EYE if call == "multistart" else B).best().x

    close(jax.vmap(solve, axis_name="lane")(BS), exact(BS + np.arange(3)[:, None]))


def test_a_check_in_a_loss_is_reported():
    def solve(b):
        def loss(x):
            checkify.check(jnp.all(b > 0), "b must be positive")
            return function(b)(x)

        return jp.minimize(loss, jp.L1(1.0), B).x

    checked = jax.jit(checkify.checkify(solve))
    (passed, x), (failed, _) = checked(B), checked(-B)
    assert passed.get() is None and "b must be positive" in failed.get()
    close(x, exact(B))


@pytest.mark.slow
def test_an_unrolled_splitting_has_the_forward_derivative_of_its_iterates():
    def smoothed(b):
        problem = jp.LeastSquares(np.eye(4), b), jp.L1(0.1).of(np.diff(np.eye(4), axis=0))
        return jp.unroll(*problem, solver=jp.PrimalDual(), steps=5).x

    # No two neighbours fuse, so each moves with its own entry of `b`.
    with enable_x64(False):
        close(jax.jacfwd(smoothed)(jnp.array([1.0, 3, 2, 5])), np.eye(4), 1e-3)
