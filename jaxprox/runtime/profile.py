"""The one place that asks what kind of device JAX runs on."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental


def is_cpu() -> bool:
    """A CPU likes narrow, cache-sized work and cheap loops. An accelerator, few and wide passes."""
    return jax.default_backend() == "cpu"


def has_float64() -> bool:
    return jax.default_backend() != "tpu"


def memory_budget() -> int:
    """The bytes that one batch may work in."""
    return max(2**28, (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0) // 8)


def enable_x64(enabled: bool) -> AbstractContextManager[Any]:
    """`jax.enable_x64`, which before JAX 0.8 was in `jax.experimental`."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)
