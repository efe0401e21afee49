"""Splits a user's function into a program and the arrays that it closes over.

Left alone, `jit` would compile those arrays in as constants: slowly, again for each new
closure, and never again if a global variable changed. As leaves they are ordinary arguments.

Some arrays cannot become leaves: those that only a custom derivative rule reads, or a `jit` inside
a loop. Their entries are part of the program's identity, so new ones compile anew.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.component import Stored
from jaxprox.core.jaxprs import (
    evaluate_inline,
    has_derivative_rule,
    has_while,
    hides_arrays,
    program_key,
)
from jaxprox.core.manual_axes import trace_function, without_axes


def _derivative_key(closed: Any, first: int, count: int) -> Hashable:
    """The `program_key` of the derivative in `count` inputs from `first` on, which are `x`.

    That runs the function's custom rules, which may read arrays that its value does not.
    """

    def derivative(mode: Callable[..., Any], constants: list[Any], *inputs: Any) -> Any:
        def of_x(*x: Any) -> list[Any]:
            given = *inputs[:first], *x, *inputs[first + count :]
            outputs = jax.core.eval_jaxpr(closed.jaxpr, constants, *given)
            return list(filter(eqx.is_inexact_array, outputs))

        return mode(of_x, inputs[first : first + count])

    def reverse(function: Callable[..., Any], x: Any) -> Any:
        outputs, pull_back = jax.vjp(function, *x)
        return pull_back(outputs)

    def forward(function: Callable[..., Any], x: Any) -> Any:
        return jax.jvp(function, x, x)

    for mode in (reverse, forward):
        # A function may lack either mode, or both. A solve that needs one then reports that.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            trace = jax.make_jaxpr(functools.partial(derivative, mode))
            return program_key(trace(closed.consts, *closed.in_avals))
    return None


class _Program:
    """A traced function, equal to any other that is certain to compute the same thing."""

    def __init__(self, jaxpr: Any, output: Any, derivative: Hashable) -> None:
        self.jaxpr, self.output = jaxpr, output
        self.has_forward_mode: bool | None = None  # noted by whoever first finds out
        self._key = program_key(jaxpr), output, derivative
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class Function(Stored):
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
        leaves = without_axes(jax.tree.leaves((self.fn, args)))
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *leaves)
        return self.program.output.unflatten(outputs)

    def hoisted(self, *args: PyTree) -> "Function":
        """The same function, fixed to the types of `args`, with its closure as leaves."""
        if self.program is not None:
            return self
        arrays, code = eqx.partition(self.fn, eqx.is_array)
        closed, output = trace_function(
            lambda arrays, args: eqx.combine(arrays, code)(*args), arrays, args
        )
        if any(map(hides_arrays, closed.eqns)):
            closed = jax.make_jaxpr(functools.partial(evaluate_inline, closed))(*closed.in_avals)
        derivative = None
        if has_derivative_rule(closed):
            places = (len(jax.tree.leaves(part)) for part in (arrays, args[0]))
            derivative = _derivative_key(closed, *places)
        constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        program = _Program(closed.jaxpr, jax.tree.structure(output), derivative)
        return Function(arrays, constants, program)


def hoist_closures(tree: PyTree, x: PyTree) -> PyTree:
    """Trace every `Function` in `tree` at `x`. An owner with a `hoisted` method knows better."""

    def can(node: Any) -> bool:
        return hasattr(node, "hoisted")

    return jax.tree.map(lambda node: node.hoisted(x) if can(node) else node, tree, is_leaf=can)


def _programs(tree: PyTree) -> list[Any]:
    """The jaxprs of the traced functions in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Function))
    return [one.program.jaxpr for one in nodes if isinstance(one, Function) and one.program]


def has_effects(tree: PyTree) -> bool:
    """Whether a traced function in `tree` uses a named axis, `checkify` or some other effect.

    Such a function is tied to its caller's transformations, so it cannot be batched anew by us.
    """
    return any(jaxpr.effects for jaxpr in _programs(tree))


def has_loops(tree: PyTree) -> bool:
    """Whether a traced function in `tree` has a loop whose length depends on its data."""
    return any(has_while(jaxpr) for jaxpr in _programs(tree))
