"""A function with further arguments, or a further result."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.component import Stored, data, static
from jaxprox.core.inputs import require_unmasked
from jaxprox.core.trees import replace
from jaxprox.losses.base import Loss, as_loss, as_value


class _Call(Stored):
    fn: Callable[..., Any]
    fixed: tuple[Any, ...]  # the arguments' leaves that are not arrays
    has_aux: bool

    def __call__(self, x: PyTree, arrays: tuple[Any, ...]) -> tuple[Any, Any]:
        result = self.fn(x, *eqx.combine(arrays, self.fixed))
        if self.has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError("With has_aux=True, loss must return a pair (value, aux).")
        return tuple(result) if self.has_aux else (result, None)


class WithArgs(Loss):
    """`x ↦ fn(x, *args)`."""

    function: Function = data("never batched")
    args: tuple[Any, ...] = data(0)
    has_aux: bool = static()

    def __init__(self, function: Callable[..., Any], args: Any, has_aux: bool) -> None:
        self._hold(function, args, has_aux)

    def _hold(self, function: Callable[..., Any], args: Any, has_aux: bool) -> None:
        arrays, fixed = _split_args(args)
        self.function = Function.of(_Call(function, fixed, has_aux))
        self.args, self.has_aux = arrays, has_aux

    def with_more(self, args: Any, has_aux: bool) -> Self:
        """With `args` after its own."""
        (arrays, fixed), call = _split_args(args), self.function.fn
        function = Function.of(_Call(call.fn, call.fixed + fixed, has_aux))
        return replace(self, function=function, args=self.args + arrays, has_aux=has_aux)

    def __call__(self, x: PyTree) -> Array:
        return as_value(self.function(x, self.args)[0], x)

    def aux(self, x: PyTree) -> Any:
        return self.function(x, self.args)[1]

    def hoisted(self, x: PyTree) -> Self:
        return replace(self, function=self.function.hoisted(x, self.args))


def _split_args(args: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The arrays and floats of the arguments, and all else, which is compiled in."""
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, as in (data,), but is a {type(args).__name__}.")
    require_unmasked(jax.tree.leaves(args), "args")
    args = jax.tree.map(lambda a: np.asarray(a) if type(a) is float else a, args)
    return eqx.partition(args, eqx.is_array)


def with_args(loss: Any, args: Any, has_aux: bool) -> Any:
    """`loss` itself, if there is nothing to add."""
    if isinstance(args, tuple) and not args and not has_aux:
        return loss
    if isinstance(loss, WithArgs):
        return loss.with_more(args, has_aux)
    if as_loss(loss) is loss:
        raise TypeError("args and has_aux go with a function. A Loss holds its own data.")
    return WithArgs(loss, args, has_aux)
