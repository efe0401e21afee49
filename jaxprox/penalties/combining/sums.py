"""Sums of penalties, and penalties of `Kx`."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.closure import hoist_closures
from jaxprox.core.component import Condition, Parameter, all_conditions, data, parameter, static
from jaxprox.core.inputs import as_data, as_variable, is_sparse
from jaxprox.core.tolerances import half_digits, third_of_digits, vanishing
from jaxprox.core.trees import (
    Linear,
    arbitrary,
    from_reals,
    is_complex,
    matmul,
    real_dtype,
    replace,
    size,
    to_reals,
    with_precision,
)
from jaxprox.losses.matrices import as_linear_map, as_operator
from jaxprox.losses.operators import MatrixFree, Operator
from jaxprox.penalties.base import Combinators, Link, Penalty, Split
from jaxprox.qp.form import Rows
from jaxprox.runtime.reductions import max_abs


def is_constraining(penalty: Penalty) -> bool:
    return penalty.is_set or penalty.constrains


def row_sizes(times: Linear, v: Array, probes: int = 8) -> Array:
    """About `‖Kᵢ·diag(v)‖` for each row of a linear map, from a few fixed Gaussian probes."""
    signs = np.random.default_rng(0).normal(size=(probes, len(v))).astype(v.dtype)
    return jnp.max(jnp.abs(jax.vmap(times)(signs * v[None])), axis=0) / 2


def _linked_value(link: Link, x: PyTree) -> Array:
    """A solver meets a linked constraint only in the limit, so a point this near counts."""
    penalty, image = link.penalty, link.image(x)
    if not is_constraining(penalty):
        return penalty(image)
    inside, v = penalty.prox(image, vanishing(x)), to_reals(x)
    times = jax.linearize(lambda v: to_reals(link.image(from_reals(v, x))), v)[1]
    size = jnp.abs(to_reals(image)) + row_sizes(times, jnp.full_like(v, max_abs(v)))
    near = jnp.all(jnp.abs(to_reals(otu.tree_sub(inside, image))) <= third_of_digits(x) / 3 * size)
    return jnp.where(near, penalty(inside), jnp.inf)


def bracketed(penalty: Penalty) -> str:
    """Its `repr`, ready for a method call to follow."""
    return repr(penalty) if len(penalty.summands) == 1 else f"({penalty!r})"


def _take_lead(parts: Sequence[Any]) -> tuple[int | None, Any, tuple[Any, ...]]:
    """The first part that has a `lam`, that `lam`, and the parts without it."""
    lead = next((i for i, h in enumerate(parts) if getattr(h, "lam", None) is not None), None)
    rest = tuple(replace(h, lam=None) if i == lead else h for i, h in enumerate(parts))
    return lead, None if lead is None else parts[lead].lam, rest


def rows_of(penalty: Any, x: Array) -> list[list[Rows]]:
    """The rows of each term of a polyhedral penalty."""
    return [term.rows(x) for term in penalty.summands]


class Combined(Penalty):
    """A penalty made of others. Its `lam` is that of the first which has one, for paths to vary."""

    _parts: tuple[Any, ...]
    lam: Parameter = parameter(per=None, at_least=0)
    _lead: int | None = static()

    def _hold(self, *parts: Any) -> None:
        self._lead, self.lam, self._parts = _take_lead(parts)

    @property
    def parts(self) -> tuple[Any, ...]:
        if self._lead is None and self.lam is not None:
            raise TypeError("No term of this penalty has a parameter lam.")
        lead, lam = self._lead, self.lam
        return tuple(replace(h, lam=lam) if i == lead else h for i, h in enumerate(self._parts))

    @property
    def lam_only_chooses(self) -> bool:  # type: ignore[override]
        return self._lead is not None and self._parts[self._lead].lam_only_chooses

    def with_part(self, place: int, part: Penalty) -> Self:
        lead, lam, parts = _take_lead([part if i == place else h for i, h in enumerate(self.parts)])
        return replace(self, _lead=lead, lam=lam, _parts=parts)

    @property
    def is_polyhedral(self) -> bool:
        return all(h.is_polyhedral for part in self.parts for h in part.summands)

    def __call__(self, x: PyTree) -> Array:
        x, (direct, links) = as_variable(x), self.split()
        values = [_linked_value(link, x) for link in links]
        return sum(values, 0 if direct is None else direct(x)).astype(real_dtype(x))  # type: ignore

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        raise TypeError(
            f"No exact prox is known for {self!r}. `minimize` and its relatives take it, with the "
            "default solver or a splitting one."
        )

    def nearest_units(self, wanted: PyTree) -> PyTree:
        direct = self.split().direct
        return wanted if direct is None else direct.nearest_units(wanted)

    @property
    def convex(self) -> bool:
        return all(part.convex for part in self._parts)

    @property
    def is_set(self) -> bool:
        return all(part.is_set for part in self._parts)

    @property
    def constrains(self) -> bool:
        return any(map(is_constraining, self._parts))


class Added(Combined):
    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    @property
    def summands(self) -> tuple[Penalty, ...]:
        return tuple(one for part in self.parts for one in part.summands)

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        if x is not None:
            yield from all_conditions(self.parts, x)


class Chained(Added):
    """A sum of two convex terms whose prox is that of one, and then that of the other."""

    _first: int = static()
    _places: tuple[int, ...] = static(default=())  # at which the summands of the two were written

    def __init__(self, one: Penalty, other: Penalty, first: int) -> None:
        self._hold(one, other)
        self._first, self._places = first, ()

    @property
    def summands(self) -> tuple[Penalty, ...]:
        terms = super().summands
        return tuple(terms[i] for i in np.argsort(self._places)) or terms

    def __call__(self, x: PyTree) -> Array:
        return self.parts[0](x) + self.parts[1](x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self.parts[1 - self._first].prox(self.parts[self._first].prox(x, step), step)

    nearest_units = Penalty.nearest_units

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        """That of the leading term alone, which is enough for the sum."""
        lead = self.parts[self._lead or 0]
        return lead.zeroing_lam(gradient, steps)

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        masks = [part.free_coordinates(x) for part in self.parts]
        if masks[self._lead or 0] is None:
            return None
        # With any mask, a path fits what its leading term leaves free.
        masks = [
            jax.tree.map(lambda a: jnp.zeros(a.shape, bool), x) if m is None else m for m in masks
        ]
        return jax.tree.map(jnp.logical_and, *masks)

    @property
    def separable(self) -> bool:
        return all(part.separable for part in self._parts)


class Composed(Combined):
    """`x ↦ h(Kx − b)`."""

    K: Any = data(2)
    b: Any = data(1)

    def __init__(self, penalty: Penalty, K: Any, b: Any = None) -> None:
        self._hold(penalty)
        self.K, b = as_linear_map(K, "K"), None if b is None else as_data(b, "b")
        rows = None if isinstance(self.K, Operator) else self.K.shape[-2]
        if b is not None and b.ndim and rows not in (None, *b.shape[:2]):
            raise ValueError(f"b has shape {b.shape}, but K has {rows} rows.")
        self.b = b[:, 0] if b is not None and b.shape == (rows, 1) else b

    def __repr__(self) -> str:
        shown, K = bracketed(self.parts[0]), getattr(self.K, "shape", "function")
        return f"{shown}.of(K={K}{'' if self.b is None else f', b={self.b.shape}'})"

    def image(self, x: PyTree) -> PyTree:
        K, b = with_precision((self.K, self.b), real_dtype(x))
        if not isinstance(K, Operator) and (K.ndim != 2 or jnp.shape(x)[:1] != K.shape[1:]):
            raise ValueError(f"K has shape {K.shape}, but x has shape {jnp.shape(x)}.")
        image = with_precision(as_operator(K)(x), real_dtype(x))
        if b is not None and b.ndim and b.shape != image.shape:
            raise ValueError(f"b has shape {b.shape}, but Kx has shape {image.shape}.")
        return image if b is None else image - b

    @property
    def is_polyhedral(self) -> bool:
        stored = not isinstance(self.K, Operator)  # a function's image may have any shape
        return stored and not is_complex(self.K) and super().is_polyhedral

    def _inner_rows(self, x: Array) -> list[Rows]:
        like = jnp.zeros(size(jax.eval_shape(self.image, x)), x.dtype)
        return [rows for some in rows_of(self.parts[0], like) for rows in some]

    def rows(self, x: Array) -> list[Rows]:
        blocks, K = self._inner_rows(x), self.K.todense() if is_sparse(self.K) else self.K
        K = K.astype(x.dtype)
        if self.b is not None:
            b = jnp.broadcast_to(self.b.ravel().astype(x.dtype), len(K))
            blocks = [rows.shifted(b) for rows in blocks]
        return [rows.after(K) for rows in blocks]

    def multiplier(self, x: Array, ys: list[Array]) -> Array:
        blocks = zip(self._inner_rows(x), ys, strict=True)
        return jnp.asarray(sum(y if r.matrix is None else matmul(y, r.matrix) for r, y in blocks))

    def split(self) -> Split:
        direct, links = self.parts[0].split()
        every = links if direct is None else (Link(direct), *links)
        return Split(None, tuple(link.after(self.image) for link in every))

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        if x is None:
            return
        yield from all_conditions(self.parts, otu.tree_zeros_like(jax.eval_shape(self.image, x)))
        if isinstance(self.K, MatrixFree):
            v = arbitrary(to_reals(x))
            one, none, back = (to_reals(self.image(from_reals(t * v, x))) for t in (1, 0, -2))
            error = max_abs(2 * one + back - 3 * none)
            yield error <= half_digits(x) * max_abs((one, none)), "K must be a linear function"

    def hoisted(self, x: PyTree) -> "Composed":
        image = otu.tree_zeros_like(jax.eval_shape(self.image, x))
        return replace(self, K=hoist_closures(self.K, x), _parts=hoist_closures(self._parts, image))


Combinators.compose = Composed
