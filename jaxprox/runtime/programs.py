"""`jit` for the library's own functions, with the first and the later eager calls in mind.

A compiled program holds some megabytes and hundreds of memory mappings, of which Linux allows a
process 65,530. So only the programs that were used last are kept.
"""

import functools
import gc
import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.core import Tracer
from jax.experimental.compilation_cache import compilation_cache

from jaxprox.core.trees import is_staging
from jaxprox.runtime.profile import (
    DeviceProfile,
    device_profile,
    profile,
)

F = TypeVar("F", bound=Callable[..., Any])

_ARRAYS = (jax.Array, np.ndarray, np.generic, Tracer)
# In all its arguments. Up to here, a program runs far more briefly than it compiles.
_FEW_NUMBERS = 2**17
# XLA's older emitters compile in half the time, and on small data their code is as fast.
_QUICK_EMITTERS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


def _split(tree: Any) -> tuple[list[Any], Any]:
    """The arrays, and a hashable rest. `equinox.partition` takes longer than a small solve."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if isinstance(a, _ARRAYS) else (type(a), a) for a in leaves)
    return [a for a, other in zip(leaves, rest, strict=True) if other is None], (structure, rest)


def _combine(arrays: list[Any], rest: Any) -> Any:
    given = iter(arrays)
    return rest[0].unflatten(next(given) if other is None else other[1] for other in rest[1])


@jax.tree_util.register_static
class _Rest(tuple):
    pass


# A few hundred megabytes of code, and under half of the mappings that Linux allows.
_MOST_PROGRAMS, _MOST_MAPPINGS = 128, 30_000
_KEPT: OrderedDict[Any, Any] = OrderedDict()  # the least recently used first
_LOCK = threading.Lock()


def _is_crowded() -> bool:
    maps = Path("/proc/self/maps")
    return maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPPINGS


def _keep_program(key: Any, make: Callable[[], Any]) -> Any:
    """The program for `key`. Dropping the last reference to an old one frees its code."""
    with _LOCK:
        if key not in _KEPT:
            if len(_KEPT) >= _MOST_PROGRAMS or _is_crowded():
                for _ in range(len(_KEPT) // 4):
                    _KEPT.popitem(last=False)
                gc.collect()
            _KEPT[key] = make()
        _KEPT.move_to_end(key)
        return _KEPT[key]


def program(function: F, *, cold: bool = False, long: bool = False) -> F:
    """`equinox.filter_jit`, for positional arguments, and for each device profile.

    On small data a `cold` function runs too briefly to repay XLA's optimiser, which is then off.
    A `long` one has hundreds of small kernels, and gets the quick emitters at any size of data.
    """

    def make_jit(options: dict[str, Any]) -> Any:
        def flat(arrays: list[Any], rest: Any, layout: DeviceProfile) -> Any:
            with device_profile(layout):
                arrays, rest = _split(function(*_combine(arrays, rest)))
            return arrays, _Rest(rest)

        flat.__name__ = function.__name__
        return jax.jit(flat, static_argnums=(1, 2), compiler_options=options or None)

    traced = make_jit({})
    quick = _QUICK_EMITTERS | ({"xla_backend_optimization_level": 0} if cold else {})

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        (arrays, rest), layout = _split(args), profile()
        if any(isinstance(a, Tracer) for a in arrays) or is_staging():
            return _combine(*traced(arrays, rest, layout))
        small = sum(a.size for a in arrays) <= _FEW_NUMBERS and layout.cheap_loops
        key = call, rest, tuple((a.shape, a.dtype) for a in arrays)
        large = _QUICK_EMITTERS if (cold or long) and layout.cheap_loops else {}
        own = _keep_program((key, small, bool(large)), lambda: make_jit(quick if small else large))
        return _combine(*own(arrays, rest, layout))

    return cast(F, call)


def cold_program(function: F) -> F:
    return program(function, cold=True)


def long_program(function: F) -> F:
    return program(function, long=True)


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes skip their compilation.

    It changes JAX's configuration for this process: every program is kept, however small. JAX runs
    what it finds there, so no one whom you do not trust should be able to write to the folder.

    Args:
        folder: The default is the one that JAX is set to, or else `jaxprox` in the user's cache.

    Returns:
        The folder.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxprox")
    chosen = folder or jax.config.values["jax_compilation_cache_dir"] or home
    if "://" not in str(chosen):
        chosen = Path(chosen).expanduser()
        chosen.mkdir(parents=True, exist_ok=True)
    compilation_cache.reset_cache()  # JAX reads these settings once
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    return Path(chosen)
