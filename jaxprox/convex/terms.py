"""The terms of a sum on real vectors, and those of one kind stacked into one.

A term that is not polyhedral is called *curved*. All that is known of it is its value and its prox.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.inputs import canonical
from jaxprox.core.trees import Linear, from_reals, is_complex, size, to_reals
from jaxprox.losses.lanczos import spectral_radius
from jaxprox.penalties.base import Link, Penalty
from jaxprox.penalties.combining.blockwise import Blockwise


class Term(NamedTuple):
    """`penalty(forward(v))`. `like` has the penalty's own shapes and types."""

    penalty: Penalty
    like: PyTree
    forward: Callable[[Array], Array]
    times: Linear  # the linear part of `forward`
    adjoint: Linear
    is_identity: bool

    @classmethod
    def of(cls, link: Link, x: PyTree) -> "Term":
        def forward(v: Array) -> Array:
            return to_reals(link.image(from_reals(v, x)))

        def times(v: Array) -> Array:
            return jax.jvp(forward, (jnp.zeros_like(v),), (v,))[1]

        def adjoint(y: Array) -> Array:
            return jax.vjp(forward, jnp.zeros_like(to_reals(x)))[1](y)[0]

        like = otu.tree_zeros_like(jax.eval_shape(link.image, x))
        return cls(link.penalty, like, forward, times, adjoint, link.forward is None)

    def value(self, u: Array) -> Array:
        return self.penalty(from_reals(u, self.like))

    def prox(self, u: Array, step: Array) -> Array:
        return to_reals(self.penalty.prox(from_reals(u, self.like), step))

    def norm(self, v: Array) -> Array:
        """A bound on `‖K‖`, and never zero."""
        if self.is_identity:
            return jnp.ones((), v.dtype)
        square = 1.02 * spectral_radius(lambda u: self.adjoint(self.times(u)), v)
        return jnp.sqrt(jnp.where(square == 0, 1, square))


class Stack(NamedTuple):
    """Terms of one kind and size, which compile as one. Each array has a row for each term.

    A term is `penalty(units·z + offset)/cost` of its rows `z`. `like` is shaped as its argument.
    """

    penalty: Any
    like: PyTree
    offset: Array
    units: Array
    cost: Array

    @property
    def is_separable(self) -> bool:
        """Whether each row is a term of its own. The two parts of a complex number are not."""
        return self.penalty.separable and not is_complex(self.like)

    def pooled(self, reduce: Callable[..., Array], v: Array) -> Array:
        """For each row, `reduce` of `v` over the rows of its term."""
        return v if self.is_separable else jnp.broadcast_to(reduce(v, 1, keepdims=True), v.shape)

    def beyond_prox(self, w: Array, rho: Any) -> Array:
        """`w − prox(w, 1/ρ)`. It is exactly zero inside a set."""
        return (self.argument(w) - self.nearest(w, rho)) / self.units

    def nearest(self, w: Array, rho: Any) -> Array:
        """The penalty's argument at `prox(w, 1/ρ)`, which is in its domain to the last digit."""

        def of_term(penalty: Penalty, u: Array, steps: Array) -> Array:
            step = from_reals(steps, self.like) if self.is_separable else steps[0]
            return to_reals(penalty.prox(from_reals(u, self.like), step))

        steps = self.units / rho * (self.units / self.cost)
        return eqx.filter_vmap(of_term)(self.penalty, self.argument(w), steps)

    def argument(self, z: Array) -> Array:
        return self.units * z + self.offset

    def values(self, argument: Array) -> Array:
        """Each term at a point of its domain."""
        if self.penalty.is_set:
            return jnp.zeros_like(argument[:, 0])
        each = eqx.filter_vmap(lambda penalty, u: penalty(from_reals(u, self.like)))
        return each(self.penalty, argument) / self.cost


def _blocks(term: Term) -> tuple[Penalty, PyTree, int]:
    """The penalty of each block of a term, such a block, and their number."""
    h, like = term.penalty, term.like
    in_runs = isinstance(h, Blockwise) and h.units is None and eqx.is_array(like)
    if not in_runs or is_complex(like) or h.axis not in (-1, like.ndim - 1):  # type: ignore
        return canonical(h), like, 1
    rows = h.as_rows(like)  # type: ignore[attr-defined]
    return canonical(h.parts[0]), rows[0], len(rows)  # type: ignore[attr-defined]


def _kind(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves]


def stacked(terms: Sequence[Term], v: Array) -> tuple[tuple[Stack, ...], Array, list[slice]]:
    """The terms of a vector like `v` as stacks, their matrix, and each term's rows in that."""
    blocks = [_blocks(term) for term in terms]
    kinds = [_kind(block[:2]) for block in blocks]
    stacks, matrices, places, start = [], [jnp.zeros((0, len(v)), v.dtype)], {}, 0
    for first in sorted(set(map(kinds.index, kinds))):
        alike = [i for i, kind in enumerate(kinds) if kind == kinds[first]]
        counts = [blocks[i][2] for i in alike]

        def join(*leaves: Any, counts: list[int] = counts) -> Any:
            if not eqx.is_array(leaves[0]):
                return leaves[0]
            pairs = zip(leaves, counts, strict=True)
            return jnp.concatenate([jnp.broadcast_to(a, (k, *a.shape)) for a, k in pairs])

        offsets = [terms[i].forward(jnp.zeros_like(v)) for i in alike]
        for i, offset in zip(alike, offsets, strict=True):
            places[i] = slice(start, start := start + size(offset))
            matrices.append(jax.vmap(terms[i].times, 0, 1)(jnp.eye(len(v), dtype=v.dtype)))
        offset = jnp.concatenate(offsets).reshape(sum(counts), -1)
        penalty = jax.tree.map(join, *(blocks[i][0] for i in alike))
        one = jnp.ones((), v.dtype)
        stacks.append(Stack(penalty, blocks[first][1], offset, jnp.ones_like(offset), one))
    return tuple(stacks), jnp.concatenate(matrices), [places[i] for i in range(len(terms))]
