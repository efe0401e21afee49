"""Lets a public call run inside a user's `jax.shard_map`.

There an array's type says over which mesh axes it varies, and a loop may not change the type of its
carry, as a counter that starts from a constant would. Along the axes over which the solution
varies, each device has a solve of its own, which needs no such types. They are taken off on the way
in, and put back on the way out. An input that lacks one of those axes is first cast by JAX, which
makes its gradient a sum over the devices.

A user's function may also read data that varies over other axes, and sum its value over them by
`psum`. All those devices then make one solve. That data keeps its type, by which JAX sums the
gradient too.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxprox.core.component import Component
from jaxprox.core.jaxprs import dependent_equations
from jaxprox.core.trees import is_traced

Axes = frozenset[Any]
_NONE: Axes = frozenset()
_CURRENT = contextvars.ContextVar[Axes | None]("axes", default=None)


class _MoreAxes(Exception):
    """The solution varies over more axes than was assumed."""


def _axes(kind: Any) -> Axes:
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _with_axes(kind: Any, *, axes: Axes) -> Any:
    if kind.sharding.mesh.empty:  # a constant's
        kind = kind.update(
            sharding=NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
        )
    if hasattr(kind, "manual_axis_type"):
        return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))
    return kind.update(vma=axes)


_retype = Primitive("retype")  # the identity, but for the axes in its type
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(_with_axes)
mlir.register_lowering(_retype, lambda context, x, axes: [x])
ad.deflinear2(_retype, lambda g, x, axes: [_retype.bind(g, axes=_axes(x.aval))])
batching.defvectorized(_retype)


def _union(tree: PyTree) -> Axes:
    return _NONE.union(*(_axes(jax.typeof(a)) for a in jax.tree.leaves(tree) if is_traced(a)))


def _retype_leaves(tree: PyTree, add: Axes = _NONE, remove: Axes = _NONE) -> PyTree:
    """The tree with some axes added to, or removed from, the type of each traced leaf."""
    return jax.tree.map(
        lambda a: _retype.bind(a, axes=(_union(a) | add) - remove) if is_traced(a) else a, tree
    )


def without_axes(leaves: list[Any]) -> list[Any]:
    """The inputs of a program from `trace_function`, which puts their types back itself."""
    return [_retype_leaves(a, remove=axes) if (axes := _union(a)) else a for a in leaves]


def _cast(leaf: Any, axes: Axes) -> Any:
    lax: Any = jax.lax
    if not is_traced(leaf) or not (more := tuple(axes - _union(leaf))):
        return leaf
    return lax.pcast(leaf, more, to="varying") if hasattr(lax, "pcast") else lax.pvary(leaf, more)


def _axes_of_solution(args: tuple[Any, ...], options: dict[str, Any]) -> Axes:
    """Those of all the arguments but a user's function and its `args`, which are judged later."""

    def is_function(node: Any) -> bool:
        return callable(node) and not isinstance(node, Component)

    plain = args, {name: value for name, value in options.items() if name != "args"}
    nodes = jax.tree.leaves(plain, is_leaf=callable)
    return _union([node for node in nodes if not is_function(node)])


def call_without_axes(call: Callable[[Any], PyTree], given: tuple[Any, Any]) -> PyTree:
    """`call(given)`, on arrays that seem not to vary where the solution does.

    `given` is the positional and the keyword arguments of a public call.
    """
    if _CURRENT.get() is not None or not jax.sharding.get_abstract_mesh().manual_axes:
        return call(given)
    axes = _axes_of_solution(*given)
    while True:
        token = _CURRENT.set(axes)
        try:
            if not axes:
                return call(given)
            inputs = jax.tree.map(functools.partial(_cast, axes=axes), given)
            return _retype_leaves(call(_retype_leaves(inputs, remove=axes)), add=axes)
        except _MoreAxes as more:
            axes |= more.args[0]
        finally:
            _CURRENT.reset(token)


def _require_separate_solves(jaxpr: Any, x: Sequence[Any], separate: Axes) -> None:
    """Refuse a collective of `x` between devices that do not hold the same `x`."""
    manual = set(jax.sharding.get_abstract_mesh().manual_axes)
    for equation in dependent_equations(jaxpr, x):
        if equation.primitive is _retype or equation.primitive.name == "pvary":
            continue
        names = jax.tree.leaves([equation.params.get(key) for key in ("axes", "axis_name")])
        typed = _NONE.union(*(_axes(var.aval) for var in equation.invars))
        for axis in manual.intersection(names) - (typed - separate):
            raise ValueError(
                f"The function has a collective such as psum over {axis!r}, so those devices must "
                "share one x. Make its value the same on each of them, give it a start and a "
                "penalty that do not vary over that axis, and leave check_vma on."
            )


def trace_function(
    function: Callable[..., Any], own: PyTree, args: tuple[Any, ...]
) -> tuple[Any, Any]:
    """`jax.make_jaxpr` of `function(own, args)`, a user's, with the shapes. `args[0]` is `x`.

    Its constants and inputs are `without_axes`.
    """
    if (axes := _CURRENT.get()) is None:
        return jax.make_jaxpr(function, return_shape=True)(own, args)

    def call_with_axes(*given: Any) -> Any:
        result = function(*_retype_leaves(given, add=axes))
        if not _union(result) <= axes:
            raise _MoreAxes(_union(result))
        return _retype_leaves(result, remove=axes)

    closed, shapes = jax.make_jaxpr(call_with_axes, return_shape=True)(own, args)
    x = closed.jaxpr.invars[len(jax.tree.leaves(own)) :][: len(jax.tree.leaves(args[0]))]
    _require_separate_solves(closed.jaxpr, x, axes)
    plain, types = without_axes(closed.consts), list(map(_union, closed.consts))
    types += [_axes(kind) for kind in closed.in_avals]

    @jax.checkpoint  # so that its derivatives keep no array with such a type
    def again(*given: Any) -> Any:
        inputs = [_retype_leaves(*pair) for pair in zip([*plain, *given], types, strict=True)]
        return jax.core.eval_jaxpr(closed.jaxpr, inputs[: len(plain)], *inputs[len(plain) :])

    return jax.make_jaxpr(again)(*without_axes(jax.tree.leaves((own, args)))), shapes
