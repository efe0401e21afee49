"""Splits a user's function into a program and the arrays that it closes over.

Left alone, `jit` would compile those arrays in as constants: slowly, again for each new
closure, and never again if a global variable changed. As leaves they are ordinary arguments.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.manual_axes import traced


def _parts(equation: Any) -> Iterator[Any]:
    for param in equation.params.values():
        yield from param if isinstance(param, tuple | list) else [param]


def _is_opaque(jaxpr: Any) -> bool:
    """Whether the program holds anything that its text does not show, such as a callback."""

    for equation in jaxpr.eqns:
        if any(np.ndim(getattr(var, "val", 0)) for var in equation.invars):
            return True
        for part in _parts(equation):
            if hasattr(part, "eqns"):
                if len(getattr(part, "consts", ())) or _is_opaque(part):
                    return True
            elif callable(part) or isinstance(part, np.ndarray | jax.Array):
                return True
        if "custom" in equation.primitive.name:
            return True
    return False


def largest_dependent(jaxpr: Any, inputs: Sequence[Any]) -> int:
    """The size of the largest array that depends on `inputs`."""
    known, largest = set(map(id, inputs)), 0
    for equation in jaxpr.eqns:
        if known.isdisjoint(map(id, equation.invars)):
            continue
        known.update(map(id, equation.outvars))
        largest = max(largest, *(getattr(var.aval, "size", 0) for var in equation.outvars), 0)
        for part in _parts(equation):
            if hasattr(part, "eqns"):
                inner = getattr(part, "jaxpr", part)
                ours = zip(inner.invars[::-1], equation.invars[::-1], strict=False)
                moving = [own for own, given in ours if id(given) in known]
                largest = max(largest, largest_dependent(inner, moving))
    return largest


class _Program:
    """A traced function, equal to any other that is certain to compute the same thing."""

    def __init__(self, jaxpr: Any, output: Any, source: Any) -> None:
        self.jaxpr, self.output = jaxpr, output
        self._source = jax.tree.leaves(source) if _is_opaque(jaxpr) else []
        # A bound method is a new object at each access, so it is known by its two halves.
        owners = [(getattr(s, "__func__", s), getattr(s, "__self__", None)) for s in self._source]
        self._key = (str(jaxpr), output, tuple((id(f), id(owner)) for f, owner in owners))

    def __repr__(self) -> str:
        return self._key[0]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class Function(eqx.Module):
    """A user's function. If it is a pytree, its arrays are leaves that can be batched."""

    fn: Any
    constants: list[Any]
    program: _Program | None = eqx.field(static=True)

    @classmethod
    def of(cls, fn: Callable[..., Any]) -> "Function":
        return cls(jax.tree.map(lambda a: np.asarray(a) if type(a) is float else a, fn), [], None)

    def __call__(self, *args: PyTree) -> Any:
        if self.program is None:
            return self.fn(*args)
        leaves = jax.tree.leaves((self.fn, args))
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *leaves)
        return self.program.output.unflatten(outputs)

    def hoisted(self, *args: PyTree) -> "Function":
        """The same function, fixed to the types of `args`, with its closure as leaves."""
        if self.program is not None:
            return self
        arrays, code = eqx.partition(self.fn, eqx.is_array)
        closed, output = traced(lambda arrays, args: eqx.combine(arrays, code)(*args), arrays, args)
        constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        program = _Program(closed.jaxpr, jax.tree.structure(output), code)
        return Function(arrays, constants, program)


def hoist_closures(tree: PyTree, x: PyTree) -> PyTree:
    """Trace every `Function` in `tree` at `x`. An owner with a `hoisted` method knows better."""

    def can(node: Any) -> bool:
        return hasattr(node, "hoisted")

    return jax.tree.map(lambda node: node.hoisted(x) if can(node) else node, tree, is_leaf=can)
