"""A function with further arguments, or a further result."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.component import data, static
from jaxprox.core.inputs import require_unmasked
from jaxprox.core.trees import replace
from jaxprox.losses.base import Loss, as_loss, as_value


class _Call(eqx.Module):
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

    def __call__(self, x: PyTree) -> Array:
        return as_value(self.function(x, self.args)[0], x)

    def aux(self, x: PyTree) -> Any:
        return self.function(x, self.args)[1]

    def hoisted(self, x: PyTree) -> "WithArgs":
        return replace(self, function=self.function.hoisted(x, self.args))


def with_args(loss: Any, args: Any, has_aux: bool) -> Any:
    """`loss` itself, if there is nothing to add."""
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, as in (data,), but is a {type(args).__name__}.")
    if not args and not has_aux:
        return loss
    if as_loss(loss) is loss:
        raise TypeError("args and has_aux go with a function. A Loss holds its own data.")
    require_unmasked(jax.tree.leaves(args), "args")
    args = jax.tree.map(lambda a: np.asarray(a) if type(a) is float else a, args)
    arrays, fixed = eqx.partition(args, eqx.is_array)
    return WithArgs(Function.of(_Call(loss, fixed, has_aux)), arrays, has_aux)
