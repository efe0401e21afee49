"""A penalty that is moved, scaled or tilted."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.component import Condition, Parameter, all_conditions, parameter
from jaxprox.core.inputs import as_variable
from jaxprox.core.spread import spread
from jaxprox.core.tolerances import vanishing
from jaxprox.core.trees import epsilon, flatten, real_dtype, size, unflatten, with_precision
from jaxprox.penalties.base import Combinators, Penalty, Split, steps_in_units
from jaxprox.penalties.combining.sums import Combined, bracketed, is_constraining, rows_of
from jaxprox.penalties.sparsity.separable import Zero
from jaxprox.qp.form import Rows
from jaxprox.runtime.reductions import inner


class Transformed(Combined):
    """`v ↦ h(units·(v − center)) + ⟨tilt, v⟩`. Any of the three may be absent.

    `h.around(center)` gives a centre: a number, an array shaped like `x`, or a tree like `x`. A
    change of variables gives units, and a smoothed gradient gives a tilt, which held here leaves
    the loss and its matrix as they were.
    """

    center: Parameter = parameter(None, per="coordinate", rank="x or scalar", may_be_complex=True)
    units: PyTree = None
    tilt: PyTree = None

    def __init__(
        self, penalty: Penalty, center: Any = None, units: PyTree = None, tilt: PyTree = None
    ) -> None:
        if center is None:  # no path varies it, so a user's penalty can keep its own `lam`
            self._lead, self.lam, self._parts = None, None, (penalty,)
        else:
            self._hold(penalty)
        self.center, self.units, self.tilt = center, units, tilt

    def __repr__(self) -> str:
        return f"{bracketed(self.inner)}.around(center={jax.tree.map(jnp.shape, self.center)})"

    @property
    def inner(self) -> Any:
        return self.parts[0]

    def _center(self, v: PyTree) -> PyTree:
        center = with_precision(spread(self.center, v, "center"), real_dtype(v))
        return unflatten(jnp.broadcast_to(center, size(v)), v)

    def _offset(self, v: PyTree) -> PyTree:
        return v if self.center is None else otu.tree_sub(v, self._center(v))

    def _inward(self, v: PyTree) -> PyTree:
        """The argument of `h`."""
        return self._offset(v) if self.units is None else otu.tree_mul(self.units, self._offset(v))

    def _outward(self, x: PyTree) -> PyTree:
        v = x if self.units is None else otu.tree_div(x, self.units)
        return v if self.center is None else otu.tree_add(self._center(v), v)

    def _downhill(self, v: PyTree, step: PyTree) -> PyTree:
        """`v − step·tilt`, at which the prox without the tilt is the prox with it."""
        if self.tilt is None:
            return v
        return jax.tree.map(lambda a, s, t: a - s * t, v, jax.tree.broadcast(step, v), self.tilt)

    def __call__(self, v: PyTree) -> Array:
        v, h = as_variable(v), self.inner
        x = self._inward(v)
        value = h(x)
        if self.center is not None and is_constraining(h) and h.has_prox:
            inside = h.prox(x, vanishing(v))  # adding the centre has rounded a point of the set
            sizes = jnp.abs(flatten(v)) + jnp.abs(flatten(self._center(v)))
            near = jnp.linalg.norm(flatten(inside) - flatten(x)) <= 4 * epsilon(v) * jnp.sum(sizes)
            value = jnp.where(near, h(inside), value)
        return value if self.tilt is None else value + inner(self.tilt, v)

    def prox(self, v: PyTree, step: ArrayLike = 1.0) -> PyTree:
        offset = self._offset(self._downhill(as_variable(v), step))
        if self.units is None:
            return self._outward(self.inner.prox(offset, step))
        return self._outward(self.inner._scaled_prox(offset, step, self.units))

    def local_prox(self, v: PyTree, step: Array, solution: PyTree) -> PyTree:
        if self.convex:
            return self.prox(v, step)
        steps = step if self.units is None else steps_in_units(self.inner, step, self.units)
        x = self._inward(self._downhill(v, step))
        return self._outward(self.inner.local_prox(x, steps, self._inward(solution)))

    def split(self) -> Split:
        direct, links = self.inner.split()
        if not links:
            return Split(self)
        if direct is not None:
            direct = direct if self.units is None else direct.in_units(self.units)
            direct = direct if self.center is None else direct.around(self.center)
        direct = direct if self.tilt is None else Transformed(direct or Zero(), tilt=self.tilt)
        return Split(direct, tuple(link.after(self._inward) for link in links))

    def rows(self, x: Array) -> list[Rows]:
        return [rows.shifted(self._center(x)) for some in rows_of(self.inner, x) for rows in some]

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        if x is not None and self.center is not None:
            yield from all_conditions(self.parts, x)

    nearest_units = Penalty.nearest_units

    @property
    def is_polyhedral(self) -> bool:
        return self.units is None and self.tilt is None and super().is_polyhedral

    @property
    def is_set(self) -> bool:
        return self.tilt is None and super().is_set

    @property
    def separable(self) -> bool:
        return self.inner.separable

    @property
    def fixed_at_any_step(self) -> bool:
        return self.inner.fixed_at_any_step


Combinators.transform = Transformed


def unwrap_penalty(penalty: Any, part: str) -> tuple[Any, PyTree | None]:
    """A penalty without its `"units"` or its `"tilt"`, and those, or `None` if it has none."""
    found = getattr(penalty, part) if isinstance(penalty, Transformed) else None
    return (penalty if found is None else penalty.inner), found
