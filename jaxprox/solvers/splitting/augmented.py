"""The augmented Lagrangian. At the right multipliers it has the minimisers of the problem."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import from_reals, to_reals
from jaxprox.losses.base import Loss
from jaxprox.penalties.combining.sums import is_constraining
from jaxprox.solvers.splitting.terms import Terms


class Augmented(Loss):
    """`f`, plus the Moreau envelope of each linked term around its multiplier. It is no pytree."""

    duals: list[Array]
    weights: list[Array]
    terms: Terms

    def __call__(self, x: PyTree) -> Array:
        return self.value_and_grad(x)[0]

    def pulled(self, v: Array) -> tuple[list[Array], list[Array], Array]:
        """Each nearest point, each next multiplier, and what they add to `f`."""
        nearest, duals, added = [], [], jnp.zeros((), v.dtype)
        for term, y, rho in zip(self.terms.links, self.duals, self.weights, strict=True):
            w = term.forward(v) + y / rho
            nearest.append(term.prox(w, 1 / rho))
            duals.append(rho * (w - nearest[-1]))
            added += jnp.sum((duals[-1] - y) * (duals[-1] + y)) / (2 * rho)
            added += 0 if is_constraining(term.penalty) else term.value(nearest[-1])
        return nearest, duals, added

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        value, gradient = self.terms.value_and_grad(to_reals(x))
        _, duals, added = self.pulled(to_reals(x))
        return value + added, from_reals(gradient + self.terms.pull(duals), x)
