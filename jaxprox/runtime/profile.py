"""What the library knows of the device that a call runs on.

The profile sets widths and schedules, and never an answer. It is taken from the first of: the
`device_profile` context, the device that the call's arrays are on, and JAX's default device.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental


@dataclasses.dataclass(frozen=True)
class DeviceProfile:
    """How work is laid out on a kind of device. The defaults are a CPU's.

    Attributes:
        cheap_loops: Whether a pass of a loop costs next to nothing, as on a CPU. Then lanes with
            tables of their own take turns, on the host's threads. If not, they run as one batch.
        tile: The most lanes of a batch that run at once.
        nodes: How many nodes of a proof's tree are bounded as one batch.
        memory: The bytes that one batch may work in.
        has_float64: Whether the device computes in 64 bits.
        trials: How many trials a solver makes between two looks at whether it is done. On a GPU
            the host waits at each look.
    """

    cheap_loops: bool = True
    tile: int = 64
    nodes: int = 64
    memory: int = 2**28
    has_float64: bool = True
    trials: int = 1

    def __post_init__(self) -> None:
        for name in ("tile", "nodes", "memory", "trials"):
            if not isinstance(value := getattr(self, name), int) or value < 1:
                raise ValueError(f"{name} must be a positive integer, but is {value!r}.")

    def lanes_within_memory(self, most: int, bytes_for_lane: int) -> int:
        """How many lanes of that size may work at once: up to `most`, and always one."""
        return max(1, min(most, self.memory // max(bytes_for_lane, 1)))


_KNOWN = {
    "cpu": DeviceProfile(),
    "gpu": DeviceProfile(False, 4096, 1024, trials=8),
    "tpu": DeviceProfile(False, 4096, 1024, has_float64=False),
}
_CURRENT = contextvars.ContextVar[DeviceProfile | None]("profile", default=None)


@functools.cache
def _of_device(device: Any, platform: str) -> DeviceProfile:
    known = _KNOWN.get(platform, _KNOWN["gpu"])
    limit = (device.memory_stats() or {}).get("bytes_limit", 0)
    return dataclasses.replace(known, memory=max(known.memory, limit // 8))


def profile() -> DeviceProfile:
    """The profile that is in force."""
    if (chosen := _CURRENT.get()) is not None:
        return chosen
    device: Any = jax.default_device.value
    if device is None:
        return _of_device(jax.local_devices()[0], jax.default_backend())
    device = jax.local_devices(backend=device)[0] if isinstance(device, str) else device
    return _of_device(device, device.platform)


@contextlib.contextmanager
def device_profile(chosen: DeviceProfile | str) -> Iterator[DeviceProfile]:
    """Within this context, lay work out as for `"cpu"`, `"gpu"`, `"tpu"` or a `DeviceProfile`.

    It moves no data, and changes no answer beyond rounding. Your own `jax.jit` keeps the profile
    under which it was first traced.
    """
    if not isinstance(chosen, DeviceProfile):
        if chosen not in _KNOWN:
            raise ValueError(f"Give a DeviceProfile or one of {list(_KNOWN)}, not {chosen!r}.")
        chosen = _KNOWN[chosen]
    token = _CURRENT.set(chosen)
    try:
        yield chosen
    finally:
        _CURRENT.reset(token)


def profile_of_arrays(arrays: list[jax.Array]) -> AbstractContextManager[Any]:
    """The profile of the device that concrete `arrays` are committed to, unless one is set."""
    placed = (a for a in arrays if not isinstance(a, jax.core.Tracer) and a.committed)
    if _CURRENT.get() is not None or (array := next(placed, None)) is None:
        return contextlib.nullcontext()
    device: Any = next(iter(array.sharding.addressable_devices))
    return device_profile(_of_device(device, device.platform))


def enable_x64(enabled: bool) -> AbstractContextManager[Any]:
    """`jax.enable_x64`, which before JAX 0.8 was in `jax.experimental`."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(enabled)


@contextlib.contextmanager
def in_float64() -> Iterator[Any]:
    """Work in 64 bits. On a device without them that is on the host's CPU, which this yields."""
    with contextlib.ExitStack() as stack:
        host = None if profile().has_float64 else jax.local_devices(backend="cpu")[0]
        if host is not None:
            stack.enter_context(jax.default_device(host))
            stack.enter_context(device_profile("cpu"))
        stack.enter_context(enable_x64(True))
        yield host
