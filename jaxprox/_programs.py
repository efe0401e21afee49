"""`jit` for the library's own functions, with the first and the later eager calls in mind."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.core import Tracer

from jaxprox._backend import is_cpu
from jaxprox._trees import is_staging

F = TypeVar("F", bound=Callable[..., Any])

_ARRAYS = (jax.Array, np.ndarray, np.generic, Tracer)
_FEW_NUMBERS = 2**16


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
    usual = jax.jit(flat, static_argnums=1)
    quick = jax.jit(flat, static_argnums=1, compiler_options={"xla_backend_optimization_level": 0})

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        arrays, rest = _split(args)
        small = cold and sum(a.size for a in arrays) <= _FEW_NUMBERS and is_cpu()
        eager = small and not any(isinstance(a, Tracer) for a in arrays) and not is_staging()
        return _joined(*(quick if eager else usual)(arrays, rest))

    return cast(F, call)


def cold_program(function: F) -> F:
    return program(function, cold=True)
