"""Runs independent eager calls on the cores of a CPU, where one loop of small kernels uses one."""

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxprox.runtime.profile import device_profile, enable_x64, profile
from jaxprox.runtime.progress import with_bar

T = TypeVar("T")

_NAME, _LIMITED = "jaxprox", threading.Lock()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> Any:
    importlib.import_module("scipy.linalg")  # whose LAPACK JAX loads on first use
    return importlib.import_module("threadpoolctl").ThreadpoolController()


@contextlib.contextmanager
def _serial_lapack() -> Iterator[None]:
    """LAPACK's own threads would spin on the cores that the other jobs need."""
    first = _LIMITED.acquire(blocking=False)
    try:
        with _libraries().limit(limits=1, user_api="blas") if first else contextlib.nullcontext():
            yield
    finally:
        if first:
            _LIMITED.release()


def map_on_cores(job: Callable[[Any], T], items: Sequence[Any], progress: bool = False) -> list[T]:
    """`job` of each item, in order. Ctrl-C drops those that have not begun."""
    # With several processes, collectives must come in the same order in each.
    if (
        len(items) == 1
        or jax.process_count() > 1
        or threading.current_thread().name.startswith(_NAME)
    ):
        return [job(item) for item in with_bar(items, progress)]
    # A setting that is made by a context holds in the caller's thread alone.
    x64, device = jax.dtypes.canonicalize_dtype(float).itemsize == 8, jax.default_device.value

    layout = profile()

    def run(item: Any) -> T:
        with enable_x64(x64), jax.default_device(device), device_profile(layout):
            return jax.block_until_ready(job(item))

    pool = ThreadPoolExecutor(core_count(), _NAME)
    try:
        with _serial_lapack():
            tasks = [pool.submit(run, one) for one in items]
            return [task.result() for task in with_bar(tasks, progress)]
    finally:
        pool.shutdown(cancel_futures=True)
