"""Projected gradient methods on Rosenbrock's function: twelve sets, two sizes, 50 starts.

python bench/rosenbrock.py [--sets 0 1] [--sizes 10 70] [--max-steps 50000]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from helpers.harness import print_machine, print_table

import jaxprox as jp

jax.config.update("jax_enable_x64", True)

METHODS = {
    "PG1": jp.ProjectedGradient(jp.Interpolated(), jp.MaxOf(1)),
    "PG2": jp.ProjectedGradient(jp.Interpolated(), jp.MaxOf(4)),
    "PG3": jp.ProjectedGradient(jp.Interpolated(), jp.AverageOf(0.5)),
    "PG4": jp.ProjectedGradient(jp.Fixed(1.0), jp.MaxOf(1), arc=True),
    "SPG": jp.ProjectedGradient(),
}


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def sets(n: int, rng: np.random.Generator) -> dict[str, jp.Penalty]:
    """The first of each pair holds the free minimum, `x = 1`."""
    A = rng.normal(size=(3, n))
    return {
        "ball at 1, radius 10": jp.Ball(10, 1),
        "ball at 10, radius 15": jp.Ball(15, 10),
        "x ≤ 5": jp.Box(-np.inf, 5),
        "x ≤ 0.5": jp.Box(-np.inf, 0.5),
        "[−5, 10]": jp.Box(-5, 10),
        "[2, 10]": jp.Box(2, 10),
        "Σx = n": jp.Hyperplane(1, n),
        "10·Σx = 10": jp.Hyperplane(10, 10),
        "Σx ≤ 100": jp.HalfSpace(1, 100),
        "10·Σx ≤ 1": jp.HalfSpace(10, 1),
        "Ax = A·1": jp.Affine(A, A.sum(axis=1)),
        "Ax = 1": jp.Affine(A, np.ones(3)),
    }


def row(index: int, sizes: list[int], max_steps: int) -> list[str]:
    """One set's label, and each method's counts over all sizes and starts."""
    if index % 2 == 0:  # a pair shares its programs; all of them would near Linux's mapping limit
        jax.clear_caches()
    counts: dict[str, list[np.ndarray]] = {name: [] for name in METHODS}
    options = {"tol": 1e-6, "max_steps": max_steps, "warn": False}
    for n in sizes:
        rng = np.random.default_rng(n)
        starts = rng.uniform(-2, 2, (50, n))
        label, region = list(sets(n, rng).items())[index]
        for name, solver in METHODS.items():
            sols = jp.multistart(rosenbrock, region, starts, solver, **options)
            counts[name].append(np.array([sols.steps, sols.stats.prox_calls, sols.converged]))
    return [label] + [
        f"{np.median(steps):,.0f} / {np.median(projections):,.0f} / {converged.mean():.0%}"
        for steps, projections, converged in map(np.hstack, counts.values())
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, nargs="+", choices=range(12), default=range(12))
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 70])
    parser.add_argument("--max-steps", type=int, default=50_000)
    args = parser.parse_args()
    print_machine()
    print_table(
        ["Median iterations / projections / converged", *METHODS],
        (row(index, args.sizes, args.max_steps) for index in args.sets),
    )


if __name__ == "__main__":
    main()
