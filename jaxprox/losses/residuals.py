"""Nonlinear least squares."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.closure import has_loops
from jaxprox.core.component import Parameter, parameter
from jaxprox.core.inputs import as_variable
from jaxprox.core.jacobians import (
    by_forward_mode,
    by_reverse_mode,
    has_forward_mode,
    with_reverse_mode,
)
from jaxprox.core.spread import spread
from jaxprox.core.trees import (
    Linear,
    flatten,
    from_reals,
    is_complex,
    real_dtype,
    size,
    to_reals,
    with_precision,
)
from jaxprox.losses.base import Loss
from jaxprox.losses.with_args import WithArgs
from jaxprox.penalties.groups import root
from jaxprox.runtime.reductions import total

MOST_PARAMETERS = 256  # for which a dense Jacobian and its factorisation are the default


class Residuals(WithArgs):
    """`½·Σᵢ wᵢ|r(x)ᵢ|²`, for any JAX function `r` of a pytree.

    Its default solver is `LevenbergMarquardt`, up to 256 parameters. The function needs either
    mode of differentiation, and forward mode is used for a Jacobian if it has that.

    Args:
        function: `r`. It returns an array or a pytree of them, real or complex.
        weights: Non-negative, and shaped like the residuals or their rows: `1/σᵢ²` for errors of
            size `σᵢ`. A residual of weight zero is missing, and may be NaN.
        args: Further arguments, as in `function(x, *args)`. A solve's own `args` follow them.
    """

    weights: Parameter = parameter(None, per=None, rank=1, at_least=0)

    has_constant: ClassVar[bool] = False

    def __init__(
        self, function: Callable[..., Any], weights: Any = None, *, args: tuple[Any, ...] = ()
    ) -> None:
        if not callable(function) or isinstance(function, Loss):
            kind = type(function).__name__
            raise TypeError(f"Residuals needs a function that returns them, but got a {kind}.")
        self._hold(function, args, False)
        self.weights = weights

    def _unweighted(self, x: PyTree) -> PyTree:
        found = self.function(x, self.args)[0]
        if not sum(map(jnp.size, jax.tree.leaves(found))):
            raise ValueError(f"Residuals: the function returned none, but {found!r}.")
        return with_precision(as_variable(found, "residuals"), real_dtype(x))

    def _weights(self, found: PyTree) -> Array:
        weights = 1.0 if self.weights is None else self.weights
        return spread(weights, found, "Residuals: weights", "", "r(x)").astype(real_dtype(found))

    def _weighted(self, x: PyTree) -> Array:
        """`√w·r(x)` as a real vector."""
        r = flatten(found := self._unweighted(x))
        if self.weights is not None:
            r = jnp.where((weights := self._weights(found)) > 0, r, 0) * root(weights)
        return to_reals(r)

    def _on_reals(self, x: PyTree) -> Linear:
        return lambda v: self._weighted(from_reals(v, x))

    def _has_forward_mode(self, x: PyTree) -> bool:
        """Of a traced function, whose program remembers the answer."""
        program: Any = self.function.program
        if program.has_forward_mode is None:
            program.has_forward_mode = has_forward_mode(self._on_reals(x), to_reals(x))
        return program.has_forward_mode

    def residuals(self, x: PyTree) -> Array:
        """`√w·r(x)` as a real vector, with reverse derivatives even if `r` has none."""
        self = self.hoisted(x := as_variable(x))
        if has_loops(self) and self._has_forward_mode(x):
            return with_reverse_mode(lambda both: both[0]._weighted(both[1]))((self, x))
        return self._weighted(x)

    def linearised(self, x: PyTree) -> Array:
        """`[J  r]`: the Jacobian of the `residuals` in the real coordinates of `x`, and them."""
        self = self.hoisted(x)
        mode = by_forward_mode if self._has_forward_mode(x) else by_reverse_mode
        return mode(self._on_reals(x), to_reals(x))

    def count(self, x: PyTree) -> Array:
        """How many real residuals have a weight that is not zero."""
        found = self._unweighted(x)
        used = jnp.broadcast_to(self._weights(found) > 0, size(found))
        return jnp.sum(used) * (1 + is_complex(found))

    def __call__(self, x: PyTree) -> Array:
        return total(jnp.square(self.residuals(x))) / 2

    def workspace_size(self, x: PyTree) -> int:
        """With room for the Jacobian, if the default solver would make it."""
        return super().workspace_size(x) * (1 + size(x) if size(x) <= MOST_PARAMETERS else 1)
