"""Checks that need several devices. `test_devices.py` runs this in processes of its own.

With no argument it uses four host devices. With a process number it is one of two processes.
"""

import contextlib
import functools
import re
import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
if sys.argv[1:]:
    jax.distributed.initialize("127.0.0.1:29517", 2, int(sys.argv[1]), initialization_timeout=120)

import equinox as eqx  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from jax.sharding import NamedSharding, PartitionSpec  # noqa: E402
from problems import close, lasso, regression  # noqa: E402

import jaxprox as jp  # noqa: E402

A, b = regression(n=32, p=12)
loss, mesh = jp.LeastSquares(A, b), jax.make_mesh((4,), ("any",))
COLLECTIVE = r"(?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("


def lanes():
    starts, wide = np.random.default_rng(0).normal(size=(11, 12)), jp.LeastSquares(A[:10], b[:10])
    split, alone = (jp.multistart(wide, jp.L0(0.3, l2=0.05), starts, mesh=m) for m in (mesh, None))
    close(split.x, alone.x)
    close(split.best().value, np.min(alone.value))


def rows():
    tall = jax.make_array_from_callback(
        A.shape, NamedSharding(mesh, PartitionSpec("any")), A.__getitem__
    )
    sharded = jp.LeastSquares(tall, b)
    close(jp.minimize(sharded, jp.L1(2.0)).x, lasso(A, b, 2.0))
    for solve in (jp.minimize, lambda loss, l1: jp.multistart(loss, l1, A[:4])):
        program = jax.jit(solve).lower(sharded, jp.L1(2.0)).compile().as_text()
        assert "all-reduce" in program and "f64[8,12]" in program
        assert not re.search(r"f64\[(32,12|12,32)\]", program)


def no_communication_in_the_loop():
    solve = jax.jit(lambda starts: jp.multistart(loss, jp.L1(), starts, mesh=mesh))
    computations = solve.lower(A[:9]).compile().as_text().split("\n\n")
    talking = [text for text in computations if re.search(COLLECTIVE, text)]
    assert talking and all(text.lstrip().startswith("ENTRY") for text in talking)


def selection():
    lams = np.array([1.0, 9, 3])
    expected = [lasso(A, b, lam) for lam in lams]
    close(jp.path(loss, jp.L1(), lams, mesh=mesh).x, expected)
    close(jp.minimize_batch(loss, jp.L1(lams), in_axes=(None, 0, None), mesh=mesh).x, expected)
    close(*(jp.cross_validate(loss, jp.L1(), lams, folds=2, mesh=m).errors for m in (mesh, None)))
    close(jp.best_subset(loss, jp.L0(1), mesh=mesh).x, jp.best_subset(loss, jp.L0(1), effort=0).x)


def explicit_meshes():
    def put(a):
        return jax.device_put(a, NamedSharding(mesh, PartitionSpec("any")))

    def solved(A):
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(2.0)).x

    x, layer = lasso(A, b, 2.0), jp.nn.SparseCoding(12, 4, key=jax.random.key(0))
    train = eqx.filter_jit(eqx.filter_grad(lambda layer, y: layer.decode(layer(y)).sum()))
    codes, slopes, subset = layer(A), train(layer, A).weight, jp.best_subset(loss, jp.L0(1.0)).x
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            close(solved(put(A)) + 0, x)
            close(jax.jit(solved)(put(A)), x)
            many = functools.partial(jp.multistart, loss, jp.L1(2.0), mesh=mesh)
            close(many(A[:6]).best().x, x, 1e-6)
            close(jax.jit(many)(put(A)).x[-1], x, 1e-6)
            close(jp.path(jp.LeastSquares(put(A), b), jp.L1(), [9.0, 2.0]).x[1], x)
            close(jp.best_subset(loss, jp.L0(1.0), mesh=mesh).x, subset)
            close(jp.cross_validate(loss, jp.L1(), [2.0], folds=2).x, x)
            close(eqx.filter_jit(layer)(put(A)), codes, 1e-6)
            close(train(layer, put(A)).weight, slopes, 1e-5)
            with pytest.raises(ValueError, match="this A is sharded"):
                jp.multistart(jp.LeastSquares(put(A), b), jp.L1(), A[:4], mesh=mesh)


def inside_a_shard_map():
    """With a shared matrix, whose gradient is a sum over the devices, in a loss or a closure."""
    bs, K = np.random.default_rng(0).normal(size=(4, 32)), np.diff(np.eye(12), axis=0)
    own = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("data", "model"))
    for solve in (
        lambda A, b: jp.minimize(jp.LeastSquares(A, b), jp.L1(1.0), smoothing=0.1).x,
        lambda A, b: jp.minimize(jp.LeastSquares(A, b), jp.Polyhedron(K, 0.01)).x,
        lambda A, b: jp.minimize(lambda x: jnp.cosh(A @ x / 4 - b).sum(), jp.Simplex(), K[0]).x,
    ):
        batch, data = jax.vmap(solve, (None, 0)), PartitionSpec("data")
        split = jax.shard_map(batch, mesh=own, in_specs=(PartitionSpec(), data), out_specs=data)
        slopes = (jax.jit(jax.grad(lambda A, f=f: jnp.sin(f(A, bs)).sum())) for f in (split, batch))
        close(*(slope(A) for slope in slopes))


def a_loss_summed_over_shards():
    rows, whole = PartitionSpec("any"), PartitionSpec()
    own = jax.sharding.Mesh(jax.devices(), "any")

    def misfit(x, A, b, ridge):
        return jax.lax.psum(((A @ x - b) ** 2).sum() / 2, "any") + ridge * x @ x / 2

    def split(solve):
        return jax.shard_map(solve, mesh=own, in_specs=(rows, rows, whole), out_specs=whole)

    def exact(A, b, ridge):
        return jnp.linalg.solve(A.T @ A + ridge * np.eye(12), b @ A)

    def slopes(solve):
        return jax.jit(jax.value_and_grad(lambda *given: solve(*given)[0], (1, 2)))(A, b, 3.0)

    for solve in (
        lambda *given: jp.minimize(lambda x: misfit(x, *given), None, np.zeros(12)).x,
        lambda *given: jp.minimize(misfit, None, np.zeros(12), args=given).x,
    ):
        close(*(np.hstack(jax.tree.leaves(slopes(f))) for f in (split(solve), exact)), 1e-6)
    with pytest.raises(ValueError, match="share one x"):
        jax.jit(split(lambda *given: jp.minimize(misfit, None, given[0][0], args=given).x))(
            A, b, 3.0
        )

    two = jax.make_mesh((2, 2), ("any", "model"), (jax.sharding.AxisType.Explicit,) * 2)
    with jax.set_mesh(two):
        each = jax.shard_map(
            lambda b: jp.minimize(jp.LeastSquares(np.eye(16), b), jp.L1(0.5)).x,
            in_specs=rows,
            out_specs=rows,
            axis_names={"any"},
        )
        close(jax.jit(each)(jax.device_put(b, rows)), b - b.clip(-0.5, 0.5))


ALONE = [inside_a_shard_map, a_loss_summed_over_shards]
ALONE += [no_communication_in_the_loop, selection, explicit_meshes]
for check in [lanes, rows] + ([] if sys.argv[1:] else ALONE):
    check()
    print(check.__name__, "passed", flush=True)
