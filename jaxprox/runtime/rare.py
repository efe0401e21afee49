"""Work that few lanes of a batch need, and that only those lanes pay for.

Under `vmap`, a `cond` runs both branches in every lane, and a loop runs every lane for as long as
the slowest. Here the lanes that want the work are gathered, a few at a time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxprox.core.trees import select, take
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


def _gathering(alone: Callable[..., Any], call: Callable[..., Any], width: int) -> Any:
    loop = jax.custom_batching.custom_vmap(alone)

    @loop.def_vmap
    def _(count: int, batched: Any, constants: list[Any], state: Any) -> Any:
        def full(leaf: Array, varies: bool) -> Array:
            return leaf if varies else jnp.broadcast_to(leaf, (count, *leaf.shape))

        state, axes = jax.tree.map(full, state, batched[1]), [0 if b else None for b in batched[0]]

        def some(state: Any) -> Any:
            if count <= width:
                return jax.vmap(select)(
                    state[0], jax.vmap(call, (axes, 0))(constants, state[1]), state
                )
            if width == 1:
                index = jnp.argmax(state[0])
            else:
                index = jax.lax.top_k(state[0].astype(jnp.float32), width)[1]
            own = [c if axis is None else c[index] for c, axis in zip(constants, axes, strict=True)]
            old = take(state, index)
            if width == 1:
                new = call(own, old[1])
            else:
                new = jax.vmap(select)(old[0], jax.vmap(call, (axes, 0))(own, old[1]), old)
            return jax.tree.map(lambda a, b: a.at[index].set(b, unique_indices=True), state, new)

        state = jax.lax.while_loop(lambda state: jnp.any(state[0]), some, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop


def rarely(wanted: ArrayLike, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `wanted`. Under `vmap` the lanes that want it take turns."""
    width = 1 if profile().cheap_loops else max(1, profile().tile // 64)
    return while_wanted(lambda _: (jnp.array(False), compute()), wanted, otherwise, width)
