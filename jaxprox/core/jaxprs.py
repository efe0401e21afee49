"""Reads traced programs: what depends on the variable, and whether two are the same."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxprox.core.trees import is_traced

_WITH_DERIVATIVE_RULE = ("custom_jvp_call", "custom_vjp_call")


def _inner_programs(equation: Any) -> Iterator[Any]:
    """The bodies of a call, a loop or a branch."""
    for param in equation.params.values():
        for part in param if isinstance(param, tuple | list) else [param]:
            if hasattr(part, "eqns"):
                yield part


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner_programs(equation):
            yield from _equations(inner)


def has_derivative_rule(jaxpr: Any) -> bool:
    """Whether it calls a `custom_jvp` or a `custom_vjp`, at any depth."""
    return any(one.primitive.name in _WITH_DERIVATIVE_RULE for one in _equations(jaxpr))


def has_while(jaxpr: Any) -> bool:
    return any(one.primitive.name == "while" for one in _equations(jaxpr))


def dependent_equations(jaxpr: Any, inputs: Sequence[Any]) -> Iterator[Any]:
    """The equations, at any depth, that read something computed from the variables `inputs`."""
    known = set(map(id, inputs))
    for equation in jaxpr.eqns:
        if known.isdisjoint(map(id, equation.invars)):
            continue
        known.update(map(id, equation.outvars))
        yield equation
        for part in _inner_programs(equation):
            inner = getattr(part, "jaxpr", part)
            pairs = zip(inner.invars[::-1], equation.invars[::-1], strict=False)
            yield from dependent_equations(
                inner, [own for own, given in pairs if id(given) in known]
            )


def largest_dependent(jaxpr: Any, inputs: Sequence[Any]) -> int:
    """The size of the largest array that depends on `inputs`."""
    outputs = (var for one in dependent_equations(jaxpr, inputs) for var in one.outvars)
    return max((getattr(var.aval, "size", 0) for var in outputs), default=0)


def hides_arrays(equation: Any) -> bool:
    """Whether it is a call of `jit` that holds arrays of its own."""
    if equation.primitive.name != "jit":
        return False
    body = equation.params["jaxpr"]
    return bool(len(body.consts)) or any(map(hides_arrays, body.eqns))


def evaluate_inline(closed: Any, *args: Any) -> list[Any]:
    """`eval_jaxpr`, with the body of each `jit` that `hides_arrays` in place of its call.

    If this is traced, those arrays become constants of the outermost program.
    """
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        if hides_arrays(equation):
            found = evaluate_inline(equation.params["jaxpr"], *map(read, equation.invars))
        else:
            inputs = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
            names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            alone = Jaxpr([], inputs, equation.outvars, [equation], equation.effects, names)
            found = jax.core.eval_jaxpr(alone, [], *map(read, inputs))
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


class _Same:
    """A key that is equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _array_key(array: Any) -> Hashable:
    """A digest of the entries."""
    if is_traced(array):
        return _Same(array)
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _object_key(value: Any, within: tuple[int, ...] = ()) -> Hashable:
    """Of an equation's parameter, such as a callback.

    Each trace makes its closures and wrappers anew, so those are known by what they hold. `within`
    has the objects that hold this one, which ends a cycle.
    """
    if hasattr(value, "eqns"):
        return program_key(value)
    if id(value) in within:
        return within.index(id(value))
    parts: Sequence[Any]
    if isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        parts = value.__code__, _Same(value.__globals__), value.__defaults__, value.__kwdefaults__
        parts = *parts, *cells
    elif callable(value) and dataclasses.is_dataclass(type(value)):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        return cast(Hashable, (type(value), value))
    return type(value), *(_object_key(part, (*within, id(value))) for part in parts)


def program_key(program: Any) -> Hashable:
    """A value that is equal for two programs only if they compute the same thing.

    It covers the equations, their callbacks, and the entries of every array that is held inside.
    Derivative rules are Python functions that have not run yet, so they are left out: take the key
    of the derivative's program too.
    """
    jaxpr, numbers = getattr(program, "jaxpr", program), dict[Any, int]()

    def name(var: Any) -> Hashable:
        if isinstance(var, Literal):
            return _array_key(var.val)
        return numbers.setdefault(var, len(numbers))

    def describe(equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name in _WITH_DERIVATIVE_RULE:
            params = list(_inner_programs(equation))
        variables = map(name, [*equation.invars, *equation.outvars])
        return equation.primitive, _object_key(params), *variables

    return (
        tuple(map(_array_key, getattr(program, "consts", ()))),
        tuple((name(var), var.aval) for var in [*jaxpr.constvars, *jaxpr.invars]),
        tuple(map(describe, jaxpr.eqns)),
        tuple(map(name, jaxpr.outvars)),
    )
