"""Sums, maxima and usual sizes, in the forms of which XLA's CPU compiler makes the fewest kernels.

It splits a lone reduction of over 32 numbers into three kernels: one to write out the operand, and
two to reduce it. A reduction with several results stays one kernel. Kernels are what a first call
waits for, so loops take their reductions together, and a short lone one is taken in two halves.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.runtime.profile import profile

_UNSPLIT = 32  # numbers, up to which XLA makes one kernel of a lone reduction
_SHORT = 128  # a longer reduction is quicker, and a sum more accurate, as XLA splits it
OUTLYING = 1e3  # times the usual size. Beside such a number, float32 leaves the others four digits.


@jax.custom_jvp
def sums(*terms: Array) -> tuple[Array, ...]:
    """The sum of each of several arrays of one shape and type, in a single pass over them.

    On CPU, separate sums each write out their operand first.
    """
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(
        terms, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), range(terms[0].ndim)
    )


@sums.defjvp
def _sums_jvp(terms: Any, tangents: Any) -> Any:
    return sums(*terms), tuple(map(jnp.sum, tangents))


def maxima_and_sums(tops: list[Array], totals: list[Array]) -> tuple[list[Array], list[Array]]:
    """The largest magnitude in each of `tops` and the sum of each of `totals`, in a single pass.

    All are real, and of one shape. XLA compiles one kernel for it, and up to three for each alone.
    """
    terms = (*map(jnp.abs, tops), *(total.astype(tops[0].dtype) for total in totals))
    zeros = tuple(np.zeros((), term.dtype) for term in terms)

    def merge(a: Any, b: Any) -> tuple[Array, ...]:
        return tuple(
            (jax.lax.max if i < len(tops) else jax.lax.add)(a[i], b[i]) for i in range(len(a))
        )

    found = jax.lax.reduce(terms, zeros, merge, range(terms[0].ndim))
    return list(found[: len(tops)]), list(found[len(tops) :])


def _is_halved(v: Any) -> bool:
    """On a TPU the halves would be kernels of their own."""
    is_short = _UNSPLIT < np.size(v) <= _SHORT and jnp.issubdtype(v.dtype, jnp.floating)
    return is_short and profile().cheap_loops


def _halves(v: Array) -> list[Array]:
    return jnp.split(jnp.pad(v.ravel(), (0, v.size % 2)), 2)


@jax.jit
def _total_of_halves(v: Array) -> Array:
    return jnp.add(*sums(*_halves(v)))


def total(v: Array) -> Array:
    """The sum of all the entries."""
    return _total_of_halves(v) if _is_halved(v) else jnp.sum(v)


@jax.jit
def _largest(v: Array) -> Array:
    return jnp.max(jnp.abs(v), initial=0)


@jax.custom_jvp
@jax.jit
def _largest_of_halves(v: Array) -> Array:
    return jnp.maximum(*maxima_and_sums(_halves(v), [])[0])


_largest_of_halves.defjvp(lambda primals, tangents: jax.jvp(_largest, primals, tangents))


def max_abs(x: PyTree) -> Array:
    """The infinity norm."""
    parts = [(_largest_of_halves if _is_halved(v) else _largest)(v) for v in jax.tree.leaves(x)]
    return functools.reduce(jnp.maximum, parts)


def all_finite(x: PyTree) -> Array:
    return max_abs(x) < jnp.inf


def inner(x: PyTree, y: PyTree) -> Array:
    """The real inner product, under which a complex number is a pair of real ones."""
    parts = jax.tree.map(lambda a, b: total((jnp.conj(a) * b).real), x, y)
    return functools.reduce(jnp.add, jax.tree.leaves(parts))


def typical(sizes: Array) -> Array:
    """The geometric mean of those that are positive and finite, or 1."""
    counts = (sizes > 0) & (sizes < jnp.inf)
    total, count = sums(jnp.log(jnp.where(counts, sizes, 1)), counts.astype(sizes.dtype))
    return jnp.exp(total / jnp.maximum(count, 1))


def largest_in_scale(sizes: Array) -> Array:
    """The largest that is not `OUTLYING`, even if most are. It is 1 if none is positive."""
    lower_half = jnp.where(sizes <= 2 * typical(sizes), sizes, 0)  # 2 spares sizes that are equal
    largest = max_abs(jnp.where(sizes <= OUTLYING * typical(lower_half), sizes, 0))
    return jnp.where(largest > 0, largest, 1)
