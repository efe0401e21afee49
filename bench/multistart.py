"""Many starts of an ℓ0 regression, beside jaxopt, and of some functions of a user's own.

python bench/multistart.py [--starts 128] [--only planted]
"""

import argparse
import functools
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from helpers import own_functions
from helpers.harness import (
    geometric_mean,
    import_jaxopt,
    peak_gib,
    print_machine,
    print_table,
    race,
    timed,
)
from helpers.regressions import real_regressions

import jaxprox as jp

jax.config.update("jax_enable_x64", True)

REAL_LAM, REAL_NONZEROS = 3e-3, 10


def jaxopt_solver() -> Callable[..., jax.Array]:
    """jaxopt's `ProximalGradient` at its default tolerance and limit, mapped over the starts."""
    jaxopt = import_jaxopt()

    def smooth(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return 0.5 * jnp.sum((A @ x - b) ** 2)

    def hard_threshold(v: jax.Array, lam: float, scaling: float = 1.0) -> jax.Array:
        return jnp.where(v * v > 2 * scaling * lam, v, 0)

    solver = jaxopt.ProximalGradient(smooth, hard_threshold)

    def one(A: jax.Array, b: jax.Array, lam: float, x0: jax.Array) -> jax.Array:
        x = solver.run(x0, lam, A, b).params
        return smooth(x, A, b) + lam * jnp.count_nonzero(x)

    return jax.jit(jax.vmap(one, in_axes=(None, None, None, 0)))


def compare(name: str, A: Any, b: Any, lam: float, starts: Any, rounds: int) -> list[Any]:
    A, b, starts = map(jnp.asarray, (A, b, starts))
    loss, penalty = jp.LeastSquares(A, b), jp.L0(lam)
    run, peer = functools.partial(jp.multistart, loss, penalty, starts, warn=False), jaxopt_solver()
    first, ours = timed(run)
    rounded, least = run(search_dtype=jnp.bfloat16), jp.best_subset(loss, penalty).value
    peer = peer.lower(A, b, lam, starts).compile()
    seconds, (theirs, values) = (
        race({"ours": run}, rounds)["ours"][0],
        timed(lambda: peer(A, b, lam, starts)),
    )
    medians = [float(np.median(one)) for one in (ours.value, values, rounded.value)]
    trials = float(np.mean(rounded.stats.gradients) / np.mean(ours.stats.gradients))
    quality = medians[0], medians[1], float(medians[0] / least), medians[2] / medians[0], trials
    return [name, first, 1e3 * seconds / len(starts), theirs / seconds, *quality]


def planted(count: int) -> tuple[Any, jax.Array]:
    problem_key, starts_key = jax.random.split(jax.random.key(0))
    return jp.datasets.planted(problem_key), jp.datasets.random_starts(starts_key, count)


def scaling(count: int) -> list[tuple[int, float, float]]:
    """Drawn starts with `keep`, on diabetes. It runs in a fresh process, for its peak memory."""
    A, b = real_regressions()["diabetes"]

    def draw(key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, A.shape[1:]) * jax.random.bernoulli(key, 0.15, A.shape[1:])

    run = functools.partial(
        jp.multistart, jp.LeastSquares(A, b), jp.L0(REAL_LAM), draw, key=jax.random.key(0)
    )
    run(starts=count)
    return [
        (n, timed(functools.partial(run, starts=n))[0], peak_gib()) for n in (count, 10 * count)
    ]


def comparisons(count: int, only: str | None, rounds: int) -> Iterator[Any]:
    if only in (None, "planted"):
        problem, starts = planted(count)
        yield compare("planted", problem.A, problem.b, float(problem.lam), starts, rounds)
    for name, (A, b) in real_regressions().items():
        if only in (None, "real", name):
            starts = jp.datasets.random_starts(jax.random.key(1), count, A.shape[1], REAL_NONZEROS)
            yield compare(name, A, b, REAL_LAM, starts, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", help="planted, real, own, scaling, or one real data set")
    args = parser.parse_args()
    print_machine()
    header = ["Problem", "First, s", "ms a start", "Over jaxopt", "Median F", "jaxopt's"]
    header += ["Over best_subset's", "bfloat16: F over the default's", "bfloat16: trials"]
    rows = print_table(header, comparisons(args.starts, args.only, args.rounds))
    if real := [row for row in rows if row[0] != "planted"]:
        speeds = [row[3] for row in real]
        print(f"Real tables: geometric mean {geometric_mean(speeds):.1f}, worst {min(speeds):.1f}")
    if args.only in (None, "own"):
        names = ["jaxprox", "with prune=0.75", "with PANOC()", "jaxopt", "SciPy"]
        header = [
            "Function",
            "First, s",
            *(f"{name}, ms" for name in names),
            "Over the better peer",
        ]
        print_table(header, own_functions.times_to_target())
    if args.only in (None, "scaling"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print_table(["Starts", "Seconds", "Peak memory, GiB"], pool.apply(scaling, (2048,)))


if __name__ == "__main__":
    main()
