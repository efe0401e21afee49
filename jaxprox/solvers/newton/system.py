"""Solves the Newton system on a face, and keeps what the next solve can use.

A small system is factored each time. A larger one is solved by conjugate gradients, with the
inverse of an earlier Hessian as the preconditioner. That follows the face by rank-one changes, and
is renewed once the extra iterations have cost as much as renewing it. The largest, and sparse
ones, have only the diagonal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.tolerances import half_digits, third_of_digits
from jaxprox.core.trees import Linear, matmul, only_if
from jaxprox.losses.restricted import Restricted, Submatrix
from jaxprox.penalties.sparsity.separable import Folded
from jaxprox.runtime import linalg
from jaxprox.runtime.krylov import Iterate, conjugate_gradients
from jaxprox.solvers.newton.kinks import Face, GroupKinks, Kinks

# In coordinates. A larger inverse leaves the cache, and a smaller factorisation costs less than
# the bookkeeping that would spare it.
_LARGEST_INVERSE, _LARGEST_DIRECT = 1024, 80
_CHEAP_RENEWAL = 6  # iterations, which is about what a solve with a stale inverse takes
_MOST_UPDATES = 24  # of rank one, beyond which a new factorisation is quicker
_MAX_ITERATIONS = 200  # of one solve. The next Newton step goes on from where it stops.


class Memory(NamedTuple):
    gram: Any  # under earlier row curvatures, or only its diagonal
    inverse: Any  # or with groups, whose changes renew it, the upper Cholesky factor
    factored: Any  # the coordinates that `inverse` covers
    debt: Array  # iterations since it was renewed, or infinity for a new table
    caution: Array  # from 0 to 1: how much the line search has lately had to cut steps short


class System(NamedTuple):
    """The loss and the penalty on a working set. If `direct`, each system is factored anew."""

    part: Restricted
    kinks: Kinks
    direct: bool

    @classmethod
    def of(cls, part: Restricted, kinks: Kinks, direct: bool = False) -> "System":
        system = cls(part, kinks, direct)
        small = system.table.is_dense and len(kinks.unit) <= _LARGEST_DIRECT
        is_cheap = small and (system.is_quadratic or system._price <= _CHEAP_RENEWAL)
        return system._replace(direct=direct or is_cheap)

    @property
    def table(self) -> Submatrix:
        return self.part.table

    @property
    def is_quadratic(self) -> bool:
        return self.part.model.is_quadratic

    def _curvatures_of_rows(self, image: Array) -> Array:
        return jnp.maximum(self.part.model.curvatures(image), 0)  # so that the step is a descent

    def bend(self, image: Array) -> Linear:
        """The product with the Hessian of the loss in `Ax`."""
        if self.part.model.is_coupled:
            return self.part.model.bend(image)
        diagonal = self._curvatures_of_rows(image)
        return lambda d: diagonal * d

    @property
    def _has_gram(self) -> bool:
        return self.direct or self.table.is_dense and len(self.kinks.unit) <= _LARGEST_INVERSE

    @property
    def _price(self) -> float:
        """What renewing the inverse costs, in iterations. Each term is in microseconds."""
        if not self._has_gram:
            return 20
        k, n = self.table.columns.shape
        n *= 1 if self.table.responses is None else self.table.responses.shape[1]
        cubed = 100e3 if isinstance(self.kinks, GroupKinks) else 15e3
        renewal = (0 if self.is_quadratic else n * k * k / 25e3) + k**3 / cubed + 20
        return renewal / (n * k / 4e3 + k * k / 8e3 + 6)

    def is_due(self, memory: Memory) -> Array:
        """Whether the next solve renews the preconditioner."""
        return memory.debt > self._price

    def blank(self) -> Memory:
        unit = self.kinks.unit
        square, never = jnp.zeros(2 * unit.shape, unit.dtype), jnp.full((), jnp.inf, unit.dtype)
        if self.direct or not self._has_gram:
            return Memory(square if self.direct else unit, None, None, never, unit[0] * 0)
        return Memory(square, square, jnp.zeros(unit.shape, bool), never, unit[0] * 0)

    def curvatures(self, memory: Memory) -> Array:
        return jnp.diagonal(memory.gram) if self._has_gram else memory.gram

    def refresh(self, memory: Memory, image: Array, bend: Linear) -> Memory:
        """The memory with a new Gram matrix, for the curvatures at `image`, if that is due."""

        def measure() -> Array:
            if self._has_gram:
                return self.table.gram(bend)
            return self.table.squared_norms(self._curvatures_of_rows(image))

        if self.direct and not self.is_quadratic:
            return memory._replace(gram=measure())
        due = memory.debt == jnp.inf if self.is_quadratic else self.is_due(memory)
        return memory._replace(gram=only_if(due, measure, memory.gram))

    def _damping(self, memory: Memory) -> Array:
        """It keeps the step finite on duplicate columns, and where the loss is linear."""
        own = self.curvatures(memory)
        typical = jnp.max(own)
        return third_of_digits(own) ** 2 * jnp.where(
            own > 0, own, jnp.where(typical > 0, typical, 1)
        )

    def _factor(self, memory: Memory, face: Face, free: Array, own: Array) -> Array:
        matrix = memory.gram + jnp.diag(own)
        if face.bend is not None:
            labels = self.kinks.flat.groups.labels
            matrix -= (labels[:, None] == labels[None]) * jnp.outer(face.bend * face.ray, face.ray)
        matrix = jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(own), dtype=own.dtype))
        return linalg.cholesky(matrix.T)

    def _follow_face(self, memory: Memory, face: Face, free: Array, own: Array) -> Memory:
        """With the inverse on the coordinates `free`."""
        changes = jnp.sum(free != memory.factored)
        renews = self.is_due(memory) | (changes > (_MOST_UPDATES if face.bend is None else 0))

        def factor_anew() -> tuple[Array, Array]:
            factor = self._factor(memory, face, free, own)
            if face.bend is not None:
                return factor.T.ravel(), free
            return linalg.cho_solve(factor, jnp.diag(free.astype(own.dtype))).T.ravel(), free

        def update(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            inverse, factored = carry
            j = jnp.argmax((factored != free) * (1 + factored))  # those that leave go first
            place, leaves = jnp.arange(len(free)) == j, factored[j]
            column = jnp.where(leaves, place, -memory.gram[j] * factored)
            e = factored * matmul(inverse, column) + (place & ~leaves)
            pivot = jnp.maximum(matmul(e, memory.gram[j]) + own[j], own[j])
            scale = jnp.where(leaves, -1 / e[j], 1 / pivot)
            return inverse + jnp.outer(e, scale * e), factored ^ place

        # As a vector, or XLA would change its layout to LAPACK's and back, renewed or not.
        flat, factored = only_if(renews, factor_anew, (memory.inverse.ravel(), memory.factored))
        held = flat.reshape(memory.inverse.shape), factored
        if face.bend is None:
            held = jax.lax.while_loop(lambda c: jnp.any(c[1] != free), update, held)
        debt = jnp.where(self.is_due(memory), 0, memory.debt)
        return Memory(memory.gram, *held, debt, memory.caution)

    def solve(
        self, memory: Memory, face: Face, free: Array, bend: Linear, accuracy: Array
    ) -> tuple[Array, Memory, Array]:
        """The step on the coordinates `free`, the memory after it, and the products spent."""
        damping, rhs = self._damping(memory), jnp.where(free, -face.slope, 0)
        own = jnp.maximum(face.diagonal, 0) + damping
        if self.direct and not isinstance(self.kinks.flat, Folded):
            d = linalg.cho_solve(self._factor(memory, face, free, own), rhs)
            return d, memory._replace(debt=jnp.zeros_like(memory.debt)), jnp.int32(1)
        if self.direct:  # a concave penalty's own curvature needs iterations
            factor = self._factor(memory, face, free, own)
            memory = memory._replace(debt=jnp.zeros_like(memory.debt))
        elif self._has_gram:
            firmer = damping * (half_digits(own) / third_of_digits(own) ** 2)
            memory = self._follow_face(memory, face, free, own + firmer)
        else:
            memory = memory._replace(debt=jnp.where(self.is_due(memory), 0, memory.debt))

        def precondition(r: Array) -> Array:
            if self.direct:
                return linalg.cho_solve(factor, r)
            if self._has_gram and face.bend is not None:
                return linalg.cho_solve(memory.inverse.T, r)
            return free * (matmul(memory.inverse, r) if self._has_gram else r / (memory.gram + own))

        table = self.table.only(free)

        def hessian(d: Array) -> Array:
            if self.direct or self.is_quadratic and self._has_gram:
                image = matmul(memory.gram, d)
            else:
                image = table.adjoint(bend(table.times(d)))
            image += (face.diagonal + damping) * d
            if face.bend is not None:
                image -= face.bend * face.ray * self.kinks.along(face, d)
            return jnp.where(free, image, 0)

        def goes_on(now: Iterate) -> Array:
            return (now.steps == 0) | (now.largest > accuracy) & (now.steps <= _MAX_ITERATIONS)

        # Against negative curvature, a first step is that of the reweighted convex problem.
        found = conjugate_gradients(
            hessian, rhs, goes_on, precondition, 0, lambda size, _, count: (count == 0) & (size > 0)
        )
        wasted = jnp.where(found.size >= 0, jnp.maximum(found.steps - 2, 0), 2 * self._price)
        return found.x, memory._replace(debt=memory.debt + wasted), found.steps
