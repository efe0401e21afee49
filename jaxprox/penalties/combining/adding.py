"""`h1 + h2`: finds the pairs of terms that have an exact prox together."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxprox.core.component import behaves_as, fields_of, parameters
from jaxprox.core.trees import is_traced, replace
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.sums import Chained, Sum, is_constraining
from jaxprox.penalties.constraints.affine import Affine, HalfSpace, Hyperplane
from jaxprox.penalties.constraints.box_section import BoxSection
from jaxprox.penalties.constraints.polyhedron import Polyhedron
from jaxprox.penalties.constraints.sets import Box, NonNegative
from jaxprox.penalties.constraints.simplex import L0OnSimplex, Simplex
from jaxprox.penalties.sparsity.bounded import Bounded
from jaxprox.penalties.sparsity.grouped import GroupL1
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.sparsity.separable import L1, MCP, SCAD, ElasticNet, Zero
from jaxprox.penalties.structured.total_variation import TotalVariation


def _is_uniform(penalty: Any) -> bool:
    """Whether it treats all coordinates alike."""
    leaves = (jax.tree.leaves(value) for h in penalty.summands for *_, value in parameters(h))
    return all(len(some) == 1 and np.ndim(some[0]) == 0 for some in leaves)


def _holds_zero(box: Any) -> bool:
    if is_traced(box):
        return False
    lows, highs = jax.tree.leaves(box.lower), jax.tree.leaves(box.upper)
    return all(np.all(a <= 0) for a in lows) and all(np.all(a >= 0) for a in highs)


def _with_box(h: Any, box: Any) -> Penalty | None:
    if not behaves_as(box, Box) or not behaves_as(h, L0, L1, ElasticNet, MCP, SCAD):
        return None
    if behaves_as(h, L0) and h.lower is None and h.upper is None and _holds_zero(box):
        return replace(h, lower=box.lower, upper=box.upper)  # which has the subset search
    return Bounded(h, box)


def _as_section(h: Any, box: Any) -> Penalty | None:
    if behaves_as(box, Box) and behaves_as(h, Hyperplane):
        return BoxSection(h.a, h.b, box.lower, box.upper)
    if behaves_as(box, Box) and behaves_as(h, Simplex):
        lower = 0.0 if box.lower is None else jax.tree.map(lambda a: a.clip(0), box.lower)
        return BoxSection(1.0, h.total, lower, box.upper)
    return None


def _on_simplex(h: Any, simplex: Any) -> Penalty | None:
    if not behaves_as(h, L0) or not behaves_as(simplex, Simplex) or not _is_uniform(h):
        return None
    own = fields_of(h)
    if any([own.pop(name) is not None for name in ("lower", "upper", "weights")]):  # noqa: C419
        return None
    return L0OnSimplex(**own, total=simplex.total)


def _goes_before(first: Any, then: Any) -> bool:
    """Whether `then`'s prox keeps every subgradient of `first`, so that it can come after it."""
    if behaves_as(
        first, TotalVariation
    ):  # a map that is the same for all entries keeps their order
        known = behaves_as(then, L1, ElasticNet, Bounded, Box)
        return known and then.convex and _is_uniform(then)
    if behaves_as(then, Box):
        return first.convex and first.separable
    return behaves_as(first, L1, NonNegative) and behaves_as(then, L1, ElasticNet, GroupL1)


def _in_turn(one: Penalty, other: Penalty) -> Penalty | None:
    if _goes_before(one, other):
        return Chained(one, other, 0)
    return Chained(one, other, 1) if _goes_before(other, one) else None


def _merged(terms: list[Penalty], rule: Callable[[Any, Any], Penalty | None]) -> list[Penalty]:
    for i, j in itertools.permutations(range(len(terms)), 2):
        if (rule is not _in_turn or i < j) and (both := rule(terms[i], terms[j])) is not None:
            return _merged([both if k == i else h for k, h in enumerate(terms) if k != j], rule)
    return terms


def _opened(h: Any) -> list[Penalty]:
    """A set as its equation and its box, which a nonconvex term can then take in."""
    if behaves_as(h, Simplex):
        return [Hyperplane(1.0, h.total), NonNegative()]
    return [Hyperplane(h.a, h.b), Box(h.lower, h.upper)] if behaves_as(h, BoxSection) else [h]


def is_linear_set(penalty: Penalty) -> bool:
    kinds = Hyperplane | HalfSpace | Affine | Polyhedron | Box | Simplex | BoxSection
    return isinstance(penalty, kinds)


def _claim(h: Penalty) -> int:
    """Low for the term that most needs to be met exactly. An equation never quite is."""
    if not h.convex:
        return 0
    return 3 if isinstance(h, Hyperplane | HalfSpace | Affine) else 1 if is_constraining(h) else 2


def added(one: Penalty, other: Penalty) -> Penalty:
    terms = [h for h in (*one.summands, *other.summands) if not behaves_as(h, Zero)] or [one]
    if len(terms) == 2:
        terms = _merged(terms, _on_simplex)
    if any(not h.convex and _with_box(h, NonNegative()) for h in terms):
        terms = [part for h in terms for part in _opened(h)]
        boxes = [h for h in terms if behaves_as(h, Box)]
        terms = [h for h in terms if not behaves_as(h, Box)] + _merged(boxes, _intersected)
    for rule in (_with_box, _as_section, _in_turn):
        terms = _merged(terms, rule)
    if len(terms) == 1:
        return terms[0]
    claims = {i: _claim(h) for i, h in enumerate(terms) if h.split().direct is not None}
    return Sum(terms, min(claims, key=claims.__getitem__, default=None))


def _intersected(one: Any, other: Any) -> Penalty | None:
    edges = []
    for name, tighter in (("lower", "min"), ("upper", "max")):
        given = [edge for edge in (getattr(one, name), getattr(other, name)) if edge is not None]
        if len(given) == 2:
            if not jax.tree_util.all_leaves(given):
                return None
            first, second = given[::-1] if is_traced(given[1]) else given
            given = [first.clip(**{tighter: second})]
        edges.append(given[0] if given else None)
    return Box(*edges)
