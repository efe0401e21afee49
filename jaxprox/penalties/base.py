"""The nonsmooth part `h` of the objective."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.component import Component, Spec, declares, enforce, parameters
from jaxprox.core.inputs import as_variable, canonical
from jaxprox.core.spread import BATCH_HINT, spread
from jaxprox.core.trees import (
    flatten,
    is_complex,
    is_traced,
    matmul,
    real_dtype,
    replace,
    size,
    unflatten,
    with_precision,
)
from jaxprox.penalties.units import one_unit, powers_of_two
from jaxprox.qp.form import Rows
from jaxprox.runtime.programs import program

Pieces = list[tuple[Any, Any]]
"""For each quadratic piece of a separable term, its `(a, b)` in `a|x| + ½bx² + constant`."""


class Polyhedral(Protocol):
    """A penalty that the QP solver takes."""

    def rows(self, x: Array) -> list[Rows]:
        """The penalty on a real vector like `x`."""


class Link(NamedTuple):
    """The term `penalty(forward(x))`. `forward` is affine, and `None` is the identity."""

    penalty: "Penalty"
    forward: Callable[[PyTree], PyTree] | None = None

    def image(self, x: PyTree) -> PyTree:
        return x if self.forward is None else self.forward(x)

    def after(self, inner: Callable[[PyTree], PyTree]) -> "Link":
        return Link(self.penalty, lambda x: self.image(inner(x)))


class Split(NamedTuple):
    """A penalty as terms that each have a prox. A solution is an output of the `direct` one's."""

    direct: "Penalty | None"
    links: tuple[Link, ...] = ()


class Combinators:
    """What builds `h + g`, `h.of(K)`, `h.around(c)` and `h.blockwise()`.

    Those need every kind of penalty, so `combining/` fills them in, and this file imports none.
    """

    add: ClassVar[Callable[..., "Penalty"]]
    compose: ClassVar[Callable[..., "Penalty"]]
    transform: ClassVar[Callable[..., "Penalty"]]
    blockwise: ClassVar[Callable[..., "Penalty"]]


class Penalty(Component):
    """Base class of penalties and sets. A subclass defines `__call__` and `prox`."""

    # Whether `lam` only decides the support, so that a solution has no derivative in it.
    lam_only_chooses: ClassVar[bool] = False
    _definition: ClassVar[str] = (
        "__call__ prox on _value _prox _project _contains terms strengths shrinkage candidate"
    )

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Array:
        """The value `h(x)`: a real scalar, and infinity where `x` is not allowed."""

    @abc.abstractmethod
    def prox(self, x: PyTree, step: ArrayLike) -> PyTree:
        """A minimiser `z` of `h(z) + ‖z − x‖²/(2·step)`."""

    @property
    def convex(self) -> bool:
        """Whether `h` is known to be convex."""
        return False

    @property
    def separable(self) -> bool:
        """Whether `h` is a sum over coordinates. Then `step` may differ by coordinate."""
        return False

    @property
    def is_set(self) -> bool:
        """Whether `h` is 0 wherever it is finite."""
        return False

    @property
    def constrains(self) -> bool:
        """Whether `h` is a sum with a set among its terms."""
        return False

    def __add__(self, other: Any) -> "Penalty":
        """The sum, with an exact prox if one is known. If not, it goes to a splitting solver."""
        return Combinators.add(self, other) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, other: Any) -> "Penalty":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def of(self, K: Any, b: Any = None) -> "Penalty":
        """`x ↦ h(Kx − b)`, for a dense or sparse matrix `K`, or a linear function."""
        return Combinators.compose(self, K, b)

    def around(self, center: Any) -> "Penalty":
        """`x ↦ h(x − center)`. It keeps `h`'s prox, so what `h` makes zero is exactly `center`."""
        return Combinators.transform(self, center)

    def blockwise(self, size: int | None = None, axis: int = -1) -> "Penalty":
        """The sum of `h` over blocks of `size` consecutive entries along `axis`, in each leaf.

        With no size a block is the whole axis. So `L0(max_nonzero=2).blockwise(4)` is 2:4 sparsity,
        and `Ball(1.0).blockwise(axis=0)` bounds each column. An array among the parameters of `h`
        describes one block, and all the blocks share it.
        """
        return Combinators.blockwise(self, size, axis)

    @property
    def is_polyhedral(self) -> bool:
        """Whether it is convex and piecewise linear, and has `rows` that say so."""
        return declares(self, "rows")

    def multiplier(self, x: Array, ys: list[Array]) -> Array:
        """Its entry in `Solution.duals`, from the multipliers of its `rows`: a subgradient."""
        blocks = zip(cast(Polyhedral, self).rows(x), ys, strict=True)
        pulls = (y if rows.matrix is None else matmul(y, rows.matrix) for rows, y in blocks)
        return sum(pulls, jnp.zeros_like(x))

    def as_multiplier(self, x: Array, subgradient: Array, step: Array) -> Array:
        """`multiplier`, from a subgradient at `x`. `step` times that is about as large as `x`."""
        return subgradient

    @property
    def summands(self) -> tuple["Penalty", ...]:
        return (self,)

    def split(self) -> Split:
        return Split(self)

    @property
    def has_prox(self) -> bool:
        """Whether `prox` is known. If not, only a splitting solver takes the penalty."""
        return not self.split().links

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        """The branch of the prox that `solution` lies on, for derivatives and Newton steps."""
        return self.prox(x, step)

    @property
    def fixed_at_any_step(self) -> bool:
        """Whether `local_prox` holds a stationary point in place, however long the step."""
        return self.convex

    def free_coordinates(self, x: PyTree) -> PyTree | None:
        """A mask like `x` of the coordinates that `h` does not depend on, if there may be any."""
        return None

    def nearest_units(self, wanted: PyTree) -> PyTree:
        """The units nearest `wanted`, a tree like `x`, that `in_units` can take."""
        return powers_of_two(wanted) if self.separable else one_unit(wanted)

    def in_units(self, units: PyTree) -> "Penalty":
        """`v ↦ h(units·v)`."""
        return Combinators.transform(self, units=units)

    def _scaled_prox(self, v: PyTree, step: ArrayLike, units: PyTree) -> PyTree:
        """The `x` that minimises `h(x) + ‖x/units − v‖²/(2·step)`."""
        return self.prox(otu.tree_mul(units, v), steps_in_units(self, step, units))


def check_prox_arguments(penalty: Penalty, x: PyTree, step: Any) -> None:
    """In an eager call, raise if the penalty does not fit `x` or the step is negative."""
    if not is_traced(x):
        enforce(penalty, x)
        steps = [] if is_traced(step) else jax.device_get(jax.tree.leaves(step))
        if not all(np.min(one) >= 0 for one in steps):
            raise ValueError(f"step must be non-negative, but is {step}.")


def steps_in_units(penalty: Penalty, step: Any, units: PyTree) -> PyTree:
    """The steps `step·units²` of the prox in `x`. Unless it is separable, all units are equal."""
    units = units if penalty.separable else flatten(units)[0]
    return jax.tree.map(lambda unit: step * unit * unit, units)


_NO_SHORTCUTS = {
    "local_prox": Penalty.local_prox,
    "fixed_at_any_step": Penalty.fixed_at_any_step,
    "free_coordinates": Penalty.free_coordinates,
    "nearest_units": lambda self, wanted: otu.tree_ones_like(wanted),
    "in_units": lambda self, units: self,
}


class FlatPenalty(Penalty):
    """A penalty written for one flat vector. This class adapts pytrees and parameters to it."""

    _real_only: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass with its own value or prox keeps none of the shortcuts around them.

        That is the rule of `behaves_as`, for the methods that no caller asks about first.
        """
        super().__init_subclass__(**options)
        if {"__call__", "prox"} & vars(cls).keys():
            for name, plain in _NO_SHORTCUTS.items():
                setattr(cls, name, vars(cls).get(name, plain))

    @abc.abstractmethod
    def _value(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def _prox(self, v: Array, step: Array) -> Array: ...

    def __call__(self, x: PyTree) -> Array:
        return _value(canonical(self), as_variable(x))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        check_prox_arguments(self, x := as_variable(x), step)
        return _prox(canonical(self), x, as_variable(step, "step"))

    def on(self, x: PyTree, groups: int | None = None) -> Self:
        """A copy whose parameters are scalars or flat vectors, in the precision of `x`.

        `groups` is the number of groups that it applies to, if it is applied group by group.
        """
        owner = type(self).__name__
        if self._real_only and is_complex(x):
            raise TypeError(f"{owner} orders its coordinates, so x must be real, not complex.")
        fields = {
            name: self._line_up(value, spec, x, groups, f"{owner}: {name}")
            for name, spec, value in parameters(self)
        }
        return replace(self, **fields)

    def _line_up(self, value: Any, spec: Spec, x: PyTree, groups: int | None, name: str) -> Any:
        if spec.per == "coordinate":
            value = spread(value, x, name)
        elif spec.per is not None:
            value, by_group = jnp.asarray(value), spec.per == "group" and groups is not None
            if value.ndim and not (by_group and value.shape == (groups,)):
                each = f" or one for each of the {groups} groups" if by_group else ""
                raise ValueError(
                    f"{name} must be one number{each}, but has shape {value.shape}.{BATCH_HINT}"
                )
        if is_complex(value) and not is_complex(x):
            raise TypeError(f"{name} is complex, so x must be complex too.")
        return jnp.asarray(value, int) if spec.whole else with_precision(value, real_dtype(x))

    def _least_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        flat: Any = replace(self, lam=1.0).on(gradient)
        lams = flat.entry_lams(flatten(gradient), flatten(steps))
        weights = 1 if flat.weights is None else jnp.where(flat.weights > 0, flat.weights, jnp.inf)
        return jnp.max(lams / weights)

    def at(self, index: Array) -> Self:
        """After `on`: the penalty on the coordinates `index` alone."""
        fields = {
            name: value[index]
            for name, spec, value in parameters(self)
            if spec.per == "coordinate" and value.ndim
        }
        return replace(self, **fields)


@program
def _value(penalty: FlatPenalty, x: PyTree) -> Array:
    return penalty.on(x)._value(flatten(x))


@program
def _prox(penalty: FlatPenalty, x: PyTree, step: PyTree) -> PyTree:
    step = with_precision(spread(step, x, "step"), real_dtype(x))
    if step.ndim and not penalty.separable:
        raise ValueError(f"step must be one number, as {type(penalty).__name__} is not separable.")
    return unflatten(penalty.on(x)._prox(flatten(x), step), x)


def times_weights(parameter: Any, weights: Array | None) -> Array:
    return parameter if weights is None else parameter * weights


def free_mask(flat: Any) -> Array | None:
    """Where a `lam` for each coordinate or group, or a weight, is zero. One `lam` is never that."""
    if flat.weights is None and not flat.lam.ndim:
        return None
    return times_weights(flat.lam if flat.lam.ndim else 1, flat.weights) == 0


def as_mask(mask: Any, x: PyTree) -> PyTree | None:
    """A flat mask, or one value for all coordinates, in the shape of `x`."""
    if mask is None:
        return None
    return unflatten(jnp.broadcast_to(mask, (size(x),)), jax.tree.map(lambda a: a != 0, x))
