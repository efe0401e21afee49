"""The passes of data-dependent loops that each call makes, under a GPU's profile.

python bench/passes.py

On a GPU the host waits for the device at each such pass. This counts them on a CPU, and times
nothing.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from helpers.harness import print_table

import jaxprox as jp

# A GPU's profile batches its factorisations, each of which waits for XLA's other threads.
os.environ.setdefault("PJRT_NPROC", "16")
PASSES = [0]


def tick() -> None:
    PASSES[0] += 1


def counted(body: Callable[..., Any]) -> Callable[..., Any]:
    def each_pass(*carry: Any) -> Any:
        jax.debug.callback(tick)  # it has no batched argument, so a batch calls it once
        return body(*carry)

    return each_pass


def pretend() -> None:
    plain_while, plain_fori = jax.lax.while_loop, jax.lax.fori_loop

    def fori_loop(low: Any, high: Any, body: Any, start: Any, **options: Any) -> Any:
        known = not isinstance(low + high, jax.core.Tracer)
        return plain_fori(low, high, body if known else counted(body), start, **options)

    jax.lax.while_loop = lambda goes_on, body, start: plain_while(goes_on, counted(body), start)
    jax.lax.fori_loop = fori_loop


def main() -> None:
    pretend()
    problem = jp.datasets.planted(jax.random.key(0), n=100, p=200, k=5)
    loss, starts = problem.loss, jp.datasets.random_starts(jax.random.key(1), 256, p=200, k=5)
    lams = np.max(abs(problem.b @ problem.A)) * np.geomspace(1, 0.01, 100)
    jobs = {
        "multistart": lambda: jp.multistart(loss, jp.L0(0.05), starts).value.min(),
        "with max_nonzero": lambda: jp.multistart(loss, jp.L0(max_nonzero=5), starts).value.min(),
        "Lasso path": lambda: jp.path(loss, jp.L1(), lams).value.mean(),
        "MCP path": lambda: jp.path(loss, jp.MCP(), lams).value.mean(),
        "relay": lambda: jp.path(loss, jp.MCP(), lams, mode="relay").value.mean(),
        "best_subset": lambda: jp.best_subset(loss, jp.L0(0.05)).value,
        "wide": lambda: jp.best_subset(loss, jp.L0(0.05), mode="wide").value,
        "ℓ0 cross_validate": lambda: jp.cross_validate(loss, jp.L0()).errors.min(),
    }

    def row(name: str) -> tuple[str, int, float]:
        PASSES[0] = 0
        value = float(jobs[name]())
        jax.effects_barrier()
        return name, PASSES[0], value

    with jp.device_profile("gpu"):
        print_table(["Call", "Passes", "Objective, or held-out error"], map(row, jobs))


if __name__ == "__main__":
    main()
