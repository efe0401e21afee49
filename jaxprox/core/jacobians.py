"""Dense Jacobians of functions between real vectors, in whichever mode JAX can take."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import Linear, from_reals, matmul, to_reals

_ROWS_AT_ONCE = 256  # of a Jacobian in reverse mode, each of which holds a cotangent of every step


def by_forward_mode(function: Linear, v: Array) -> Array:
    """`[J  function(v)]`: the Jacobian, with the value as one more column."""
    J, value = jax.jacfwd(lambda v: (function(v),) * 2, has_aux=True)(v)
    return jnp.column_stack([J, value])


def by_reverse_mode(function: Linear, v: Array) -> Array:
    """The same, at the cost of a backward pass for each row."""
    value, pull_back = jax.vjp(function, v)
    count = len(value)

    def row(i: Array) -> Array:
        return pull_back(jax.nn.one_hot(i, count, dtype=value.dtype))[0]

    batches = -(-count // _ROWS_AT_ONCE)
    width = -(-count // batches)  # whole batches, so that the pass is compiled once
    J = jax.lax.map(row, jnp.arange(batches * width), batch_size=width)[:count]
    return jnp.column_stack([J, value])


def has_forward_mode(function: Linear, v: Array) -> bool:
    """A `custom_vjp` has none, and diffrax's default adjoint is one."""
    try:
        jax.eval_shape(jax.jacfwd(function), v)
    except (TypeError, ValueError, RuntimeError):
        return False
    return True


def with_reverse_mode(function: Callable[[PyTree], Array]) -> Callable[[PyTree], Array]:
    """For a function with forward derivatives only, as one with a `while_loop` is.

    Its tangent becomes a product with its Jacobian in the leaves that change, which JAX can
    transpose. That Jacobian is wrapped in the same way, so this holds at every order.
    """
    wrapped = eqx.filter_custom_jvp(lambda inputs: function(inputs))

    @wrapped.def_jvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        changes = jax.tree.map(lambda _, change: change is not None, primals[0], tangents[0])

        def with_jacobian(inputs: PyTree) -> Array:
            moving, rest = eqx.partition(inputs, changes)
            return by_forward_mode(
                lambda v: function(eqx.combine(from_reals(v, moving), rest)).ravel(),
                to_reals(moving),
            )

        both, shape = (
            with_reverse_mode(with_jacobian)(primals[0]),
            jax.eval_shape(function, primals[0]).shape,
        )
        change = matmul(both[:, :-1], to_reals(tangents[0]).astype(both.dtype))
        return both[:, -1].reshape(shape), change.reshape(shape)

    return wrapped
