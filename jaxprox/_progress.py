"""Loops that are Python loops on concrete values, so that they show progress and obey Ctrl-C."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def shown(items: Iterable[T], progress: bool) -> Iterator[T]:
    """The items, with a bar on standard error if `progress`, or a count if the end is unknown."""
    began, total = time.perf_counter(), len(items) if isinstance(items, Sized) else 0
    try:
        for done, item in enumerate(items, 1):
            yield item
            if progress:
                bar = f"[{'#' * (30 * done // total):30}] {done}/{total}" if total else done
                print(f"\r{bar}, {time.perf_counter() - began:.0f} s", end="", file=sys.stderr)
    finally:
        if progress:
            print(file=sys.stderr)


def repeat(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T, traced: bool) -> T:
    """`lax.while_loop`."""
    if traced:
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def fold(body: Callable[[Any, T], T], count: int, carry: T, traced: bool, progress: bool) -> T:
    """`lax.fori_loop` from zero."""
    if traced:
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry)
    for index in shown(range(count), progress):
        carry = jax.block_until_ready(body(jnp.int32(index), carry))
    return carry
