"""The form of a dense convex sum: a QP, with curved terms on its first rows, and any smooth loss.

    minimise  f(x) + Σ hᵢ(zᵢ) + the QP's prices and bounds on the other rows,   where z = Cx.

For `w = z + y/ρ`, the pair `prox(w, 1/ρ)` and `ρ(w − prox(w, 1/ρ))` is a point and a subgradient
there. Such a pair is said to be *on the graph*. The solution is on it, and has `∇f + Cᵀy = 0`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.convex.terms import Stack, Term, stacked
from jaxprox.core.tolerances import third_of_digits
from jaxprox.core.trees import Linear, from_reals, is_real_vector, matmul, to_reals
from jaxprox.losses.base import Loss
from jaxprox.losses.quadratic import LinearCost
from jaxprox.qp.active_set import ActiveSet, inverse_factor, multipliers
from jaxprox.qp.form import QP, Rows, Scaling, places
from jaxprox.qp.pins import Walls
from jaxprox.runtime.profile import profile


def _has_matrices(loss: Loss, x: PyTree) -> bool:
    return loss.has_matrix_form and is_real_vector(x)


class Smooth(NamedTuple):
    """`loss(columns·x)/cost` of a real vector, for a loss that is more than `Q` and `q`.

    Its gradient is clipped to `limits`, which is how the cost of a mask is cut.
    """

    loss: Loss
    like: PyTree
    columns: Any = 1
    cost: Any = 1
    limits: tuple[Any, Any] = (None, None)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        """Outside the loss's domain the gradient is NaN, even where its formula goes on."""
        value, gradient = self.loss.value_and_grad(from_reals(self.columns * x, self.like))
        gradient = jnp.where(jnp.isfinite(value), to_reals(gradient), jnp.nan)
        return value / self.cost, jnp.clip(gradient * (self.columns / self.cost), *self.limits)

    def hessian(self, x: Array) -> Array:
        """With zero where it is not finite, as at the edge of the domain."""
        product = jax.linearize(lambda x: self.value_and_grad(x)[1], x)[1]
        workspace = self.loss.workspace_size(self.like) * x.dtype.itemsize
        width = profile().lanes_within_memory(len(x), workspace)
        eye = jnp.eye(len(x), dtype=x.dtype)
        H = (
            jax.vmap(product)(eye)
            if width == len(x)
            else jax.lax.map(product, eye, batch_size=width)
        )
        return jnp.where(jnp.isfinite(H), H, 0)


class Form(NamedTuple):
    """If there is a `smooth` loss, the QP's `Q` and `q` are only a model of that."""

    qp: QP
    stacks: tuple[Stack, ...]
    smooth: Smooth | None

    @classmethod
    def of(
        cls, loss: Loss, x: PyTree, terms: Sequence[Term], blocks: Sequence[Rows] = ()
    ) -> tuple["Form", list[slice]]:
        """The form, and where each of the curved `terms` and then of the `blocks` has its rows."""
        v = to_reals(x)
        stacks, matrix, curved = stacked(terms, v)
        every = [Rows(matrix), *blocks]
        Q, q, is_whole = jnp.zeros((len(v), len(v)), v.dtype), jnp.zeros_like(v), False
        if _has_matrices(loss, x):
            Q, q, root, _ = loss.matrix_form()
            is_whole = root is None
        # Least squares gives its own gradient, which keeps the digits that `Q` has lost.
        form = cls(QP.of(Q, q, every), stacks, None if is_whole else Smooth(loss, x))
        return form, curved + places(every, len(v))[1:]

    @property
    def curved(self) -> int:
        """How many rows are in curved terms."""
        return sum(stack.offset.size for stack in self.stacks)

    def by_stack(self, *rows: Any) -> list[tuple[Any, ...]]:
        """Each stack, with its part of each of some vectors of rows, or with a number as it is."""
        found, start = [], 0
        for stack in self.stacks:
            at = slice(start, start := start + stack.offset.size)
            parts = (v[at].reshape(stack.offset.shape) if jnp.ndim(v) else v for v in rows)
            found.append((stack, *parts))
        return found

    def on_curved(self, job: Callable[..., Array], rest: Array, *rows: Any) -> Array:
        """`job(stack, *its rows)` in the curved rows, and `rest` in the others."""
        start, index = 0, np.arange(len(rest))
        for each in self.by_stack(*rows):  # XLA would not vectorise a job within a concatenation
            part = job(*each).ravel()
            whole = jnp.pad(part, (start, len(rest) - start - len(part)))
            rest = jnp.where((start <= index) & (index < start + len(part)), whole, rest)
            start += len(part)
        return rest

    def pooled(self, reduce: Callable[..., Array], v: Array) -> Array:
        """For each row, `reduce` of `v` over the rows of its term."""
        return self.on_curved(lambda stack, own: stack.pooled(reduce, own), v, v)

    def scaled(self, scaling: Scaling) -> "Form":
        stacks = tuple(
            stack._replace(units=1 / rows, cost=scaling.cost)
            for stack, rows in self.by_stack(scaling.rows)
        )
        smooth = self.smooth and self.smooth._replace(columns=scaling.columns, cost=scaling.cost)
        return Form(scaling.applied(self.qp), stacks, smooth)

    def tilted(self, tilt: PyTree) -> "Form":
        """With `⟨tilt, x⟩` added."""
        if self.smooth is None:
            return self._replace(qp=self.qp._replace(q=self.qp.q + tilt))
        return self._replace(smooth=self.smooth._replace(loss=self.smooth.loss + LinearCost(tilt)))

    def capped(self, walls: Walls, cap: Array) -> "Form":
        """With the costs that `walls` would cut down to `cap`, cut wherever `x` is."""
        q, qp = self.qp.q, walls.capped(self.qp, cap)
        ends = (jnp.where(cut | (cap == 0), cap, jnp.inf) for cut in (qp.q > q, qp.q < q))
        limits = -next(ends), next(ends)
        return Form(qp, self.stacks, self.smooth and self.smooth._replace(limits=limits))

    def gradient(self, x: Array) -> Array:
        """`∇f`. A loss may be undefined beyond the bounds on `x`, so it is read within them."""
        if self.smooth is None:
            return self.qp.gradient(x)
        return self.smooth.value_and_grad(self.qp.within_bounds(x))[1]

    def model(self, x: Array, Q: Any = None) -> QP:
        """The QP whose objective has the gradient of `f` at `x`, and its Hessian or else `Q`."""
        if self.smooth is None:
            return self.qp
        if Q is None:
            is_stored = _has_matrices(*self.smooth[:2])
            Q = self.qp.Q if is_stored else self.smooth.hessian(self.qp.within_bounds(x))
        return self.qp._replace(Q=Q, q=self.gradient(x) - matmul(x, Q))

    def multipliers(self, z: Array, y: Array, rho: Any) -> Array:
        """The next multipliers: `ρ(w − prox(w))` at `w = z + y/ρ`. `ρ` may differ by term."""

        def of_stack(stack: Stack, z: Array, y: Array, rho: Any) -> Array:
            return rho * stack.beyond_prox(z + y / rho, rho)

        return self.on_curved(of_stack, multipliers(self.qp, z, y, rho), z, y, rho)


class Face(NamedTuple):
    """The graph near one of its points, as a linear map.

    With `J` the Jacobian of the prox, changes along the graph have `dz = J·(dz + dy/ρ)`. On a row
    of the QP, `I − J` is 1 if the row is held, and else 0.
    """

    y: Array
    active: ActiveSet
    rho: Array
    curved: int
    of_curved: Linear  # `I − J` on those rows

    @classmethod
    def at(cls, form: Form, z: Array, y: Array, rho: Array) -> "Face":
        def beyond(w: Array) -> Array:
            return form.on_curved(Stack.beyond_prox, w, w, rho)

        part, linear = jax.linearize(beyond, (z + y / rho)[: form.curved])
        y_next = jnp.concatenate([rho * part, multipliers(form.qp, z, y, rho)[form.curved :]])
        return cls(y_next, ActiveSet.at(form.qp, z, y, rho), rho, form.curved, linear)

    def across(self, v: Array) -> Array:
        """`(I − J)·v`."""
        held = self.active.on_held(v)[self.curved :]
        return jnp.concatenate([self.of_curved(v[: self.curved]), held])

    def misses(self, z: Array, y: Any) -> Array:
        """Its `Misses`."""
        return self.across(z + y / self.rho) - y / self.rho

    def factor(self, qp: QP, shift: Any = 0, wanted: Any = True) -> Array:
        """The `inverse_factor` of `Q + ρ·Cᵀ(I − J)C`."""
        matrix, weights = qp.matrix[: self.curved], self.rho * self.active.held[self.curved :]
        Q = qp.Q + self.rho * matmul(jax.vmap(self.of_curved)(matrix.T), matrix)
        flat, least = qp.rows_from(self.curved)._replace(Q=Q), self.rho * third_of_digits(Q)
        return inverse_factor(flat, weights, shift, least, wanted)
