"""A penalty whose parameters train."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.component import Spec, Stored, parameters
from jaxprox.core.trees import is_traced, replace
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.naming import find_parameter
from jaxprox.penalties.combining.sums import Composed
from jaxprox.penalties.constraints.affine import Affine


class _Fixed:
    """Hides a value from the pytree, so that not even weight decay reaches it."""

    def __init__(self, value: Any) -> None:
        if is_traced(value):
            raise TypeError(
                "A layer's options and unlearned parameters are constants, but one is traced. "
                "Make it outside jit, or with NumPy."
            )
        self.value = value


def _range(name: str, spec: Spec, known: dict[str, Any]) -> tuple[Any, Any]:
    """A parameter's bounds. One side of a box is bounded by the other."""
    if name in ("lower", "upper"):
        return (known.get("lower"), None) if name == "upper" else (None, known.get("upper"))
    low = spec.at_least if spec.above is None else spec.above
    return low, spec.at_most if spec.below is None else spec.below


def _is_inside(value: Any, low: Any, high: Any) -> bool:
    gaps = [value - low] if low is not None else []
    gaps += [high - value] if high is not None else []
    return all(np.all((gap > 0) & (gap < np.inf)) for gap in gaps) and np.isfinite(value).all()


def _constrain(raw: Array, low: Any, high: Any) -> Array:
    if low is not None and high is not None:
        return low + (high - low) * jax.nn.sigmoid(raw)
    if low is None and high is None:
        return raw
    edge = high if low is None else low
    # The margin keeps a strict bound from being reached by rounding.
    gap = jax.nn.softplus(raw) + jnp.finfo(raw.dtype).eps * (jnp.abs(edge) + 1e-20)
    return edge - gap if low is None else edge + gap


def _unconstrain(value: Array, low: Any, high: Any) -> Array:
    if low is not None and high is not None:
        return jax.scipy.special.logit((value - low) / (high - low))
    if low is None and high is None:
        return value
    gap = high - value if low is None else value - low
    return gap + jnp.log(-jnp.expm1(-gap))


def _continuous(term: Any) -> dict[str, tuple[Spec, Any]]:
    """The parameters of one term that could train, with their ranges."""
    found = {name: (spec, value) for name, spec, value in parameters(term) if not spec.whole}
    if isinstance(term, Composed):
        found |= {"K": (Spec(), term.K), "b": (Spec(), term.b)}
    return found | ({"A": (Spec(), term.matrix)} if isinstance(term, Affine) else {})


def _with(penalty: Penalty, name: str, value: Any) -> Penalty:
    term, field, put = find_parameter(penalty, name, "learn")
    is_matrix = isinstance(term, Affine) and field == "A"
    return put(term.with_matrix(value) if is_matrix else replace(term, **{field: value}))


def _value_and_range(penalty: Penalty, name: str, later: Sequence[str]) -> tuple[Any, Any, Any]:
    """A parameter's value and bounds. Those that are set `later` cannot bound it."""
    term, field, _ = find_parameter(penalty, name, "learn")
    own, prefix = _continuous(term), name.removesuffix(field)
    if not eqx.is_array(own.get(field, (None, None))[1]):
        raise ValueError(
            f"{name!r} cannot be learned. {type(term).__name__} has these continuous "
            f"parameters, which can be if they are arrays: {', '.join(own) or 'none'}."
        )
    known = {other: value for other, (_, value) in own.items() if prefix + other not in later}
    return own[field][1], *_range(field, own[field][0], known)


class Learnable(Stored):
    """A penalty or set whose named parameters train, and stay in their valid range.

    Calling it gives the penalty as it now stands. Its only arrays are the unconstrained `raw`
    values, which pass through a softplus or a sigmoid. A box's `upper` stays above its `lower`.

    In a sum or a composition a name finds the term that has it, so `"K"` learns the matrix of
    `h.of(K)`. If several terms do, give the term's place too: `"1.b"` is `b` of the second.
    """

    raw: dict[str, Array]
    _template: _Fixed

    def __init__(self, penalty: Penalty, learn: str | Sequence[str] = ()) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(f"penalty must be a Penalty, but is {penalty!r}.")
        names, template = sorted([learn] if isinstance(learn, str) else learn), penalty
        self.raw = {}
        for i, name in enumerate(names):
            value, low, high = _value_and_range(penalty, name, names[i:])
            if not is_traced((value, low, high)) and not _is_inside(value, low, high):
                raise ValueError(f"{name} must start strictly inside its range, to be learned.")
            self.raw[name] = _unconstrain(jnp.asarray(value), low, high)
            template = (
                _with(template, name, np.zeros(value.shape)) if is_traced(value) else template
            )
        self._template = _Fixed(template)

    def __call__(self) -> Penalty:
        penalty, names = self._template.value, sorted(self.raw)
        for i, name in enumerate(names):
            bounds = _value_and_range(penalty, name, names[i:])[1:]
            penalty = _with(penalty, name, _constrain(self.raw[name], *bounds))
        return penalty
