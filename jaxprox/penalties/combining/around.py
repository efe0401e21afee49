"""A penalty on the distance from a point."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.component import Condition, Parameter, all_conditions, parameter
from jaxprox.core.inputs import as_variable
from jaxprox.core.spread import spread
from jaxprox.core.trees import epsilon, flatten, real_dtype, size, unflatten, with_precision
from jaxprox.penalties.base import Penalty, Split
from jaxprox.penalties.combining.sums import Combined, is_constraining, rows_of
from jaxprox.qp.form import Rows


class Around(Combined):
    """`x ↦ h(x − center)`. `center` is a number, an array shaped like `x`, or a tree like `x`."""

    center: Parameter = parameter(per="coordinate", rank="x or scalar", may_be_complex=True)

    def __init__(self, penalty: Penalty, center: Any) -> None:
        self._hold(penalty)
        self.center = center

    def __repr__(self) -> str:
        h = self.parts[0]
        shown = repr(h) if len(h.summands) == 1 else f"({h!r})"
        return f"{shown}.around(center={jax.tree.map(jnp.shape, self.center)})"

    def _center(self, x: PyTree) -> PyTree:
        center = with_precision(spread(self.center, x, "center"), real_dtype(x))
        return unflatten(jnp.broadcast_to(center, size(x)), x)

    def _offset(self, x: PyTree) -> PyTree:
        return otu.tree_sub(x, self._center(x))

    def __call__(self, x: PyTree) -> Array:
        x, h = as_variable(x), self.parts[0]
        offset = self._offset(x)
        if not is_constraining(h) or not h.has_prox:
            return h(offset)
        inside = h.prox(offset, epsilon(x) ** 2)  # adding the centre has rounded a point of the set
        sizes = jnp.abs(flatten(x)) + jnp.abs(flatten(self._center(x)))
        near = jnp.linalg.norm(flatten(inside) - flatten(offset)) <= 4 * epsilon(x) * jnp.sum(sizes)
        return jnp.where(near, h(inside), h(offset))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        x = as_variable(x)
        return otu.tree_add(self._center(x), self.parts[0].prox(self._offset(x), step))

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        moved = self.parts[0].local_prox(self._offset(x), step, self._offset(solution))
        return otu.tree_add(self._center(x), moved)

    def split(self) -> Split:
        direct, links = self.parts[0].split()
        if not links:
            return Split(self)
        links = tuple(link.after(self._offset) for link in links)
        return Split(direct and direct.around(self.center), links)

    def rows(self, x: Array) -> list[Rows]:
        return [
            rows.shifted(self._center(x)) for some in rows_of(self.parts[0], x) for rows in some
        ]

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        if x is not None:
            yield from all_conditions(self.parts, x)

    nearest_units = Penalty.nearest_units

    @property
    def separable(self) -> bool:
        return self.parts[0].separable

    @property
    def fixed_at_any_step(self) -> bool:
        return self.parts[0].fixed_at_any_step
