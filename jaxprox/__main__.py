"""`python -m jaxprox`: many starts of an ℓ0 regression on a planted problem."""

import argparse
import functools
import time
from collections.abc import Sequence

import jax
import numpy as np

import jaxprox as jp
from jaxprox._report import report
from jaxprox.runtime.profile import enable_x64, profile


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxprox",
        description="Solve a planted sparse regression from many random starts.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("-n", "--rows", type=int, default=500, help="samples")
    parser.add_argument("-p", "--columns", type=int, default=2000, help="features")
    parser.add_argument("-k", "--nonzeros", type=int, help="true nonzeros; None is columns/20")
    parser.add_argument("--starts", type=int, default=512, help="random starts")
    usual = (
        "float64" if profile().cheap_loops else "float32"
    )  # elsewhere float64 is slow or missing
    parser.add_argument("--dtype", choices=["float32", "float64"], default=usual, help="type")
    parser.add_argument(
        "--report", action="store_true", help="time seven calls on this device, and check them"
    )
    parser.add_argument("--output", default="jaxprox-report.json", help="the report's file")
    parser.add_argument("--seed", type=int, default=0, help="seed of the problem and the starts")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    """Solve a planted ℓ0 problem from many starts and print a summary, or write the `--report`."""
    parser = _parser()
    args = parser.parse_args(argv)
    n, p = args.rows, args.columns
    k = max(1, p // 20) if args.nonzeros is None else args.nonzeros
    with enable_x64(args.dtype == "float64"):
        if args.report:
            if not report(n, p, args.starts, args.output):
                raise SystemExit("An answer is wrong on this device.")
            return
        problem_key, starts_key = jax.random.split(jax.random.key(args.seed))
        try:
            problem = jp.datasets.planted(problem_key, n, p, k)
            starts = jp.datasets.random_starts(starts_key, args.starts, p, k)
        except ValueError as error:
            parser.error(str(error).replace("count", "starts"))
        inputs = jax.block_until_ready((problem.loss, jp.L0(problem.lam), starts))
        tol = 1e-7 if args.dtype == "float64" else None

        began = time.perf_counter()
        job = jax.jit(functools.partial(jp.multistart, stop="objective", tol=tol))
        compiled = job.lower(*inputs).compile()
        ready = time.perf_counter()
        solutions = jax.block_until_ready(compiled(*inputs))
        seconds = time.perf_counter() - ready

        best = solutions.best()
        recovered = jp.datasets.recovery(solutions.x, problem.x_true)
        device = jax.devices()[0]
        lines = {
            "problem": f"{n} x {p}, {k} true nonzeros, {args.dtype}, lambda {problem.lam:.4g}",
            "device": f"{device.platform} ({device.device_kind})",
            "starts": f"{args.starts}, of which {solutions.converged.sum()} converged",
            "time": (
                f"{seconds:.2f} s ({1e3 * seconds / args.starts:.2f} ms a start), "
                f"after {ready - began:.2f} s of compilation"
            ),
            "objective": f"best {best.value:.4f}, median {np.median(solutions.value):.4f}",
            "recovery": (
                f"{jp.datasets.recovery(best.x, problem.x_true):.2f} at the best start, "
                f"{recovered.mean():.2f} on average"
            ),
        }
    for name, line in lines.items():
        print(f"{name:<10} {line}")


if __name__ == "__main__":
    main()
