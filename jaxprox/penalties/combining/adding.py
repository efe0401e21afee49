"""`h1 + h2`: finds the pairs of terms that have an exact prox together."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.component import Condition, behaves_as, parameters
from jaxprox.core.inputs import as_variable
from jaxprox.core.trees import (
    flatten,
    is_complex,
    is_traced,
    real_dtype,
    replace,
    unflatten,
    with_precision,
)
from jaxprox.penalties.base import Combinators, Link, Penalty, Split
from jaxprox.penalties.combining.blockwise import Blockwise
from jaxprox.penalties.combining.sparse_ball import SparseBall
from jaxprox.penalties.combining.sums import Added, Chained, is_constraining
from jaxprox.penalties.combining.transformed import Transformed
from jaxprox.penalties.constraints.affine import Affine, HalfSpace, Hyperplane
from jaxprox.penalties.constraints.box_section import BoxSection
from jaxprox.penalties.constraints.sets import Ball, Box, NonNegative, Sphere
from jaxprox.penalties.constraints.simplex import L0OnSimplex, Simplex
from jaxprox.penalties.sparsity.bounded import Bounded
from jaxprox.penalties.sparsity.grouped import GroupL1
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.sparsity.separable import L1, MCP, SCAD, ElasticNet, Zero
from jaxprox.penalties.structured.total_variation import TotalVariation
from jaxprox.penalties.units import powers_of_two

T = TypeVar("T")

_SECTION = BoxSection(1.0, 0.0)


def _is_uniform(penalty: Any) -> bool:
    """Whether it treats all coordinates alike."""
    leaves = (jax.tree.leaves(value) for h in penalty.summands for *_, value in parameters(h))
    return all(len(some) == 1 and np.ndim(some[0]) == 0 for some in leaves)


def _holds_zero(box: Any) -> bool:
    if is_traced(box):
        return False
    lows, highs = jax.tree.leaves(box.lower), jax.tree.leaves(box.upper)
    return all(np.all(a <= 0) for a in lows) and all(np.all(a >= 0) for a in highs)


def _with_box(h: Any, box: Any, swapped: bool = False) -> Penalty | None:
    if not behaves_as(box, Box) or not behaves_as(h, L0, L1, ElasticNet, MCP, SCAD):
        return None
    if behaves_as(h, L0) and h.lower is None and h.upper is None and _holds_zero(box):
        return replace(h, lower=box.lower, upper=box.upper)  # which has the subset search
    return Bounded(h, box, swapped)


def _as_section(h: Any, box: Any, swapped: bool) -> Penalty | None:
    written = ("simplex" if behaves_as(h, Simplex) else "plane", "box")[:: -1 if swapped else 1]
    if behaves_as(box, Box) and behaves_as(h, Hyperplane):
        return BoxSection(h.a, h.b, box.lower, box.upper, _written=written)
    if behaves_as(box, Box) and behaves_as(h, Simplex):
        lower = 0.0 if box.lower is None else jax.tree.map(lambda a: a.clip(0), box.lower)
        return BoxSection(1.0, h.total, lower, box.upper, _written=written)
    return None


def _is_symmetric_l0(h: Any) -> bool:
    """Whether it is an `L0` that sees neither the order of the coordinates nor their signs."""
    is_l0 = behaves_as(h, L0) and _is_uniform(h)
    return is_l0 and h.lower is None and h.upper is None and h.weights is None


def _on_simplex(h: Any, simplex: Any, swapped: bool) -> Penalty | None:
    if not _is_symmetric_l0(h) or not behaves_as(simplex, Simplex):
        return None
    return L0OnSimplex(h.lam, h.l1, h.l2, h.min_nonzero, h.max_nonzero, simplex.total)


def _in_ball(h: Any, ball: Any, swapped: bool) -> Penalty | None:
    if not _is_symmetric_l0(h) or not behaves_as(ball, Sphere, Ball):
        return None
    center = getattr(ball, "center", 0)
    if is_traced(center) or any(map(np.any, jax.tree.leaves(center))):
        return None
    return SparseBall(ball, h) if swapped else SparseBall(h, ball)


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


def _in_turn(one: Penalty, other: Penalty, swapped: bool) -> Penalty | None:
    if swapped:
        return None
    if _goes_before(one, other):
        return Chained(one, other, 0)
    return Chained(one, other, 1) if _goes_before(other, one) else None


def _merge_pairs(terms: list[T], rule: Callable[[Any, Any, bool], Any]) -> list[T]:
    """The terms, with each pair for which `rule` gives one penalty replaced by that."""
    for i, j in itertools.permutations(range(len(terms)), 2):
        if (both := rule(terms[i], terms[j], i > j)) is not None:
            return _merge_pairs(
                [both if k == i else h for k, h in enumerate(terms) if k != j], rule
            )
    return terms


class Group(NamedTuple):
    """Terms of a sum as one `penalty`, and the places at which its summands were written."""

    penalty: Penalty
    places: tuple[int, ...]


def grouped(terms: Sequence[Penalty]) -> list[Group]:
    """The terms, with those that have a prox together as one."""

    def merge(rule: Any, one: Group, other: Group, swapped: bool) -> Group | None:
        both = rule(one.penalty, other.penalty, swapped)
        places = other.places + one.places if swapped else one.places + other.places
        return None if both is None else Group(both, places)

    groups = [Group(h, (place,)) for place, h in enumerate(terms)]
    for rule in (_with_box, _as_section, _in_turn):
        groups = _merge_pairs(groups, functools.partial(merge, rule))
    return groups


def open_set(h: Any) -> list[Penalty]:
    """A set as its equation and its box, which a nonconvex term can then take in."""
    if behaves_as(h, Simplex):
        return [Hyperplane(1.0, h.total), NonNegative()]
    return [Hyperplane(h.a, h.b), Box(h.lower, h.upper)] if behaves_as(h, BoxSection) else [h]


def _claim(h: Penalty) -> int:
    """Low for the term that most needs to be met exactly. An equation never quite is."""
    if not h.convex:
        return 0
    return 3 if isinstance(h, Hyperplane | HalfSpace | Affine) else 1 if is_constraining(h) else 2


def direct_place(parts: Sequence[Penalty]) -> int | None:
    """Which of the parts of a sum is met exactly. The others are linked."""
    claims = {i: _claim(h) for i, h in enumerate(parts) if h.split().direct is not None}
    return min(claims, key=claims.__getitem__, default=None)


def _simplify(terms: list[Penalty]) -> list[Group]:
    """`grouped`, once a term that is not convex has taken in the sets that it can."""
    if len(terms) == 2:
        terms = _merge_pairs(_merge_pairs(terms, _on_simplex), _in_ball)
    if any(not h.convex and _with_box(h, NonNegative()) for h in terms):
        terms = [part for h in terms for part in open_set(h)]
        boxes = [h for h in terms if behaves_as(h, Box)]
        terms = [h for h in terms if not behaves_as(h, Box)] + _merge_pairs(boxes, _intersect_boxes)
    return grouped(terms)


class Sum(Added):
    """A sum with no known prox. A convex one keeps its terms as they were written."""

    def __init__(self, parts: list[Penalty]) -> None:
        self._hold(*parts)

    def split(self) -> Split:
        parts = [group.penalty for group in grouped(self.parts)] if self.convex else self.parts
        splits, chosen = [part.split() for part in parts], direct_place(parts)
        links: list[Link] = []
        for i, (direct, own) in enumerate(splits):
            links += [*own, *([] if direct is None or i == chosen else [Link(direct)])]
        return Split(None if chosen is None else splits[chosen].direct, tuple(links))

    def in_units(self, units: PyTree) -> Penalty:
        """Beside a nonconvex term each term is restated, so that distances are in the new units."""
        if self.convex:
            return super().in_units(units)

        def restate_term(h: Any) -> Penalty:
            if not behaves_as(h, Affine):
                return h.in_units(units)
            return h.with_matrix(with_precision(h.matrix, real_dtype(units)) * flatten(units)[None])

        return replace(self, lam=None, _lead=None, _parts=tuple(map(restate_term, self.parts)))


def as_section_and_term(terms: Sequence[Penalty]) -> tuple[BoxSection, Penalty] | None:
    """The terms as one equation with bounds, and one convex term for each coordinate."""
    opened = [part for h in terms for part in open_set(h)]
    planes = [h for h in opened if behaves_as(h, Hyperplane)]
    boxes: list[Any] = _merge_pairs(
        [h for h in opened if behaves_as(h, Box)], _intersect_boxes
    ) or [Box()]
    rest = [h for h in opened if not behaves_as(h, Box, Hyperplane)] or [Zero()]
    if (len(planes), len(boxes), len(rest)) != (1, 1, 1) or not (h := rest[0]).separable:
        return None
    plane: Any = planes[0]
    if not h.convex or not h.has_prox or is_complex((plane.a, plane.b)):
        return None
    edges = {"lower": boxes[0].lower, "upper": boxes[0].upper}
    return replace(_SECTION, a=plane.a, b=plane.b, **edges), h


def cut(section: BoxSection, term: Penalty, x: PyTree, step: Any) -> tuple[PyTree, Array]:
    """The prox of their sum, and `step` times the multiplier of the equation."""

    def prox(given: tuple[Penalty, Any], v: Array) -> Array:
        return flatten(given[0].prox(unflatten(v, x), given[1]))

    point, t = section.cut(prox, (term, step), flatten(x))
    return unflatten(section._settled(point), x), t


class OnHyperplane(Added):
    """A convex term for each coordinate, bounds, and one linear equation. Its prox is exact."""

    def __init__(self, parts: list[Penalty]) -> None:
        self._hold(*parts)

    def _on(self, x: PyTree) -> tuple[BoxSection, Penalty]:
        section, term = cast(tuple[BoxSection, Penalty], as_section_and_term(self.parts))
        return section.on(x), term

    def __call__(self, x: PyTree) -> Array:
        section, term = self._on(x := as_variable(x))
        return section._value(flatten(x)) + term(x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return cut(*self._on(x := as_variable(x)), x, step)[0]

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        yield from cast(tuple[BoxSection, Penalty], as_section_and_term(self.parts))[0].conditions(
            x
        )

    def nearest_units(self, wanted: PyTree) -> PyTree:
        return powers_of_two(wanted)

    def _scaled_prox(self, v: PyTree, step: ArrayLike, units: PyTree) -> PyTree:
        section, term = self._on(v)
        found, _ = cut(section.in_units(flatten(units)), Transformed(term, units=units), v, step)
        return jax.tree.map(jnp.multiply, found, units)


def as_split(penalty: Any) -> Any:
    """With each `OnHyperplane` as the `Sum` that a checkpoint holds the multipliers of."""

    def is_cut(node: Any) -> bool:
        return isinstance(node, OnHyperplane)

    return jax.tree.map(lambda h: Sum(list(h.parts)) if is_cut(h) else h, penalty, is_leaf=is_cut)


def add_penalties(one: Penalty, other: Penalty) -> Penalty:
    """`one + other`: a single penalty if one has their prox, and otherwise a sum of terms."""
    written = [h for h in (*one.summands, *other.summands) if not behaves_as(h, Zero)] or [one]
    groups = _simplify(written)
    terms = [group.penalty for group in groups]
    if len(terms) == 1:
        is_chain = isinstance(terms[0], Chained)
        return replace(terms[0], _places=groups[0].places) if is_chain else terms[0]
    if not all(h.convex for h in terms):
        return Sum(terms)
    return Sum(written) if as_section_and_term(written) is None else OnHyperplane(written)


Combinators.add, Combinators.blockwise = add_penalties, Blockwise


def _intersect_boxes(one: Any, other: Any, swapped: bool) -> Penalty | None:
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
