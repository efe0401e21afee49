"""Timing and reporting for the benchmarks."""

import contextlib
import os
import platform
import resource
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax


def import_jaxopt() -> Any:
    """jaxopt, without its notice that it is no longer maintained."""
    with warnings.catch_warnings(action="ignore"):
        import jaxopt
    return jaxopt


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, with its result ready, and that result."""
    began = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - began, result


def first_and_warm(job: Callable[[], Any]) -> tuple[float, float, Any]:
    """The first call's seconds, the best of later ones that fill half a second, and the result."""
    first, later = timed(job), [timed(job)[0]]
    while len(later) < 8 and sum(later) < 0.5:
        later.append(timed(job)[0])
    return first[0], min(later), first[1]


def race(jobs: dict[str, Callable[[], Any]], rounds: int = 3) -> dict[str, tuple[float, Any]]:
    """The best time of each job, and its result. Warm the jobs up first.

    They take turns, so that a slow spell of a shared machine falls on all alike.
    """
    runs = [{name: timed(job) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: min((run[name] for run in runs), key=lambda r: r[0]) for name in jobs}


@contextlib.contextmanager
def compilations() -> Iterator[list[float]]:
    """Collect the duration of each XLA compilation inside the block."""
    durations: list[float] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            durations.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield durations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def peak_gib() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike `getrusage`, this does not inherit the parent's peak
        line = next(line for line in status.read_text().splitlines() if line.startswith("VmHWM"))
        return int(line.split()[1]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    print(
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores; device "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}, JAX {jax.__version__}"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
    """Print a Markdown table, a row at a time, and return the rows."""
    printed = []
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
        printed.append(row)
    return printed


def geometric_mean(ratios: Iterable[float]) -> float:
    return statistics.geometric_mean(ratios)
