"""`jit` for the library's own functions, with the first and the later eager calls in mind."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.core import Tracer

from jaxprox.core.trees import is_staging
from jaxprox.runtime.profile import is_cpu

F = TypeVar("F", bound=Callable[..., Any])

_ARRAYS = (jax.Array, np.ndarray, np.generic, Tracer)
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


def _joined(arrays: list[Any], rest: Any) -> Any:
    given = iter(arrays)
    return rest[0].unflatten(next(given) if other is None else other[1] for other in rest[1])


@jax.tree_util.register_static
class _Rest(tuple):
    pass


def program(function: F, *, cold: bool = False) -> F:
    """`equinox.filter_jit`, for positional arguments.

    On small data a `cold` function runs too briefly to repay XLA's optimiser, which is then off.
    """

    def flat(arrays: list[Any], rest: Any) -> Any:
        arrays, rest = _split(function(*_joined(arrays, rest)))
        return arrays, _Rest(rest)

    flat.__name__ = function.__name__

    @functools.cache
    def jitted(small: bool) -> Any:
        options = _QUICK_EMITTERS | ({"xla_backend_optimization_level": 0} if cold else {})
        return jax.jit(
            flat, static_argnums=1, compiler_options=options if small and options else None
        )

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        arrays, rest = _split(args)
        small = (
            sum(a.size for a in arrays) <= _FEW_NUMBERS and is_cpu() and (cold or _QUICK_EMITTERS)
        )
        eager = small and not any(isinstance(a, Tracer) for a in arrays) and not is_staging()
        return _joined(*jitted(bool(eager))(arrays, rest))

    return cast(F, call)


def cold_program(function: F) -> F:
    return program(function, cold=True)
