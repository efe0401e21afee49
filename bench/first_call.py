"""What a first call costs, each in a new process.

python bench/first_call.py [--beside CHECKOUT] [--tables diabetes ...] [--calls best_subset ...]
                           [--jitted "QP layer" ...] [--large]

`--beside` times another checkout of jaxprox too. A classifier's classes are those of the table, or
else the halves of its response. JAX is as it comes, in float32.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from helpers.harness import compilations, print_machine, print_table, timed
from sklearn import datasets

CALLS = ("multistart", "best_subset", "cross_validate", "RegressorCV", "ClassifierCV")
TABLES = {
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True, scaled=False),
    "cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "wine": lambda: (lambda X: (X[:, 1:], X[:, 0]))(datasets.load_wine().data),
}
JITTED = {"Lasso layer": "jaxopt", "QP layer": "qpax", "curve fit": "jaxopt"}
LARGE = ("best_subset, 450 × 2,200", "logistic path, 200 × 1,000", "Cox folds with entry, 300 × 60")
FEWER = 3


def job(call: str, X: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
    import jaxprox as jp
    from jaxprox.sklearn import BestSubsetClassifierCV, BestSubsetRegressorCV

    A, b = (X - X.mean(0)) / X.std(0), (y - y.mean()) / y.std()
    starts = np.random.default_rng(0).normal(size=(64, A.shape[1]))
    labels = y if len(set(y)) == 2 else y > np.median(y)
    return {
        "multistart": lambda: jp.multistart(jp.LeastSquares(A, b), jp.L0(2.0), starts),
        "best_subset": lambda: jp.best_subset(jp.LeastSquares(A, b), jp.L0(2.0)),
        "cross_validate": lambda: jp.cross_validate(jp.LeastSquares(A, b), jp.L1()),
        "RegressorCV": lambda: BestSubsetRegressorCV().fit(X, y).coef_,
        "ClassifierCV": lambda: BestSubsetClassifierCV().fit(X, labels).coef_,
    }[call]


def large_job(call: str) -> Callable[[], Any]:
    """An eager call on correlated columns, of which one in fifty matters."""
    import jaxprox as jp

    rng, (n, p) = (
        np.random.default_rng(0),
        map(int, call.split(", ")[1].replace(",", "").split("×")),
    )
    A = rng.normal(size=(n, p))
    A[:, 1:] += A[:, :-1] / 2
    b, time = A[:, ::50].sum(axis=1) + rng.normal(size=n), rng.exponential(np.exp(-A[:, 0]))
    design = {"event": rng.random(n) < 0.7, "entry": time * rng.random(n) / 2}
    return [
        lambda: jp.best_subset(jp.LeastSquares(A, b), jp.L0(20.0)),
        lambda: jp.path(jp.Logistic(A, b > 0), jp.L1()),
        lambda: jp.cross_validate(jp.Cox(A, time, **design), jp.L1()),
    ][LARGE.index(call)]


def measure_ode() -> dict[str, float]:
    """The first calls of a pendulum's batched gradient by diffrax, and of a fit from 32 starts."""
    import diffrax
    import jax
    import jax.numpy as jnp

    import jaxprox as jp

    times, starts = jnp.linspace(0, 6, 25), np.random.default_rng(0).uniform(0.1, 2, (32, 2))
    swing = diffrax.ODETerm(lambda _, y, p: jnp.array([y[1], -p[0] * jnp.sin(y[0]) - p[1] * y[1]]))
    options = {
        "saveat": diffrax.SaveAt(ts=times),
        "stepsize_controller": diffrax.PIDController(1e-5, 1e-5),
        "max_steps": 256,
    }

    def misfit(p: jax.Array) -> jax.Array:
        path = diffrax.diffeqsolve(swing, diffrax.Tsit5(), 0, 6, 0.1, jnp.eye(2)[0], p, **options)
        return jnp.sum((path.ys[:, 0] - jnp.exp(-times / 5) * jnp.cos(times)) ** 2)

    return {
        "gradient": timed(lambda: jax.jit(jax.vmap(jax.value_and_grad(misfit)))(starts))[0],
        "fit": timed(lambda: jp.multistart(misfit, jp.Box(0.1, 2), starts))[0],
    }


def jitted_job(call: str, ours: bool) -> tuple[Any, tuple[Any, ...]]:
    """A jitted program of ours, or a peer's for the same task, and its arguments."""
    import jax
    import jax.numpy as jnp
    import layers
    from helpers import lasso_layer, own_functions, qp_peers

    import jaxprox as jp

    if call == "QP layer":
        layer = layers.ours if ours else qp_peers.qpax(1e-4)
        return layers.training(layer, layers.IN_Q), (layers.random_qps(20, 20, 5, 256, True),)
    if call == "Lasso layer":
        layer, shapes = lasso_layer.ours if ours else lasso_layer.peer, ((64, 256), (256, 64))
        return jax.jit(jax.grad(lambda *a: jnp.sum(layer(*a, 1e-4) ** 2))), tuple(
            map(jnp.ones, shapes)
        )
    task = own_functions.curve_fit()
    if ours:
        return jax.jit(lambda starts: jp.multistart(*task[:2], starts).value), (task.starts,)
    return own_functions.by_jaxopt(task).func, (task.starts,)


def measure_jitted(call: str, whose: str) -> dict[str, float]:
    function, given = jitted_job(call, whose == "ours")
    tracing, lowered = timed(lambda: function.lower(*given))
    return {"tracing": tracing, "compiling": timed(lowered.compile)[0]}


def measure(call: str, table: str, cache: str) -> dict[str, float]:
    import jaxprox as jp

    if call in JITTED:
        return measure_jitted(call, table)
    if call in LARGE:
        return {"first": timed(large_job(call))[0]}
    if call == "ode":
        return measure_ode()
    X, y = TABLES[table]()
    whole, fewer = job(call, X, y), job(call, X[FEWER:], y[FEWER:])
    if cache:
        jp.enable_cache(cache)
        return {"first": timed(whole)[0]}
    with compilations() as programs:
        first = timed(whole)[0]
    warm = min(timed(whole)[0] for _ in range(1 if first > 8 else 5))
    with compilations() as more:
        again = timed(fewer)[0]
    return {
        "first": first,
        "programs": len(programs),
        "warm": warm,
        "fewer": again,
        "new": len(more),
    }


def in_new_process(checkout: Path, *arguments: str) -> dict[str, float]:
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    command = [sys.executable, __file__, "--measure", *arguments]
    return json.loads(
        subprocess.check_output(command, env=settings | {"PYTHONPATH": str(checkout)})
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=list(TABLES))
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS)
    parser.add_argument("--jitted", nargs="*", choices=JITTED, default=list(JITTED))
    parser.add_argument("--large", action="store_true", help="larger eager calls, and an ODE")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    args, here = parser.parse_args(), Path(__file__).resolve().parent.parent
    if args.measure:
        return print(json.dumps(measure(*args.measure)))

    def beside_its_peer(call: str) -> list[Any]:
        runs = [in_new_process(c, call, whose, "") for c, whose in ((here, "ours"), (here, "peer"))]
        ours, peer = (sum(run.values()) for run in runs)
        return [call, *runs[0].values(), JITTED[call], peer, ours / peer]

    def row(table: str, call: str) -> list[Any]:
        runs = [in_new_process(c, call, table, "") for c in (here, args.beside) if c]
        with tempfile.TemporaryDirectory() as cache:
            cached = [in_new_process(here, call, table, cache)["first"] for _ in range(2)][1]
        return [table, call, *(" / ".join(f"{r[k]:.3g}" for r in runs) for k in runs[0]), cached]

    print_machine()
    header = ["Jitted", "Tracing, s", "Compiling, s", "Peer", "Its total, s", "Over the peer's"]
    print_table(header, map(beside_its_peer, args.jitted))
    if args.large:
        print_table(
            ["Eager", "First, s"], ([c, in_new_process(here, c, "", "")["first"]] for c in LARGE)
        )
        gradient, fit = in_new_process(here, "ode", "", "").values()
        print(f"diffrax: 32 starts {fit:.1f} s, {fit / gradient:.1f} times its batched gradient's")
    header = ["First, s", "Programs", "Warm, s", "Fewer rows, s", "New programs", "Cached, s"]
    print_table(["Table", "Call", *header], (row(t, c) for t in args.tables for c in args.calls))


if __name__ == "__main__":
    main()
