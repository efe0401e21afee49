"""Lets a public call run inside a user's `jax.shard_map`.

There an array's type says over which mesh axes it varies, and a loop may not change the type of its
carry, as a counter that starts from a constant would. A solve has no collectives, so it needs no
such types. They are taken off on the way in, and put back on the way out. An input that varies over
fewer axes than the others is first cast by JAX, which makes its gradient a sum over the devices.
"""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxprox.core.trees import is_traced

Axes = frozenset[Any]
_NONE: Axes = frozenset()
_CURRENT = contextvars.ContextVar[Axes | None]("axes", default=None)


class _MoreAxes(Exception):
    """A closure varies over axes that no argument does."""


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


def _retyped(tree: PyTree, axes: Axes) -> PyTree:
    return jax.tree.map(lambda a: _retype.bind(a, axes=axes) if is_traced(a) else a, tree)


def _cast(leaf: Any, axes: Axes) -> Any:
    lax: Any = jax.lax
    if not is_traced(leaf) or not (more := tuple(axes - _union(leaf))):
        return leaf
    return lax.pcast(leaf, more, to="varying") if hasattr(lax, "pcast") else lax.pvary(leaf, more)


def untyped(call: Callable[[Any], PyTree], given: PyTree) -> PyTree:
    """`call(given)`, on arrays that seem to vary over no axis."""
    if _CURRENT.get() is not None or not jax.sharding.get_abstract_mesh().manual_axes:
        return call(given)
    axes = _union(given)
    while True:
        token = _CURRENT.set(axes)
        try:
            inputs = jax.tree.map(lambda leaf, axes=axes: _cast(leaf, axes), given)
            return _retyped(call(_retyped(inputs, _NONE)), axes) if axes else call(given)
        except _MoreAxes as more:
            axes |= more.args[0]
        finally:
            _CURRENT.reset(token)


def traced(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """`jax.make_jaxpr` of a user's function, with the shapes. Its constants are `untyped` too."""
    if (axes := _CURRENT.get()) is None:
        return jax.make_jaxpr(function, return_shape=True)(*args)
    closed, shapes = jax.make_jaxpr(
        lambda *args: _retyped(function(*_retyped(args, axes)), _NONE), return_shape=True
    )(*args)
    if not _union(closed.consts) <= axes:
        raise _MoreAxes(_union(closed.consts))
    plain, own = _retyped(closed.consts, _NONE), map(_union, closed.consts)

    @jax.checkpoint  # so that its derivatives keep no array with such a type
    def again(*args: Any) -> Any:
        constants = [_retyped(*pair) for pair in zip(plain, own, strict=True)]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(args))

    return jax.make_jaxpr(again)(*args), shapes
