"""A loss that JAX cannot see into."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.trees import real_dtype
from jaxprox.losses.base import Loss


class BlackBox(Loss):
    """Any Python function from NumPy arrays to a number, for `DerivativeFreeBCD`.

    It runs on the host, once for each lane of a batch, and should have no side effects.
    """

    function: Callable[[Any], Any] = static()

    def __call__(self, x: PyTree) -> Array:
        real = real_dtype(x)

        def on_host(x: PyTree) -> np.ndarray:
            return np.asarray(self.function(jax.tree.map(np.array, x)), real)

        return jax.pure_callback(
            on_host, jax.ShapeDtypeStruct((), real), x, vmap_method="sequential"
        )

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        raise TypeError("A BlackBox has no gradient. Pass solver=DerivativeFreeBCD().")
