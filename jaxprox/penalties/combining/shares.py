"""Divides a subgradient among the terms of a convex sum that has an exact prox."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import behaves_as
from jaxprox.core.trees import from_reals, to_reals
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.adding import as_section_and_term, cut, open_set
from jaxprox.penalties.constraints.affine import Hyperplane
from jaxprox.penalties.constraints.sets import Box
from jaxprox.penalties.sparsity.separable import L1
from jaxprox.penalties.structured.total_variation import TotalVariation

# Each of these can tell its own share once those before it have had theirs.
_ORDER = Hyperplane, TotalVariation, Box, L1, Penalty


def _turn(h: Penalty) -> int:
    return next(i for i, kind in enumerate(_ORDER) if kind is Penalty or behaves_as(h, kind))


def _share(h: Penalty, later: Sequence[Penalty], x: PyTree, total: Array, step: Array) -> Array:
    """The part that is `h`'s of `total`, a subgradient at `x` of `h` and the `later` terms.

    The prox of their sum takes `x + step·total` to `x`. An equation's share is its multiplier in
    that prox. A box takes what the other terms' slope leaves, where it blocks the way. Any other
    term comes first in the prox, and its share is how far it moves the point.
    """
    v = to_reals(x)
    aim = from_reals(v + step * total, x)
    if behaves_as(h, Hyperplane) and (found := as_section_and_term([h, *later])):
        section = found[0].on(x)
        return cut(section, found[1], aim, step)[1] / step * section.a
    if behaves_as(h, Box):
        each = [jax.grad(term)(x) for term in later if term.separable and not term.is_set]
        left = total - sum(map(to_reals, each))
        onward = from_reals(v + jnp.sign(left) * (1 + abs(v)), x)
        return jnp.where((to_reals(h.prox(onward, step)) == v) & jnp.isfinite(left), left, 0)
    return (to_reals(aim) - to_reals(h.prox(aim, step))) / step


def shares(terms: Sequence[Penalty], x: PyTree, total: PyTree, step: Array) -> list[PyTree]:
    """A subgradient at `x` of each term. They add up to `total`, which is one of their sum."""
    if len(terms) == 1:
        return [total]
    pieces = [(place, piece) for place, h in enumerate(terms) for piece in open_set(h)]
    places, ordered = zip(*sorted(pieces, key=lambda pair: _turn(pair[1])), strict=True)
    left = to_reals(total)
    found = [jnp.zeros_like(left) for _ in terms]
    for i, place in enumerate(places):
        own = _share(ordered[i], later, x, left, step) if (later := ordered[i + 1 :]) else left
        found[place], left = found[place] + own, left - own
    return [from_reals(own, x) for own in found]
