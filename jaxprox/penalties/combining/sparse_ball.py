"""`L0` on a sphere or in a ball about the origin, as in sparse principal components."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.component import Condition
from jaxprox.core.inputs import as_variable
from jaxprox.core.trees import flatten, real_dtype, unflatten
from jaxprox.penalties.base import Penalty, check_prox_arguments
from jaxprox.penalties.combining.sums import Added
from jaxprox.penalties.shrinking import magnitude, soft_threshold
from jaxprox.penalties.sparsity.counting import largest
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.reductions import max_abs


class SparseBall(Added):
    """`L0 + Sphere` or `L0 + Ball`, for an `L0` with no bounds that treats all coordinates alike.

    Both terms ignore the order of the coordinates, so the prox keeps the `k` largest entries for
    some `k` (Beck and Hallak 2018). It shrinks those as the ℓ1 and ℓ2 terms ask, and projects them.
    """

    def __init__(self, one: Penalty, other: Penalty) -> None:
        self._hold(one, other)

    @property
    def _terms(self) -> list[Any]:
        """The `L0`, and then the set."""
        return sorted(self.parts, key=lambda part: not isinstance(part, L0))

    def _on(self, x: PyTree) -> list[Any]:
        return [term.on(x) for term in self._terms]

    def __call__(self, x: PyTree) -> Array:
        return self.parts[0](x) + self.parts[1](x)

    def _best_count(self, x: PyTree, step: Array) -> Array:
        """The `k` with the least `step·λk + stiffness·ℓ²/2 − ℓs`, which is the prox's objective.

        Here `s` is the norm of the `k` largest entries, after the ℓ1 term's threshold, and `ℓ` is
        that of the result.
        """
        (h, ball), v = jax.lax.stop_gradient((self._on(x), flatten(x)))
        sizes = -jnp.sort(-jnp.abs(soft_threshold(v, step * h.l1)))
        top, k = jnp.where(sizes[0] > 0, sizes[0], 1), jnp.arange(len(v) + 1, dtype=sizes.dtype)
        s = top * jnp.sqrt(jnp.cumsum(jnp.pad(sizes / top, (1, 0)) ** 2))
        stiffness = 1 + 2 * step * h.l2
        length = jnp.minimum(s / stiffness, ball.radius) if ball.convex else ball.radius
        paid = k if h.min_nonzero is None else jnp.maximum(k, h.min_nonzero)
        costs = step * h.lam * paid + length * (stiffness * length / 2 - s)
        allowed = (length == 0) | (k > 0)
        allowed &= True if h.max_nonzero is None else k <= h.max_nonzero
        # Among equal costs the most entries, since their gain may have been lost in rounding.
        return len(v) - jnp.argmin(jnp.where(allowed, costs, jnp.inf)[::-1])

    def _on_support(self, x: PyTree, step: Array, kept: Array) -> PyTree:
        """The prox among the points that are zero where they are not `kept`."""
        (h, ball), v = self._on(x), flatten(x)
        z = jnp.where(kept, h.candidate(v, step)[0], 0)
        if not ball.convex:  # if the threshold leaves nothing, a sphere takes the largest entry
            first = jnp.arange(len(v)) == jnp.argmax(jnp.where(kept, magnitude(v), -1))
            z = jnp.where(max_abs(z) == 0, jnp.where(first, jnp.where(v == 0, 1, v), 0), z)
        return unflatten(ball.prox(z), x)

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        check_prox_arguments(self, x := as_variable(x), step)
        step = jnp.asarray(step, real_dtype(x))
        if step.ndim:
            raise ValueError(f"step must be one number, as {self!r} is not separable.")
        kept = largest(magnitude(flatten(x)), self._best_count(x, step))
        return self._on_support(x, step, kept)

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        return self._on_support(x, step, self._on(x)[0].budget.stays(flatten(solution) != 0))

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield from super().conditions(x)
        h, ball = self._terms
        if h.max_nonzero is not None and not ball.convex:
            yield (
                (h.max_nonzero > 0) | (ball.radius == 0),
                "a sphere needs max_nonzero of 1 or more",
            )

    nearest_units = Penalty.nearest_units
