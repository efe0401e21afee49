"""A short fixed benchmark of whatever device JAX has, with each answer checked in NumPy."""

import json
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxprox as jp
from jaxprox.runtime.roofline import estimate

_WRONG = 1e-3  # a larger relative error fails the check

Job = tuple[str, Callable[[], Any], Callable[[Any], float]]
"""A name, a call, and the relative error of its result."""


def _worst(solution: jp.Solution, *errors: Any) -> float:
    """The largest entry of the `errors`, or NaN if any is NaN, or infinity if a lane failed."""
    failed = np.where(np.asarray(solution.converged), 0, np.inf)
    return float(np.max([np.max(error) for error in (failed, *errors)]))


def _jobs(n: int, p: int, lanes: int) -> Iterator[Job]:
    """Each call of the report: its name, the call, and a function that gives its error in NumPy."""
    k = max(1, p // 50)
    problem = jp.datasets.planted(jax.random.key(0), n, p, k)
    starts = jp.datasets.random_starts(jax.random.key(1), lanes, p, k)
    A, b, lam = np.asarray(problem.A, float), np.asarray(problem.b, float), float(problem.lam)
    top, signs = np.max(abs(b @ A)), np.sign(b)
    lams, bs = top * np.geomspace(1, 0.05, 100), b * np.linspace(0.5, 2, lanes)[:, None]

    def off_support(solution: jp.Solution) -> float:
        """The gradient on each support, and the error of each value."""
        x = np.asarray(solution.x, float).reshape(-1, p)
        residual = x @ A.T - b
        value = np.sum(residual**2, axis=1) / 2 + lam * np.count_nonzero(x, axis=1)
        slope = np.max(abs(residual @ A) * (x != 0)) / top
        empty = np.min(value) >= b @ b / 2  # zero has no gradient on its support, but fits nothing
        return _worst(solution, slope, abs(np.asarray(solution.value) / value - 1), empty)

    def off_l1(solution: jp.Solution, lams: Any, slopes: Callable[[Any], Any]) -> float:
        x = np.asarray(solution.x, float)
        g = slopes(x @ A.T) @ A
        least = np.where(x == 0, np.maximum(abs(g) - lams, 0), g + lams * np.sign(x))
        return _worst(solution, abs(least) / np.max(abs(slopes(0 * b) @ A)))

    def off_slope(slope: Any) -> float:
        x = np.asarray(jp.minimize(problem.loss, jp.L1(top / 4)).x)
        S = A[:, x != 0]
        return abs(-slope / (np.sign(x[x != 0]) @ np.linalg.solve(S.T @ S, np.sign(x[x != 0]))) - 1)

    logistic, batch = jp.Logistic(A, b > 0), jp.LeastSquares(A, bs)
    norm = jax.jit(jax.grad(lambda lam, loss: abs(jp.minimize(loss, jp.L1(lam)).x).sum()))
    yield (
        f"ℓ0, {lanes} starts",
        lambda: jp.multistart(problem.loss, jp.L0(lam), starts),
        off_support,
    )
    fast = "float16" if jax.devices()[0].device_kind == "Tesla T4" else "bfloat16"
    yield (
        f"ℓ0, {lanes} starts, searched in {fast}",
        lambda: jp.multistart(problem.loss, jp.L0(lam), starts, search_dtype=fast),
        off_support,
    )
    yield "best_subset", lambda: jp.best_subset(problem.loss, jp.L0(lam)), off_support
    yield (
        f"Lasso, {lanes} responses",
        lambda: jp.minimize_batch(
            batch, jp.L1(top / 4), in_axes=({"b": 0}, None, None), x0=0 * A[0]
        ),
        lambda sol: off_l1(sol, top / 4, lambda z: z - bs),
    )
    yield (
        "ℓ1 logistic, 100 λ",
        lambda: jp.path(logistic, jp.L1(), lams),
        lambda sol: off_l1(sol, lams[:, None], lambda z: -signs / (1 + np.exp(signs * z))),
    )
    yield "Lasso, derivative in λ", lambda: norm(top / 4, problem.loss), off_slope
    yield f"QP layer and its gradient, {lanes} lanes", *_qp_layer(lanes)


def _qp_layer(lanes: int, n: int = 20) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    rng = np.random.default_rng(0)
    L, G, qs = (rng.normal(size=(rows, n)) for rows in (n, n, lanes))
    Q = L @ L.T / n + 0.1 * np.eye(n)

    def score(qs: Any) -> Any:
        found = jax.vmap(lambda q: jp.minimize(jp.Quadratic(Q, q), jp.Polyhedron(G, 1.0)))(qs)
        return found.value.sum(), found

    def off(result: Any) -> float:
        """The optimality conditions, and that the value's gradient in `q` is `x`."""
        slopes, x, y = (np.asarray(a, float) for a in (result[0], result[1].x, *result[1].duals))
        excess = x @ G.T - 1
        conditions = abs(x @ Q + qs + y @ G), abs(y * excess), excess, -y
        return _worst(result[1], *conditions, abs(slopes - x))

    step = jax.jit(jax.grad(score, has_aux=True))
    return lambda: step(qs), off


def report(n: int, p: int, lanes: int, path: str) -> bool:
    """Print the table, write it to `path` as JSON, and say whether every answer is right."""
    kind, rows = jax.devices()[0].device_kind, []
    dtype = jax.dtypes.canonicalize_dtype(float).name
    print(f"jaxprox {jp.__version__}, JAX {jax.__version__}, {kind}, {dtype}, {n} x {p}")
    print("\n| Call | First, s | Warm, s | Estimate, s | Error | Check |\n" + "|---" * 6 + "|")
    for name, call, error_of in _jobs(n, p, lanes):
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            result = jax.block_until_ready(call())
            seconds.append(time.perf_counter() - began)
        error, bound = float(error_of(result)), math.nan
        if name.startswith(("ℓ0", "Lasso, " + str(lanes))) and dtype == "float32":
            bound = estimate(
                kind, n, p, lanes, int(result.stats.gradients.sum()), "float16" in name
            )
        row = {"call": name, "first": seconds[0], "warm": min(seconds[1:])}
        row["error"] = error if math.isfinite(error) else None  # JSON has no NaN
        rows.append(row | {"estimate": bound if bound > 0 else None, "right": error <= _WRONG})
        times = f"{seconds[0]:.2f} | {min(seconds[1:]):.4f} | {f'{bound:.4f}' if bound > 0 else ''}"
        print(
            f"| {name} | {times} | {error:.0e} | {'ok' if error <= _WRONG else 'WRONG'} |",
            flush=True,
        )
    facts = {"jaxprox": jp.__version__, "jax": jax.__version__, "device": kind, "dtype": dtype}
    Path(path).write_text(json.dumps(facts | {"shape": [n, p], "calls": rows}, indent=1))
    print(f"\nAn estimate is a roofline from published peak rates. This report is in {path}.")
    return all(row["right"] for row in rows)
