"""Broyden's estimate of an inverse Jacobian, which need not be symmetric."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Component, require_count, static
from jaxprox.core.trees import all_finite, matmul, select

_LEAST = 1e-4  # Powell's bound, which keeps the estimate invertible


class _Updates(NamedTuple):
    """`H = I + UᵀV`."""

    U: Array
    V: Array
    used: Array


class Broyden(Component):
    """The good update, with Powell's modification. It starts again after `memory` pairs."""

    memory: int = static()

    def __check_init__(self) -> None:
        require_count(self.memory, "memory")

    def init(self, v: Array, curvature: Array) -> _Updates:
        empty = jnp.zeros((self.memory, len(v)), v.dtype)
        return _Updates(empty, empty, jnp.int32(0))

    def solve(self, memory: _Updates, d: Array) -> Array:
        return d + matmul(matmul(memory.V, d), memory.U)

    def update(self, memory: _Updates, s: Array, r: Array) -> _Updates:
        old = select(memory.used < self.memory, memory, self.init(s, s))
        s, image = s / jnp.linalg.norm(s), self.solve(old, r) / jnp.linalg.norm(s)
        along = matmul(s, image)
        least = jnp.where(along < 0, -_LEAST, _LEAST)
        theta = jnp.where(jnp.abs(along) >= _LEAST, 1, (1 - least) / (1 - along))
        u = theta * (s - image) / (1 - theta + theta * along)
        v = s + matmul(matmul(old.U, s), old.V)
        new = _Updates(old.U.at[old.used].set(u), old.V.at[old.used].set(v), old.used + 1)
        return select(all_finite((u, v)), new, memory)
