"""Nonlinear least squares from many starts, beside SciPy and Optimistix.

python bench/fits.py --only nist single --nist FOLDER [--starts 128]
python bench/fits.py --only ode
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.integrate
import scipy.optimize
from helpers.harness import first_and_warm, geometric_mean, print_machine, print_table, timed
from helpers.nist import MODELS, Reference

import jaxprox as jp

jax.config.update("jax_enable_x64", True)


def by_scipy(residuals: Callable[[Any], Any], starts: Any, **options: Any) -> np.ndarray:
    def cost(start: np.ndarray) -> float:
        try:
            return scipy.optimize.least_squares(residuals, start, x_scale="jac", **options).cost
        except ValueError:  # the residuals or their Jacobian are not finite
            return np.inf

    with np.errstate(all="ignore"):
        return np.array([cost(start) for start in starts])


def by_optimistix(residuals: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """With its default of 256 steps, and the tolerance of SciPy."""
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)

    def cost(start: Any) -> Any:
        found = optimistix.least_squares(lambda b, _: residuals(b), solver, start, throw=False)
        return jnp.sum(residuals(found.value) ** 2) / 2

    return jax.jit(jax.vmap(cost))


def digits(found: Any, certified: np.ndarray) -> float:
    """Of the worst entry. Both are sorted by size, as some models can swap their terms."""
    found, certified = np.sort(np.abs(found)), np.sort(np.abs(certified))
    return float(-np.log10(np.max(np.abs(found / certified - 1)) + 1e-11))


def compare(problem: Reference, count: int) -> list[Any]:
    starts, residuals = problem.starts(count), problem.residuals(jnp)
    jax.clear_caches()  # as some problems have the same model
    loss = jp.Residuals(residuals)
    first, warm, sols = first_and_warm(lambda: jp.multistart(loss, None, starts, warn=False))
    their_first, their_warm, values = first_and_warm(
        functools.partial(by_optimistix(residuals), starts)
    )
    loops = [
        timed(functools.partial(by_scipy, problem.residuals(np), starts, method=method))
        for method in ("trf", "lm")
    ]
    best = sols.best()
    exact = digits(best.x, problem.parameters)
    errors = digits(jp.standard_errors(loss, best), problem.deviations)
    speeds = [seconds / warm for seconds in (loops[0][0], loops[1][0], their_warm)]
    hits = (problem.reach_best(one).sum() for one in (sols.value, loops[0][1], loops[1][1], values))
    times = first, 1e3 * warm, *speeds, (first - warm) / (their_first - their_warm)
    return [problem.name, *times, *hits, int(sols.converged.sum()), exact, errors]


def in_float32(problem: Reference, count: int) -> list[Any]:
    """A fit that says `converged` is false if SciPy, in float64, lowers it beyond rounding."""
    loss = jp.Residuals(problem.residuals(jnp, np.float32))
    sols = jp.multistart(loss, None, problem.starts(count).astype(np.float32), warn=False)
    residuals, ends = problem.residuals(np), np.asarray(sols.x, float)[np.asarray(sols.converged)]
    with np.errstate(all="ignore"):
        lengths = np.array([np.linalg.norm(residuals(end)) for end in ends])
    polished = np.sqrt(2 * by_scipy(residuals, ends, method="lm"))
    rounding = 8 * np.finfo(np.float32).eps * np.linalg.norm(problem.data[0])
    at_best = np.sum(lengths <= 1.001 * problem.squares**0.5 + rounding)
    return [problem.name, len(ends), at_best, np.sum(lengths > 1.001 * polished + rounding)]


def predator_and_prey(count: int) -> Iterator[list[Any]]:
    """Four rates and two first populations, from 2 × 20 noisy counts."""
    times, rng = np.linspace(0, 10, 20), np.random.default_rng(0)
    low, high = np.full(6, 0.1), np.array([3, 3, 3, 3, 5, 5.0])

    def rates(t: Any, y: Any, b: Any) -> list[Any]:
        return [y[0] * (b[0] - b[1] * y[1]), y[1] * (b[3] * y[0] - b[2])]

    def in_scipy(b: np.ndarray) -> np.ndarray:
        return scipy.integrate.odeint(rates, b[4:], times, (b,), tfirst=True, rtol=1e-6, atol=1e-8)

    def in_diffrax(b: Any, adjoint: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *given: jnp.stack(rates(*given))),
            diffrax.Tsit5(),
            *(0.0, 10.0, 0.1, b[4:], b),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
            adjoint=adjoint,
            throw=False,
        ).ys

    counts = in_scipy(np.array([1.1, 0.4, 0.8, 0.3, 3, 1.5])) + 0.1 * rng.normal(size=(20, 2))
    starts = rng.uniform(low, high, (count, 6))
    seconds, values = timed(
        lambda: by_scipy(lambda b: (in_scipy(b) - counts).ravel(), starts, bounds=(low, high))
    )
    best = values.min() * 1.001
    yield ["SciPy, with odeint", seconds, seconds, np.sum(values <= best), ""]
    for adjoint in (diffrax.ForwardMode(), diffrax.RecursiveCheckpointAdjoint()):
        loss = jp.Residuals(lambda b, adjoint=adjoint: in_diffrax(b, adjoint) - counts)
        fit = functools.partial(jp.multistart, loss, jp.Box(low, high), starts, warn=False)
        first, warm, sols = first_and_warm(fit)
        yield [
            type(adjoint).__name__,
            first,
            warm,
            np.sum(sols.value <= best),
            sols.converged.sum(),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=["nist", "single", "ode"])
    parser.add_argument("--nist", type=Path, help="the folder of NIST's files")
    parser.add_argument("--problems", nargs="*", choices=MODELS, default=list(MODELS))
    parser.add_argument("--starts", type=int, default=128)
    args = parser.parse_args()
    if args.nist is None and {"nist", "single"} & set(args.only):
        parser.error("--nist is needed: bench/helpers/nist.py says where to find the files")
    problems = [Reference.read(args.nist, name) for name in args.problems if args.nist]
    print_machine()
    if "nist" in args.only:
        peers = ["SciPy", "its lm", "Optimistix"]
        header = ["Problem", "First, s", "Warm, ms", *(f"Over {name}" for name in peers)]
        header += ["Compiling, over Optimistix", *(f"Best: {name}" for name in ["ours", *peers])]
        header += ["Converged", "Digits", "Of the errors"]
        rows = print_table(header, (compare(problem, args.starts) for problem in problems))
        for place, column in enumerate(zip(*rows, strict=True)):
            if 3 <= place <= 6:
                mean, ends = geometric_mean(column), f"{min(column):.2f} to {max(column):.2f}"
                print(f"{header[place]}: geometric mean {mean:.2f}, from {ends}")
            elif 7 <= place <= 11:
                print(f"{header[place]}: {sum(column)}")
    if "single" in args.only:
        header = ["In float32", "Converged", "Of those, at the best value", "False"]
        print_table(header, (in_float32(problem, args.starts) for problem in problems))
    if "ode" in args.only:
        header = ["Predator and prey", "First, s", "Warm, s", "At the best value", "Converged"]
        print_table(header, predator_and_prey(args.starts))


if __name__ == "__main__":
    main()
