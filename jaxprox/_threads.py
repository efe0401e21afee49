"""Runs independent eager calls on the cores of a CPU, where one loop of small kernels uses one."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxprox._progress import shown

T = TypeVar("T")


def map_on_cores(job: Callable[[Any], T], items: Sequence[Any], progress: bool) -> list[T]:
    """`job` of each item, in order. Ctrl-C drops those that have not begun."""
    # `jax.enable_x64` as a context holds in the caller's thread alone.
    x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def run(item: Any) -> T:
        with jax.enable_x64(x64):
            return jax.block_until_ready(job(item))

    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        return [task.result() for task in shown([pool.submit(run, one) for one in items], progress)]
    finally:
        pool.shutdown(cancel_futures=True)
