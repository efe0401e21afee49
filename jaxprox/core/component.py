"""What losses, penalties and solvers share: declared parameters, and conditions on them.

A condition is stated once and used twice. On concrete values it raises. Under a JAX
transformation nothing can raise, so the engine turns it into `Status.invalid_input`.
"""

import dataclasses
import numbers
import operator
from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.hosts import is_on_other_hosts, replicate_array
from jaxprox.core.inputs import as_numeric, is_number_list
from jaxprox.core.trees import is_complex, is_traced, replace
from jaxprox.core.warnings import warn_caller

Parameter = Any
"""A number, an array or a pytree of them."""

Condition = tuple[Any, str]
"""A boolean array that must be true throughout, and what to say if it is not."""

Rank = int | Literal["x", "x or scalar", "response", "never batched"]


@dataclasses.dataclass(frozen=True)
class Spec:
    """How a field is checked, spread over `x` and batched."""

    per: Literal["coordinate", "group", "problem"] | None = "problem"
    """What one entry applies to. `None` leaves the shape to the class."""
    rank: Rank = 0
    """Its number of axes in one problem, as `minimize_batch` assumes it."""
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    whole: bool = False
    may_be_infinite: bool = False
    may_be_complex: bool = False

    def conditions(self, name: str, leaf: Any) -> Iterator[Condition]:
        got = f", but is {leaf}" if isinstance(leaf, np.ndarray) and leaf.ndim == 0 else ""
        if self.may_be_infinite:
            yield leaf == leaf, f"{name} must not be NaN"
        else:
            yield abs(leaf) < np.inf, f"{name} must be finite (no NaN or infinity){got}"
        for bound, holds, words in (
            (self.above, operator.gt, "greater than"),
            (self.at_least, operator.ge, "at least"),
            (self.below, operator.lt, "less than"),
            (self.at_most, operator.le, "at most"),
        ):
            if bound is not None:
                sign = "non-negative" if (words, bound) == ("at least", 0) else f"{words} {bound}"
                yield holds(leaf, bound), f"{name} must be {sign}{got}"
        if self.whole:
            yield leaf == leaf // 1, f"{name} must be a whole number{got}"


def _as_parameter(value: Any) -> Any:
    """Make every number a leaf of one type, so that a new value compiles nothing."""

    def convert(leaf: Any) -> Any:
        try:
            array = as_numeric(leaf, "")
        except TypeError:
            return leaf  # `__check_init__` knows the field's name, and reports it
        dtype = complex if is_complex(array) else float
        # NumPy keeps a constant concrete under `jit`, so it can still be checked.
        return jnp.asarray(array, dtype) if is_traced(array) else np.array(array, dtype)

    return jax.tree.map(convert, value, is_leaf=is_number_list)


def parameter(default: Any = dataclasses.MISSING, *, kw_only: bool = False, **spec: Any) -> Any:
    """Declare a numeric field. The keywords are those of `Spec`."""
    return eqx.field(
        default=default, kw_only=kw_only, converter=_as_parameter, metadata={"spec": Spec(**spec)}
    )


def data(rank: Rank) -> Any:
    """Declare a field that the class converts and checks itself."""
    return eqx.field(metadata={"rank": rank})


def require_count(value: Any, name: str, most: int = 2**30) -> int:
    """A positive integer that sets a shape or the length of a loop. Counters have 32 bits."""
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, but is {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, but the limit is {most:,}.")
    return int(value)


def warn_if_unused(owner: Any, unused: bool, name: str, why: str) -> None:
    if unused:
        warn_caller(f"{type(owner).__name__} does not use {name} {why}.")


def static(**default: Any) -> Any:
    """Declare a field that is compiled in."""
    return eqx.field(static=True, **default)


class Stored(eqx.Module):
    """The base of all our modules, which users may pickle or copy.

    One that was pickled before a field existed gets that field's default.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        """Rebuild it by `object.__new__`, for the reason that `trees.replace` gives."""
        return object.__new__, (type(self),), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for field in dataclasses.fields(self):
            if field.name not in state and field.default is not dataclasses.MISSING:
                convert = _as_parameter if "spec" in field.metadata else lambda value: value
                state = state | {field.name: convert(field.default)}
        vars(self).update(state)


class Component(Stored):
    """A loss, a penalty, a solver, or a part of one."""

    _definition: ClassVar[str] = ""  # the methods that say which function it is

    def __check_init__(self) -> None:
        for name, spec, value in parameters(self):
            label = f"{type(self).__name__}: {name}"
            for leaf in jax.tree.leaves(value, is_leaf=is_number_list):
                if is_complex(as_numeric(leaf, label)) and not spec.may_be_complex:
                    raise TypeError(f"{label} must be real.")
        if any(parameters(self)) or type(self).conditions is not Component.conditions:
            enforce(self)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = vars(cls).get("__repr__", cls.__repr__)  # type: ignore[method-assign]

    def __repr__(self) -> str:
        """With the values of numbers and short arrays, and without what is unset."""
        fields = ((name, value) for name, value in fields_of(self).items() if value is not None)
        shown = (
            f"{name}={_format_value(value)}" for name, value in fields if not name.startswith("_")
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        """Yield `(holds, message)` for each requirement on this object's values.

        `x` is the variable of one problem, or `None` at construction. Concrete leaves arrive as
        NumPy arrays and may carry a batch axis, so use operators and array methods.
        """
        yield from ()


def parameters(component: Component) -> Iterator[tuple[str, Spec, Any]]:
    """The name, declaration and value of each numeric field that is set."""
    for field in dataclasses.fields(component):
        if "spec" in field.metadata and getattr(component, field.name) is not None:
            yield field.name, field.metadata["spec"], getattr(component, field.name)


def fields_of(component: Any) -> dict[str, Any]:
    return {field.name: getattr(component, field.name) for field in dataclasses.fields(component)}


def with_fields(component: Any, values: dict[str, Any]) -> Any:
    """A checked copy with some fields changed. `a__b` is the field `b` of the field `a`."""
    known = (
        {f.name: f for f in dataclasses.fields(component)}
        if isinstance(component, Component)
        else {}
    )
    for path, value in values.items():
        name, _, rest = path.partition("__")
        if name not in known:
            raise ValueError(
                f"Invalid parameter {name!r} for {component!r}, which has {list(known)}."
            )
        if rest:
            value = with_fields(getattr(component, name), {rest: value})
        elif "spec" in known[name].metadata:
            value = _as_parameter(value)
        component = replace(component, **{name: value})
    Component.__check_init__(component)
    return component


def _format_value(value: Any) -> str:
    """A number or a short array by its values, and anything else by its shape."""
    if (
        isinstance(value, np.ndarray | jax.Array)
        and not is_traced(value)
        and value.size <= 8
        and jnp.issubdtype(value.dtype, jnp.number)
    ):
        return f"{value.item():.6g}" if value.ndim == 0 else repr(np.asarray(value).tolist())
    return repr(value) if isinstance(value, Component) else eqx.tree_pformat(value, width=10**6)


def _components(tree: PyTree) -> Iterator[Component]:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Component)):
        if isinstance(node, Component):
            yield node


def all_conditions(tree: PyTree, x: PyTree | None) -> Iterator[Condition]:
    for component in _components(tree):
        owner = type(component).__name__
        for name, spec, value in parameters(component):
            for leaf in jax.tree.leaves(value):
                yield from spec.conditions(f"{owner}: {name}", leaf)
        for holds, message in component.conditions(x):
            yield holds, f"{owner}: {message}"
        children = list(fields_of(component).values())
        yield from all_conditions(children, None)


def enforce(tree: PyTree, x: PyTree | None = None) -> None:
    """Raise for the first concrete condition that fails in any component of `tree`."""

    def to_host(leaf: Any) -> Any:
        # A matrix stays on its device: the conditions concern parameters and labels.
        small = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.ndim < 2
        small = small and not is_on_other_hosts(leaf)
        return np.asarray(leaf) if small and jnp.issubdtype(leaf.dtype, jnp.number) else leaf

    with np.errstate(all="ignore"):
        for holds, message in all_conditions(jax.tree.map(to_host, tree), x):
            if not is_traced(holds) and not np.all(np.asarray(replicate_array(holds))):
                raise ValueError(message + ".")


def is_valid(tree: PyTree, x: PyTree | None = None) -> Array:
    """Whether every condition holds, as a value that can be traced."""
    valid = jnp.array(True)
    for holds, _ in all_conditions(tree, x):
        valid &= jnp.all(holds)
    return valid


def behaves_as(component: Any, *kinds: type) -> bool:
    """Whether it is one of `kinds`, or of a subclass that leaves its `_definition` alone.

    This is the one rule by which a subclass keeps a fast path of its parent's.
    """
    mro = type(component).__mro__
    return any(
        all(vars(one).keys().isdisjoint(component._definition.split()) for one in mro[:place])
        for place, kind in enumerate(mro)
        if kind in kinds
    )


def declares(component: Any, capability: str) -> bool:
    """Whether it `behaves_as` the class that gave it a method or a true flag of this name."""
    owner = next((kind for kind in type(component).__mro__ if capability in vars(kind)), None)
    return owner is not None and bool(vars(owner)[capability]) and behaves_as(component, owner)
