"""The value `R` that a nonmonotone line search must get below."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Component, Parameter, parameter, require_count


class Reference(Component):
    """Base class of references."""

    @abc.abstractmethod
    def init(self, value: Array) -> Any:
        """The history that holds only the first objective value."""

    @abc.abstractmethod
    def update(self, history: Any, value: Array) -> Any:
        """The history after one more accepted value."""

    @abc.abstractmethod
    def __call__(self, history: Any) -> Array:
        """The reference value."""


class MaxOf(Reference):
    """The largest of the last `memory` values (Grippo, Lampariello and Lucidi 1986).

    `MaxOf(1)` makes the search monotone.
    """

    memory: int = eqx.field(default=5, static=True)

    def __check_init__(self) -> None:
        require_count(self.memory, "MaxOf: memory", 10**6)

    def init(self, value: Array) -> Array:
        return jnp.full(self.memory, value)

    def update(self, history: Array, value: Array) -> Array:
        return jnp.concatenate([history[1:], value[None]])

    def __call__(self, history: Array) -> Array:
        return jnp.max(history)


class AverageOf(Reference):
    """A mean of all values, whose weights fall by `decay` (η) a step (Zhang and Hager 2004).

    `AverageOf(0)` makes the search monotone.
    """

    decay: Parameter = parameter(0.8, at_least=0, at_most=1)

    def init(self, value: Array) -> tuple[Array, Array]:
        return value, jnp.ones_like(value)

    def update(self, history: tuple[Array, Array], value: Array) -> tuple[Array, Array]:
        mean, weight = history
        kept = jnp.asarray(self.decay, value.dtype) * weight
        return (kept * mean + value) / (kept + 1), kept + 1

    def __call__(self, history: tuple[Array, Array]) -> Array:
        return history[0]
