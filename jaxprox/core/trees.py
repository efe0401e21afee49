"""The pytree arithmetic that `optax.tree_utils` lacks, for real and complex leaves."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

T = TypeVar("T")
Linear = Callable[[Array], Array]


def real_dtype(x: PyTree) -> np.dtype:
    """The real floating type in which to compute with `x`."""
    dtype = functools.reduce(np.promote_types, (leaf.dtype for leaf in jax.tree.leaves(x)))
    return jnp.finfo(dtype).dtype


def epsilon(x: PyTree) -> float:
    return float(jnp.finfo(real_dtype(x)).eps)


def size(x: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(x))


def is_complex(x: PyTree) -> bool:
    return any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(x))


def is_real_vector(x: PyTree) -> bool:
    return getattr(x, "ndim", None) == 1 and not is_complex(x)


def with_precision(tree: T, real: np.dtype) -> T:
    """Give each floating leaf the precision of `real`. Complex leaves stay complex."""

    def cast(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.asarray(leaf, np.promote_types(real, np.complex64) if is_complex(leaf) else real)

    return jax.tree.map(cast, tree)


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision. GPUs and TPUs otherwise round float32, which stalls searches."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def arbitrary(v: Array) -> Array:
    """A fixed vector like `v` with no pattern, to probe a curvature with."""
    return jnp.cos(jnp.arange(len(v), dtype=v.dtype) ** 2)


def ratio(amount: Array, scale: Array) -> Array:
    """`amount/scale`, with `0/0 = 0`."""
    return jnp.where(amount == 0, 0, amount / scale)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def only_if(wanted: ArrayLike, compute: Callable[[], T], otherwise: T) -> T:
    """`lax.cond` as a loop of one pass. Under `vmap`, `cond` copies shared data for every lane."""
    return jax.lax.while_loop(lambda c: c[0], lambda _: (False, compute()), (wanted, otherwise))[1]


@eqx.filter_custom_jvp
def computed_if(wanted: ArrayLike, compute: Callable[..., T], args: tuple[Any, ...], other: T) -> T:
    """`only_if` for `compute(*args)`, with derivatives. `compute` must close over no array."""
    return only_if(wanted, lambda: compute(*args), other)


@computed_if.def_jvp
def _computed_if_jvp(primals: Any, tangents: Any) -> Any:
    """With no loop, so that an unrolled solve has reverse derivatives."""

    def chosen(args: tuple[Any, ...], other: Any) -> Any:
        return select(primals[0], primals[1](*args), other)

    result, change = eqx.filter_jvp(chosen, primals[2:], tangents[2:])
    return result, eqx.combine(change, jax.tree.map(jnp.zeros_like, result))


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def rows_at(tree: T, index: Array) -> T:
    """`take`, for places that are in range.

    In the refill loop of a tile, the TPU compilers of JAX 0.7 to 0.10 abort the process at a gather
    that wraps negative places.
    """
    how: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda leaf: leaf.at[index].get(**how), tree)


def gather(v: Array, index: Array) -> Array:
    """`v[..., index]`, where an index past the end is an empty place that reads as zero."""
    return v.at[..., index].get(mode="fill", fill_value=False if v.dtype == bool else 0)


def scatter(v: Array, index: Array, values: Any) -> Array:
    return v.at[index].set(values, mode="drop")


def flatten(x: PyTree) -> Array:
    """All coordinates as one vector, in the order of `jax.tree.leaves`."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(x)]
    return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves)


def unflatten(vector: Array, like: PyTree) -> PyTree:
    """Undo `flatten`. Unlike `ravel_pytree`, this takes real and complex leaves side by side."""
    leaves, structure = jax.tree.flatten(like)
    pieces, start = [], 0
    for leaf in leaves:
        piece = vector[start : start + size(leaf)].reshape(leaf.shape)
        pieces.append((piece if is_complex(leaf) else piece.real).astype(leaf.dtype))
        start += size(leaf)
    return jax.tree.unflatten(structure, pieces)


def to_reals(x: PyTree) -> Array:
    """All coordinates as one real vector. A complex leaf gives its real, then imaginary, parts."""
    return flatten([(a.real, a.imag) if is_complex(a) else a for a in jax.tree.leaves(x)])


def from_reals(vector: Array, like: PyTree) -> PyTree:
    """Undo `to_reals`."""
    leaves, structure = jax.tree.flatten(like)
    parts = unflatten(vector, [(a.real, a.imag) if is_complex(a) else a for a in leaves])
    joined = [jax.lax.complex(*part) if isinstance(part, tuple) else part for part in parts]
    return jax.tree.unflatten(structure, joined)


def replace(module: T, **fields: Any) -> T:
    """A copy of a module with new fields. Its constructor and checks do not run again.

    `equinox.tree_at` takes a millisecond, which tracing would feel. `copy.copy` calls Equinox's
    `__new__`, which holds on to the object until a constructor has finished: here, for ever.
    """
    copied = object.__new__(type(module))
    vars(copied).update(vars(module))
    for name, value in fields.items():
        getattr(module, name)  # an unknown field raises
        object.__setattr__(copied, name, value)
    return copied


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if isinstance(a, Tracer) else a, tree)


def is_staging() -> bool:
    """Whether the caller is inside `jit` or a JAX loop, where even constants become traced."""
    return isinstance(jax.device_put(0), Tracer)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))
