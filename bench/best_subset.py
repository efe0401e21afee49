"""Best subset beside L0Learn (as `fastsparsegams`) and abess, and on problems with known answers.

python bench/best_subset.py [--only real|sizes|planted|exhaustive|recovery] [--trials 50]
"""

import argparse
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import abess
import fastsparsegams
import jax
import numpy as np
from helpers.harness import print_machine, print_table, race, timed
from helpers.regressions import real_regressions

import jaxprox as jp

jax.config.update("jax_enable_x64", True)

LAMS, SIZES, EFFORTS = (1e-2, 3e-3, 1e-3), (5, 10, 20), (1, 0)


def l0learn_path(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One column of coefficients for each point of the CDPSI path."""
    options = {"algorithm": "CDPSI", "max_support_size": min(100, *A.shape), "intercept": False}
    return fastsparsegams.fit(A.copy(), b.copy(), penalty="L0", **options).coeffs[0].toarray()


def misfit(A: np.ndarray, b: np.ndarray, x: Any) -> Any:
    """`½‖Ax − b‖²`, for a vector or for each column of `x`."""
    return 0.5 * np.sum(((A @ np.asarray(x)).T - b) ** 2, axis=-1)


def real_cells() -> None:
    rows, ratios, times, first_calls = [], [], [], []
    for name, (A, b) in real_regressions().items():
        loss = jp.LeastSquares(A, b)
        jobs = {
            (lam, effort): functools.partial(jp.best_subset, loss, jp.L0(lam), effort=effort)
            for lam in LAMS
            for effort in EFFORTS
        }
        first_calls.append([timed(job)[0] for job in jobs.values()][0])
        results = race(jobs | {"peer": functools.partial(l0learn_path, A, b)}, rounds=2)
        peer_seconds, path = results["peer"]
        for lam in LAMS:
            peer = np.min(misfit(A, b, path) + lam * np.count_nonzero(path, axis=0))
            seconds, sols = zip(*(results[lam, effort] for effort in EFFORTS), strict=True)
            values = [misfit(A, b, sol.x) + lam * np.count_nonzero(sol.x) for sol in sols]
            rows.append([name, lam, peer, *values, peer_seconds, *seconds])
            ratios.append(np.divide(values, peer))
            times.append(np.divide(seconds, peer_seconds))
    names = ["L0Learn", *(f"effort {effort}" for effort in EFFORTS)]
    print_table(["Data", "λ0", *(f"{unit}, {n}" for unit in "Fs" for n in names)], rows)
    summary = np.exp(np.log(ratios).mean(0)), np.max(ratios, 0), np.mean(times, 0)
    print_table(
        ["Over L0Learn's", "Geometric mean of F", "Worst F", "Mean time"],
        zip(names[1:], *summary, strict=True),
    )
    print(
        f"\nA first call, which compiles, took {min(first_calls):.0f} to {max(first_calls):.0f} s."
    )


def fixed_sizes() -> Iterator[Any]:
    for name, (A, b) in real_regressions().items():
        row = [name]
        for k in SIZES:
            peer = abess.LinearRegression(support_size=[k]).fit(A, b).coef_
            ours = jp.best_subset(jp.LeastSquares(A, b), jp.L0(max_nonzero=k)).x
            assert np.count_nonzero(ours) <= k
            row.append(f"{misfit(A, b, ours):.4f} / {misfit(A, b, peer):.4f}")
        yield row


def planted(lam: float = 0.08) -> Iterator[Any]:
    rows = []
    for seed in range(10):
        problem = jp.datasets.planted(jax.random.key(seed))
        true_columns = np.asarray(problem.A)[:, np.asarray(problem.x_true) != 0]
        true = 0.5 * np.linalg.lstsq(true_columns, problem.b)[1][0] + lam * true_columns.shape[1]
        seconds, sol = timed(functools.partial(jp.best_subset, problem.loss, jp.L0(lam)))
        recovered = float(jp.datasets.recovery(sol.x, problem.x_true))
        rows.append((recovered, float(sol.value) <= true + 1e-9, seconds))
    recovered, below, seconds = np.transpose(rows)
    yield recovered.mean(), recovered.min(), f"{int(below.sum())} of 10", np.median(seconds)


def exhaustive(p: int = 15, n: int = 40, lam: float = 0.5) -> Iterator[Any]:
    hits = dict.fromkeys(EFFORTS, 0)
    for seed in range(100):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(n, p)) + 3 * rng.normal(size=(n, 1))
        b = A @ (rng.normal(size=p) * (rng.uniform(size=p) < 0.4)) + rng.normal(size=n)
        A *= rng.lognormal(0, 1.5, p)
        gram, pull, best = A.T @ A, b @ A, b @ b / 2
        for k in range(1, p + 1):
            S = np.array(list(itertools.combinations(range(p), k)))
            x = np.linalg.solve(gram[S[:, :, None], S[:, None]], pull[S][..., None])[..., 0]
            best = min(best, (b @ b - np.max(np.sum(x * pull[S], axis=1))) / 2 + lam * k)
        for effort in EFFORTS:
            sol = jp.best_subset(jp.LeastSquares(A, b), jp.L0(lam), effort=effort)
            hits[effort] += bool(sol.value <= best + 1e-8)
    yield from hits.items()


def recovery(trials: int) -> Iterator[Any]:
    settings = [
        ("exponential", 0.5, 500, 2000, 100, 10),
        ("exponential", 0.5, 500, 2000, 100, 300),
        ("constant", 0.5, 500, 2000, 100, 300),
        ("exponential", 0.9, 250, 1000, 25, 300),
    ]
    methods = [
        (jp.minimize, jp.NPG()),
        (jp.local_search, jp.NPG()),
        (jp.minimize, jp.CoordinateDescent()),
        (jp.local_search, jp.CoordinateDescent()),
    ]
    for correlation, rho, n, p, k, snr in settings:
        scores = np.zeros(len(methods))
        for trial in range(trials):
            key, start_key = jax.random.split(jax.random.key(trial))
            problem = jp.datasets.planted(key, n, p, k, rho=rho, snr=snr, correlation=correlation)
            inputs = (
                problem.loss,
                jp.L0(problem.lam),
                jp.datasets.random_starts(start_key, 1, p, k)[0],
            )
            for i, (run, solver) in enumerate(methods):
                sol = run(*inputs, solver, stop="objective", tol=1e-7, warn=False)
                scores[i] += jp.datasets.recovery(sol.x, problem.x_true) / trials
        yield f"{correlation} {rho}, {n} × {p}, {k}, {snr}", *scores.round(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["real", "sizes", "planted", "exhaustive", "recovery"])
    parser.add_argument("--trials", type=int, default=50, help="for the recovery table")
    args = parser.parse_args()
    print_machine()
    if args.only in (None, "real"):
        real_cells()
    tables = {
        "sizes": (["½RSS, jaxprox / abess", *(f"k = {k}" for k in SIZES)], fixed_sizes()),
        "planted": (["Mean recovery", "Least", "F at most the true support's", "s"], planted()),
        "exhaustive": (["Effort", "Global optima in 100"], exhaustive()),
        "recovery": (
            ["Correlation, n × p, k, SNR", "NPG", "NPG + CPSI", "PGCCD", "PGCCD + CPSI"],
            recovery(args.trials),
        ),
    }
    for name, (header, rows) in tables.items():
        if args.only in (None, name):
            print_table(header, rows)


if __name__ == "__main__":
    main()
