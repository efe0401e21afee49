"""Many starts of an ℓ0 regression, beside NumPy, jaxopt and the bare matrix products.

python bench/multistart.py [--starts 1024] [--only planted]
"""

import argparse
import functools
import multiprocessing
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import compilations, import_jaxopt, peak_gib, print_machine, print_table, race, timed
from regressions import real_regressions

import jaxprox as jp

jax.config.update("jax_enable_x64", True)

MEMORY, TOL, MAX_STEPS = 15, 1e-7, 5000
REAL_LAM, REAL_NONZEROS = 3e-3, 10
SETTINGS = {
    "solver": jp.NPG(reference=jp.MaxOf(MEMORY)),
    "stop": "objective",
    "tol": TOL,
    "max_steps": MAX_STEPS,
    "warn": False,
}


def numpy_npg(A: np.ndarray, b: np.ndarray, lam: float, x: np.ndarray) -> float:
    """The same method, one start at a time. It takes a gradient only at accepted points."""
    residual = A @ x - b
    value, gradient = 0.5 * residual @ residual + lam * np.count_nonzero(x), residual @ A
    curved = A @ gradient
    step, window = (gradient @ gradient) / (curved @ curved), deque([value], MEMORY)
    for _ in range(MAX_STEPS):
        while True:
            z = x - step * gradient
            z[z * z <= 2 * step * lam] = 0
            residual, s = A @ z - b, z - x
            new_value, ss = 0.5 * residual @ residual + lam * np.count_nonzero(z), s @ s
            if new_value <= max(window) - 0.01 * ss / (2 * step):
                break
            step *= 0.25
        if abs(new_value - value) <= TOL * new_value:
            break
        new_gradient = residual @ A
        sr = s @ (new_gradient - gradient)
        step = ss / sr if sr > 0 else step
        x, value, gradient = z, new_value, new_gradient
        window.append(value)
    return new_value


def jaxopt_solver(acceleration: bool) -> Callable[..., jax.Array]:
    """jaxopt's `ProximalGradient` at its default tolerance and limit, mapped over the starts."""
    jaxopt = import_jaxopt()

    def smooth(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return 0.5 * jnp.sum((A @ x - b) ** 2)

    def hard_threshold(v: jax.Array, lam: float, scaling: float = 1.0) -> jax.Array:
        return jnp.where(v * v > 2 * scaling * lam, v, 0)

    solver = jaxopt.ProximalGradient(smooth, hard_threshold, acceleration=acceleration)

    def one(A: jax.Array, b: jax.Array, lam: float, x0: jax.Array) -> jax.Array:
        x = solver.run(x0, lam, A, b).params
        return smooth(x, A, b) + lam * jnp.count_nonzero(x)

    return jax.jit(jax.vmap(one, in_axes=(None, None, None, 0)))


def bare_products(A: jax.Array, trials: int) -> Callable[[], jax.Array]:
    """`Aᵀ(Ax)` for `trials` vectors, in the fastest of several layouts and widths."""

    @jax.jit
    def columns(A: jax.Array, At: jax.Array, X: jax.Array, passes: int) -> jax.Array:
        return jax.lax.fori_loop(0, passes, lambda _, X: At @ (A @ X), X)

    @jax.jit
    def rows(A: jax.Array, At: jax.Array, X: jax.Array, passes: int) -> jax.Array:
        return jax.lax.fori_loop(0, passes, lambda _, X: (X @ At) @ A, X)

    A = A / jnp.linalg.norm(A, 2)  # so that the powers stay finite
    At, p, rng = jnp.array(A.T), A.shape[1], np.random.default_rng(0)
    layouts = {
        (kernel, width): jnp.asarray(
            rng.normal(size=(p, width) if kernel is columns else (width, p))
        )
        for kernel in (columns, rows)
        for width in (64, 256, 1024)
    }

    def job(layout: Any, vectors: int) -> Callable[[], jax.Array]:
        return functools.partial(layout[0], A, At, layouts[layout], max(1, vectors // layout[1]))

    times = race({layout: job(layout, 4096) for layout in layouts}, rounds=4)
    return job(min(times, key=lambda layout: times[layout][0]), trials)


def compare(name: str, A: Any, b: Any, lam: float, starts: Any, rounds: int) -> Iterator[Any]:
    host = [np.asarray(a) for a in (A, b, starts)]
    A, b, starts = map(jnp.asarray, (A, b, starts))
    loss, penalty = jp.LeastSquares(A, b), jp.L0(lam)
    first, solutions = timed(lambda: jp.multistart(loss, penalty, starts, **SETTINGS))
    run = functools.partial(jp.multistart, loss, penalty, starts)
    jobs = {
        "NPG, to 1e-7 in F": lambda: run(**SETTINGS).value,
        "all defaults": lambda: run(warn=False).value,
        "search_dtype=float32": lambda: run(warn=False, search_dtype=jnp.float32).value,
        "products alone": bare_products(A, int(solutions.stats.gradients.sum())),
    }
    firsts = {label: timed(job)[0] if i else first for i, (label, job) in enumerate(jobs.items())}
    results = race(jobs, rounds)
    peers = {"NumPy loop": lambda: [numpy_npg(host[0], host[1], lam, x) for x in host[2]]}
    for label, acceleration in (("jaxopt", True), ("jaxopt, no acceleration", False)):
        inputs = A, b, lam, starts
        peers[label] = functools.partial(
            jaxopt_solver(acceleration).lower(*inputs).compile(), *inputs
        )
    results |= race(peers, rounds=1)
    ours = results["all defaults"][0] / len(starts)
    for label, (seconds, values) in results.items():
        quality = (
            ("", "") if label == "products alone" else (np.median(values), float(np.min(values)))
        )
        each = seconds / len(starts)
        yield name, label, firsts.get(label, ""), 1e3 * each, each / ours, *quality


def planted(count: int) -> tuple[Any, jax.Array]:
    problem_key, starts_key = jax.random.split(jax.random.key(0))
    return jp.datasets.planted(problem_key), jp.datasets.random_starts(starts_key, count)


def scaling(count: int) -> list[tuple[str, Any]]:
    """Run in a fresh process, so that compilation and peak memory are its own."""
    problem, many = planted(10 * count)
    loss, lam, few = problem.loss, float(problem.lam), jax.block_until_ready(many[:count])
    brief = SETTINGS | {"max_steps": 1}
    began, again = (timed(lambda: jp.multistart(loss, jp.L0(lam), few, **brief))[0] for _ in "12")
    jobs = {
        size: functools.partial(jp.multistart, loss, jp.L0(lam), starts, **SETTINGS)
        for size, starts in (("few", few), ("many", many))
    }
    other = jp.LeastSquares(problem.A[::-1], problem.b_validation[::-1])
    with compilations() as compiled:
        timed(lambda: jp.multistart(other, jp.L0(1.5 * lam), few, **brief))
    timed(lambda: jobs["many"](max_steps=1))  # compiles
    small, large, later = (timed(jobs[size])[0] for size in ("few", "many", "few"))

    A, b, singles = np.asarray(problem.A), np.asarray(problem.b), list(few[:32])
    alone = race(
        {
            "jaxprox": lambda: [
                jp.minimize(loss, jp.L0(lam), x, **SETTINGS).value.item() for x in singles
            ],
            "numpy": lambda: [numpy_npg(A, b, lam, np.asarray(x)) for x in singles],
        },
        rounds=4,
    )
    return [
        ("First call less a later one (tracing and compilation), s", began - again),
        ("Compilations for a new λ and new data", len(compiled)),
        (f"{10 * count} starts over {count}, time", 2 * large / (small + later)),
        ("Peak memory of the process, GiB", peak_gib()),
        ("One start alone, jaxprox, ms", 1e3 * alone["jaxprox"][0] / len(singles)),
        ("One start alone, NumPy, ms", 1e3 * alone["numpy"][0] / len(singles)),
    ]


def comparisons(count: int, only: str | None, rounds: int) -> Iterator[Any]:
    if only in (None, "planted"):
        problem, starts = planted(count)
        yield from compare("planted", problem.A, problem.b, float(problem.lam), starts, rounds)
    for name, (A, b) in real_regressions().items():
        if only in (None, "real", name):
            starts = jp.datasets.random_starts(jax.random.key(1), count, A.shape[1], REAL_NONZEROS)
            yield from compare(name, A, b, REAL_LAM, starts, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", help="planted, real, scaling, or one real data set")
    args = parser.parse_args()
    print_machine()
    print_table(
        ["Problem", "Method", "First, s", "ms a start", "Over the default's", "Median F", "Best F"],
        comparisons(args.starts, args.only, args.rounds),
    )
    if args.only in (None, "scaling"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print_table(["Planted problem", "Measured"], pool.apply(scaling, (args.starts,)))


if __name__ == "__main__":
    main()
