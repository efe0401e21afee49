"""The linear map `A` behind a loss: its interface, and the maps that store no matrix."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.component import Component, Condition, data
from jaxprox.core.trees import is_complex, is_traced


class Operator(Component):
    """Base class of linear maps. A subclass defines `__call__`; the adjoint is derived."""

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Array:
        """`Ax`, with one row for each sample."""

    def adjoint(self, y: Array, like: PyTree) -> PyTree:
        """`Aᴴy`, shaped as the variable `like`. For a real-linear map, the real adjoint."""
        image, pull_back = jax.vjp(self.__call__, like)
        (result,) = pull_back((jnp.conj(y) if is_complex(image) else y.real).astype(image.dtype))
        return otu.tree_conj(result)

    def zeros(self) -> PyTree | None:
        """The zero variable, if the operator knows its shape."""
        return None


class MatrixFree(Operator):
    """A user's linear function."""

    function: Function

    def __call__(self, x: PyTree) -> Array:
        return self.function(x)


class SubsampledIRFFT(Operator):
    """`Ax = irfft(x, n)[positions]`: some samples of the signal with complex spectrum `x`.

    The signal has length `n = 2·bins − 1`. The map is real-linear, with `‖A‖² ≤ 2/n`.
    """

    bins: int = eqx.field(static=True)
    positions: Any = data(1)

    def __init__(self, positions: Any, bins: int) -> None:
        self.positions = positions if is_traced(positions) else np.array(positions)
        self.bins = int(bins)
        if not jnp.issubdtype(self.positions.dtype, jnp.integer):
            raise TypeError("SubsampledIRFFT: positions must be integers.")

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        length = 2 * self.bins - 1
        inside = (self.positions >= 0) & (self.positions < length)
        yield inside, f"positions must lie between 0 and {length - 1}"

    def __call__(self, x: Array) -> Array:
        if jnp.shape(x)[:1] != (self.bins,):
            raise ValueError(f"A has {self.bins} bins, but x has shape {jnp.shape(x)}.")
        return jnp.fft.irfft(x, 2 * self.bins - 1, axis=0)[self.positions]

    def zeros(self) -> Array:
        return jnp.zeros(self.bins, complex)
