"""A short fixed benchmark of whatever device JAX has, with each answer checked in NumPy."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxprox as jp

_WRONG = 1e-3  # a larger relative error fails the check

Job = tuple[str, Callable[[], Any], Callable[[Any], float]]
"""A name, a call, and the relative error of its result."""


def _jobs(n: int, p: int, lanes: int) -> Iterator[Job]:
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
        return max(slope, np.max(abs(np.asarray(solution.value) / value - 1)))

    def off_l1(solution: jp.Solution, lams: Any, slopes: Callable[[Any], Any]) -> float:
        x = np.asarray(solution.x, float)
        g = slopes(x @ A.T) @ A
        least = np.where(x == 0, np.maximum(abs(g) - lams, 0), g + lams * np.sign(x))
        return np.max(abs(least)) / np.max(abs(slopes(0 * b) @ A))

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


def report(n: int, p: int, lanes: int) -> bool:
    """Print the table, and say whether every answer is right."""
    device, right = jax.devices()[0], True
    dtype = jax.dtypes.canonicalize_dtype(float)
    print(
        f"jaxprox {jp.__version__}, JAX {jax.__version__}, {device.device_kind}, {dtype}, {n} x {p}"
    )
    print("\n| Call | First, s | Warm, s | Error | Check |\n|---|---|---|---|---|")
    for name, call, error_of in _jobs(n, p, lanes):
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            result = jax.block_until_ready(call())
            seconds.append(time.perf_counter() - began)
        error = error_of(result)
        right &= bool(error <= _WRONG)
        times = f"{seconds[0]:.2f} | {min(seconds[1:]):.4f}"
        print(
            f"| {name} | {times} | {error:.0e} | {'ok' if error <= _WRONG else 'WRONG'} |",
            flush=True,
        )
    return right
