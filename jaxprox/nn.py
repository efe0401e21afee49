"""Equinox layers whose output is the solution of a problem."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxprox.core.component import Spec, parameters
from jaxprox.core.trees import is_traced, matmul, replace
from jaxprox.engine.minimize import minimize, minimize_batch
from jaxprox.engine.problem import LossLike
from jaxprox.engine.solution import Solution
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.sparsity.separable import L1

__all__ = ["Learnable", "SolveLayer", "SparseCoding"]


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


class Learnable(eqx.Module):
    """A penalty or set whose named parameters train, and stay in their valid range.

    Calling it gives the penalty as it now stands. Its only arrays are the unconstrained `raw`
    values, which pass through a softplus or a sigmoid. A box's `upper` stays above its `lower`.
    """

    raw: dict[str, Array]
    _template: _Fixed

    def __init__(self, penalty: Penalty, learn: str | Sequence[str] = ()) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(f"penalty must be a Penalty, but is {penalty!r}.")
        names = [learn] if isinstance(learn, str) else list(learn)
        values = {name: value for name, spec, value in parameters(penalty) if not spec.whole}
        for name in names:
            if not eqx.is_array(values.get(name)):
                raise ValueError(
                    f"{name!r} cannot be learned. {type(penalty).__name__} has these continuous "
                    f"parameters, which can be if they are arrays: {', '.join(values) or 'none'}."
                )
        blanks = {name: np.zeros(()) for name in names if is_traced(values[name])}
        self._template, self.raw = _Fixed(replace(penalty, **blanks)), {}
        known = {name: value for name, value in values.items() if name not in names}
        for name, spec, value in parameters(penalty):
            if name in names:
                low, high = _range(name, spec, known)
                if not is_traced((value, low, high)) and not _is_inside(value, low, high):
                    raise ValueError(f"{name} must start strictly inside its range, to be learned.")
                self.raw[name] = _unconstrain(jnp.asarray(value), low, high)
                known[name] = value

    def __call__(self) -> Penalty:
        penalty = self._template.value
        known = {name: value for name, _, value in parameters(penalty) if name not in self.raw}
        for name, spec, _ in parameters(penalty):
            if name in self.raw:
                known[name] = _constrain(self.raw[name], *_range(name, spec, known))
        return replace(penalty, **known)


class SolveLayer(eqx.Module):
    """Maps one input to the minimiser of `loss(input) + penalty`. Use `jax.vmap` for a batch.

    Args:
        loss: A function from the input to a loss. If it is an `equinox.Module`, its arrays train.
        penalty: Any penalty or set.
        learn: The names of the penalty's parameters that train, as for `Learnable`.
        options: Keywords for `minimize`, such as `x0`, `solver` and `tol`. They do not train.
    """

    loss: Callable[[Any], LossLike]
    penalty: Learnable
    _options: _Fixed

    def __init__(
        self,
        loss: Callable[[Any], LossLike],
        penalty: Penalty,
        learn: str | Sequence[str] = (),
        **options: Any,
    ) -> None:
        self.loss, self.penalty, self._options = loss, Learnable(penalty, learn), _Fixed(options)

    def solve(self, inputs: PyTree) -> Solution:
        """The whole solution, with its status."""
        return minimize(self.loss(inputs), self.penalty(), **self._options.value)

    def __call__(self, inputs: PyTree, *, key: PRNGKeyArray | None = None) -> PyTree:
        return self.solve(inputs).x


class SparseCoding(eqx.Module):
    """Encodes a signal `y` as the minimiser of `½‖Dz − y‖² + penalty(z)`, and learns `D`.

    The atoms, which are the columns of `D`, keep unit norm. The layer takes one signal, or a
    batch in rows.

    Args:
        features: The length of a signal.
        atoms: The length of a code.
        penalty: The default is `L1(0.1)`.
        learn: As for `SolveLayer`.
        key: Draws the first dictionary.
        options: As for `SolveLayer`.
    """

    weight: Array
    penalty: Learnable
    _options: _Fixed

    def __init__(
        self,
        features: int,
        atoms: int,
        penalty: Penalty | None = None,
        learn: str | Sequence[str] = (),
        *,
        key: PRNGKeyArray,
        **options: Any,
    ) -> None:
        self.weight = jax.random.normal(key, (features, atoms)) / features**0.5
        self.penalty = Learnable(L1(0.1) if penalty is None else penalty, learn)
        self._options = _Fixed({"x0": np.zeros(atoms)} | options)

    @property
    def dictionary(self) -> Array:
        """`D`."""
        return self.weight / jnp.linalg.norm(self.weight, axis=0, keepdims=True)

    def solve(self, signals: Array) -> Solution:
        """The whole solution, with its status."""
        if jnp.ndim(signals) not in (1, 2) or jnp.shape(signals)[-1] != len(self.weight):
            raise ValueError(
                f"The layer takes a signal of length {len(self.weight)}, or one in each row, but "
                f"the input has shape {jnp.shape(signals)}."
            )
        problem = LeastSquares(self.dictionary, signals), self.penalty()
        if jnp.ndim(signals) == 1:
            return minimize(*problem, **self._options.value)
        return minimize_batch(*problem, in_axes=({"b": 0}, None, None), **self._options.value)

    def __call__(self, signals: Array, *, key: PRNGKeyArray | None = None) -> Array:
        return self.solve(signals).x

    def decode(self, codes: Array) -> Array:
        """The signals that the codes stand for."""
        return matmul(codes, self.dictionary.T)
