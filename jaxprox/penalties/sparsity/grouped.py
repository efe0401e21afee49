"""Penalties on groups of coordinates."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, data, parameter
from jaxprox.core.trees import flatten, replace, unflatten
from jaxprox.penalties.base import FlatPenalty, as_mask, free_mask, times_weights
from jaxprox.penalties.constraints.sets import Box, Groupwise
from jaxprox.penalties.groups import Groups, norms, root
from jaxprox.penalties.shrinking import magnitude, shrink
from jaxprox.penalties.sparsity.counting import Budget, count_conditions, optional_minimum
from jaxprox.penalties.sparsity.within import Buckets, as_within
from jaxprox.penalties.units import onto_sphere, powers_of_two, relative


class Grouped(FlatPenalty):
    """A penalty with strength `lam`, times a weight for each group."""

    groups: Groups
    lam: Parameter = parameter(per="group", at_least=0)
    weights: Parameter = parameter(per="group", rank=1, at_least=0)

    zeroing_lam = FlatPenalty._least_lam

    def on(self, x: PyTree, groups: int | None = None) -> Self:
        return replace(super().on(x, self.groups.count), groups=self.groups.on(x))

    @property
    def strengths(self) -> Array:
        return times_weights(self.lam, self.weights)

    def norms(self, v: Array) -> Array:
        return root(self.groups.sum((v * jnp.conj(v)).real))


class GroupNorms(Grouped):
    """The sum of each group's strength times its norm."""

    def _value(self, v: Array) -> Array:
        return jnp.sum(self.strengths * self.norms(v))

    def _prox(self, v: Array, step: Array) -> Array:
        norms, threshold = self.norms(v), step * self.strengths
        factor = shrink(norms, threshold) / jnp.where(norms > 0, norms, 1)
        return v * self.groups.expand(jnp.where((norms == 0) & (threshold == 0), 1, factor))

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        flat = self.on(x)
        free = free_mask(flat)
        return None if free is None else as_mask(flat.groups.expand(free), x)

    nearest_units = staticmethod(powers_of_two)

    def _scaled_prox(self, v: PyTree, step: Any, units: PyTree) -> PyTree:
        """A group shrinks by `t/(t + τu²)`, where `t` is the norm that it is left with."""
        flat, w = self.on(v), flatten(v)
        unit, top = relative(flatten(units), flat.groups)
        base = flat.groups.expand(step * flat.strengths * top) * unit**2
        t = flat.groups.expand(
            onto_sphere(unit * magnitude(w), base, jnp.ones_like(base), flat.groups)
        )
        share = jnp.where(base > 0, t / jnp.where(base > 0, t + base, 1), 1)
        return unflatten(flatten(units) * w * share, v)

    convex = True


class GroupL1(GroupNorms):
    """The group Lasso penalty `λ·Σ w_g‖x_g‖₂`.

    Args:
        lam: `λ`: a number, or one for each group.
        groups: One label for each coordinate, in any order and of any sortable type. For a
            `p × k` variable, `p` labels group its rows. For a pytree, a matching tree.
        weights: One for each group, in the sorted order of the labels. Zero leaves a group
            unpenalised. The default is 1, whatever the group's size.
    """

    def __init__(self, lam: Any = 1.0, groups: Any = None, *, weights: Any = None) -> None:
        self.lam, self.groups, self.weights = lam, Groups.of(groups), weights

    def entry_lams(self, gradient: Array, step: Array) -> Array:
        return norms(gradient, self.groups)


class GroupL0(Grouped):
    """`λ` for each active group, with bounds on their number and a set for each.

    Args:
        lam: `λ`: a number, or one for each group.
        groups: As for `GroupL1`.
        min_groups: At least this many groups are kept. A kept group may itself be zero if its set
            allows that, so the price is `λ·max(active, min_groups)`.
        max_groups: At most this many are active.
        within: The closed set that an active group lies in; zero is always allowed too. A `Box`
            or a `Ball` has its parameters by coordinate of `x` (a radius by group). Any other set,
            or a function that projects, sees one group's vector at a time. A list holds one set
            for each group, and compiles each of them.
        weights: One for each group, in the sorted order of the labels. A group of weight zero is
            unpenalised and is not counted.
        l2: Adds `l2·‖x_g‖²`, times the group's weight. With `within`, that must be a `Box`.
    """

    within: Groupwise | Buckets | None = data(0)
    min_groups: Parameter = parameter(at_least=0, whole=True)
    max_groups: Parameter = parameter(at_least=0, whole=True)
    l2: Parameter = parameter(None, per="coordinate", at_least=0)

    lam_only_chooses: ClassVar[bool] = True

    def __init__(
        self,
        lam: Any = 0.0,
        groups: Any = None,
        min_groups: Any = 0,
        max_groups: Any = None,
        within: Any = None,
        *,
        weights: Any = None,
        l2: Any = None,
    ) -> None:
        self.lam, self.groups, self.weights = lam, Groups.of(groups), weights
        self.min_groups, self.max_groups = optional_minimum(min_groups), max_groups
        self.within, self.l2 = as_within(within, self.groups), l2
        if l2 is not None and not isinstance(within, Box | None):
            raise TypeError("GroupL0: l2 goes with no set but a Box.")

    @property
    def ridge(self) -> Any:
        """After `on`: the curvature that `l2` gives each coordinate."""
        weights = None if self.weights is None else self.groups.expand(self.weights)
        return 0 if self.l2 is None else 2 * times_weights(self.l2, weights)

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        available: Any = self.groups.count
        if x is not None and self.min_groups is not None:
            available = jnp.sum(self.on(x).budget.counted(jnp.zeros(available)))
        yield from count_conditions(self.min_groups, self.max_groups, available, "groups")
        if isinstance(self.within, Groupwise):
            yield from self.within.conditions(x)

    def on(self, x: PyTree, groups: int | None = None) -> Self:
        flat = super().on(x)
        if isinstance(self.within, Groupwise):
            return replace(flat, within=self.within.on(x, self.groups.count))
        return flat

    @property
    def bounds_count(self) -> bool:
        return self.min_groups is not None or self.max_groups is not None

    @property
    def budget(self) -> Budget:
        weights = self.weights
        if self.groups.padded:
            present = self.groups.any(jnp.ones_like(self.groups.labels, bool))
            weights = jnp.where(present, 1 if weights is None else weights, 0)
        return Budget(self.strengths, weights, self.min_groups, self.max_groups)

    def shrinkage(self, v: Array) -> Array:
        """The ℓ2 term of each coordinate."""
        return self.ridge * (v * jnp.conj(v)).real / 2

    def _value(self, v: Array) -> Array:
        active, ridge = self.groups.any(v != 0), jnp.sum(self.shrinkage(v))
        if self.within is None:
            return ridge + self.budget.value(active, True)
        may_be_zero = self.within._contains(jnp.zeros_like(v), self.groups)
        feasible = jnp.all(self.within._contains(v, self.groups) | ~active)
        return jnp.where(feasible, ridge + self.budget.value(active, may_be_zero), jnp.inf)

    def candidate(self, v: Array, step: Any = 0) -> tuple[Array, Array]:
        """The best value of each group in use, and `step` times its lead over zero."""
        stiffness = 1 if self.l2 is None else 1 + step * self.ridge
        z = (
            v / stiffness
            if self.within is None
            else self.within._project(v / stiffness, self.groups)
        )
        return z, self.groups.sum((jnp.conj(z) * (v - 0.5 * stiffness * z)).real)

    def _prox(self, v: Array, step: Array) -> Array:
        z, benefit = self.candidate(v, step)
        return jnp.where(self.groups.expand(self.budget.keep(benefit, step)), z, 0)

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        flat = self.on(x)
        kept = flat.groups.expand(flat.budget.stays(flat.groups.any(flatten(solution) != 0)))
        return unflatten(jnp.where(kept, flat.candidate(flatten(x), step)[0], 0), x)

    @property
    def fixed_at_any_step(self) -> bool:
        return not isinstance(self.within, Buckets)

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        if self.within is not None or self.weights is None:
            return None
        flat = self.on(x)
        return as_mask(flat.groups.expand(flat.weights == 0), x)

    def nearest_units(self, wanted: PyTree) -> PyTree:
        if isinstance(self.within, Box):
            return powers_of_two(wanted)
        return wanted if self.within is None else jax.tree.map(jnp.ones_like, wanted)

    def in_units(self, units: PyTree) -> "GroupL0":
        box = self.within
        if self.l2 is not None:
            self = replace(self, l2=self.on(units).l2 * flatten(units) ** 2)
        return replace(self, within=box.in_units(units)) if isinstance(box, Box) else self

    def entry_lams(self, gradient: Array, step: Array) -> Array:
        step = -self.groups.max(-jnp.broadcast_to(step, gradient.shape))
        steps = self.groups.expand(step)
        return jnp.maximum(self.candidate(-steps * gradient, steps)[1], 0) / step
