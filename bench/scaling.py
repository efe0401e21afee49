"""Starts a second, against batch size, problem size and device count. It runs on any backend.

python bench/scaling.py [--host-devices 2] [--dtype float32] [--many 100000 [--max-steps 5]]
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from helpers.harness import peak_gib, print_machine, print_table, race, timed

import jaxprox as jp

OPTIONS = {"stop": "objective", "tol": 1e-6, "warn": False}
CASES = [(500, 2000, 1), (500, 2000, 16), (500, 2000, 512), (100, 400, 2048), (1000, 4000, 128)]


def product_peak(size: int = 2048) -> float:
    """Operations a second in a large product at full precision, on one device."""
    A = jnp.ones((size, size))
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    return 2 * size**3 / race({"": lambda: product(A, A)}, 5)[""][0]


def throughput() -> Iterator[Any]:
    devices, peak = jax.devices(), product_peak()
    counts = sorted({1, len(devices)})
    for n, p, count in CASES:
        problem = jp.datasets.planted(jax.random.key(0), n, p, p // 20)
        inputs = (
            problem.loss,
            jp.L0(problem.lam),
            jp.datasets.random_starts(jax.random.key(1), count, p, p // 20),
        )
        meshes = {
            d: jax.sharding.Mesh(np.array(devices[:d]), "lanes") if d > 1 else None for d in counts
        }
        jobs = {
            d: functools.partial(jp.multistart, *inputs, mesh=mesh, **OPTIONS)
            for d, mesh in meshes.items()
        }
        for used, (seconds, sols) in race(jobs, 2).items():
            # Host devices share one processor, and so one peak.
            available = peak * (1 if devices[0].platform == "cpu" else used)
            share = 4 * n * p * int(sols.stats.gradients.sum()) / seconds / available
            yield f"{n} × {p}", count, used, count / seconds, f"{share:.0%}"


def many(count: int, max_steps: int) -> Iterator[Any]:
    problem = jp.datasets.planted(jax.random.key(0))
    seconds, best = timed(
        lambda: jp.multistart(
            problem.loss,
            jp.L0(problem.lam),
            lambda key: jp.datasets.random_starts(key, 1)[0],
            starts=count,
            key=jax.random.key(1),
            max_steps=max_steps,
            **OPTIONS,
        )
    )
    yield count, max_steps, seconds, float(best.value[0]), peak_gib()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host-devices", type=int, default=1)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--many", type=int, help="measure the memory of this many drawn starts")
    parser.add_argument("--max-steps", type=int, default=5000)
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", args.host_devices)
    jax.config.update("jax_enable_x64", args.dtype == "float64")
    print_machine()
    if args.many:
        print_table(
            ["Starts", "Step limit", "s", "Best F", "Peak GiB"], many(args.many, args.max_steps)
        )
    else:
        print_table(
            ["Problem", "Starts", "Devices", "Starts a second", "Share of peak"], throughput()
        )


if __name__ == "__main__":
    main()
