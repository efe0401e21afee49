"""Work that few lanes of a batch need, and that only those lanes pay for.

Under `vmap`, a `cond` runs both branches in every lane, and a loop runs every lane for as long as
the slowest. Here the lanes that want the work are gathered, a few at a time.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxprox.core.trees import rows_at, select, take
from jaxprox.runtime.profile import profile

T = TypeVar("T")


def _closed(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with the arrays that it closes over as a first argument, and those arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = closed.jaxpr
    structure: Any = jax.tree.structure(shapes)

    @jax.jit  # so that each later trace is of one call
    def call(constants: list[Any], *args: Any) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return call, list(closed.consts)


def while_wanted(
    step: Callable[[T], tuple[Array, T]], wanted: ArrayLike, carry: T, width: int
) -> T:
    """`while wanted: wanted, carry = step(carry)`. It has no derivatives.

    Under `vmap`, each pass takes up to `width` of the lanes that still want one.
    """
    state = jnp.asarray(wanted), jax.tree.map(jnp.asarray, carry)
    call, constants = _closed(step, state[1])

    def alone(constants: list[Any], state: Any) -> Any:
        return jax.lax.while_loop(lambda now: now[0], lambda now: call(constants, now[1]), state)

    return _gathering(alone, call, width)(constants, state)[1]


def _packing(lanes: Any, wanted: bool) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """To and from a form in which each lane's numbers and vectors are one row of floats.

    XLA compiles a gather and a scatter for each array. Counts stay exact up to 2²⁴.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(lanes)
    floats = [a.dtype for a in leaves if jnp.issubdtype(a.dtype, jnp.floating)]
    joins = [wanted and a.ndim <= 2 and np.can_cast(a.dtype, float) for a in leaves]
    if not floats or not any(joins):
        return (lambda tree: tree), (lambda tree: tree)
    real = max(floats, key=lambda dtype: dtype.itemsize)

    def packed(tree: Any) -> Any:
        pairs = list(zip(jax.tree.leaves(tree), joins, strict=True))
        row = [(a if a.ndim > 1 else a[:, None]).astype(real) for a, join in pairs if join]
        return jnp.concatenate(row, axis=1), [a for a, join in pairs if not join]

    def unpacked(rows: Any) -> Any:
        found, start, others = [], 0, iter(rows[1])
        for like, join in zip(leaves, joins, strict=True):
            if join:
                part = rows[0][:, start : (start := start + math.prod(like.shape[1:]))]
                part = part.reshape(len(part), *like.shape[1:]).astype(like.dtype)
            found.append(part if join else next(others))
        return structure.unflatten(found)

    return packed, unpacked


def _gathering(alone: Callable[..., Any], call: Callable[..., Any], width: int) -> Any:
    loop = jax.custom_batching.custom_vmap(alone)

    @loop.def_vmap
    def _(count: int, batched: Any, constants: list[Any], state: Any) -> Any:
        def full(leaf: Array, varies: bool) -> Array:
            return leaf if varies else jnp.broadcast_to(leaf, (count, *leaf.shape))

        state, axes = jax.tree.map(full, state, batched[1]), [0 if b else None for b in batched[0]]

        def together(state: Any) -> Any:
            return jax.vmap(select)(state[0], jax.vmap(call, (axes, 0))(constants, state[1]), state)

        def some(rows: Any) -> Any:
            wanted = unpacked(rows)[0]
            if width == 1:
                index = jnp.argmax(wanted)
            else:
                index = jax.lax.top_k(wanted.astype(jnp.float32), width)[1]
            own = [c if axis is None else c[index] for c, axis in zip(constants, axes, strict=True)]
            old = unpacked((take if width == 1 else rows_at)(rows, index))
            if width == 1:
                new = call(own, old[1])
            else:
                new, index = jax.vmap(call, (axes, 0))(own, old[1]), jnp.where(old[0], index, count)
            return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), rows, packed(new))

        if count <= width:
            state = jax.lax.while_loop(lambda state: jnp.any(state[0]), together, state)
        else:
            packed, unpacked = _packing(state, width > 1)
            rows = jax.lax.while_loop(lambda rows: jnp.any(unpacked(rows)[0]), some, packed(state))
            state = unpacked(rows)
        return state, jax.tree.map(lambda _: True, state)

    return loop


def rarely(wanted: ArrayLike, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `wanted`. Under `vmap` the lanes that want it take turns."""
    width = 1 if profile().cheap_loops else max(1, profile().tile // 64)
    return while_wanted(lambda _: (jnp.array(False), compute()), wanted, otherwise, width)
