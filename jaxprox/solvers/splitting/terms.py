"""A problem as the splitting methods see it: terms on real vectors, each with a prox."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.convex.terms import Term
from jaxprox.core.trees import from_reals, to_reals
from jaxprox.losses.base import Loss, as_loss
from jaxprox.losses.nonsmooth import NoLoss, OnResiduals
from jaxprox.losses.operators import Operator
from jaxprox.penalties.base import Link, Penalty, Split
from jaxprox.penalties.combining.adding import Sum
from jaxprox.penalties.combining.sums import Composed, is_constraining, row_sizes
from jaxprox.penalties.combining.transformed import Transformed, unwrap_penalty
from jaxprox.penalties.sparsity.separable import Zero


def on_data(loss: Loss, penalty: Penalty, x: PyTree) -> tuple[Loss, Penalty]:
    """With no loss, a first term on a stored matrix takes its place."""
    plain, tilt = unwrap_penalty(penalty, "tilt")
    if tilt is not None:
        loss, rest = on_data(loss, plain, x)
        return loss, Transformed(rest, tilt=tilt)
    first, *others = penalty.parts if isinstance(penalty, Sum) else [penalty]
    if not isinstance(loss, NoLoss) or not isinstance(first, Composed):
        return loss, penalty
    h = first.parts[0]
    if isinstance(first.K, Operator) or not h.has_prox or h.is_set or h.constrains:
        return loss, penalty
    target = -first.image(otu.tree_zeros_like(x))
    return OnResiduals(first.K.astype(target.dtype), target, h), sum(others, Zero())


class Balanced(Penalty):
    """The same penalty, whose linked boxes have rows of about one length.

    One step then suits all the multipliers, and one tolerance all the rows.
    """

    penalty: Penalty
    units: list[Any]  # for each link, or `None` to leave it as it is

    def __call__(self, x: PyTree) -> Array:
        return self.penalty(x)

    def prox(self, x: PyTree, step: Any) -> PyTree:
        return self.penalty.prox(x, step)

    def split(self) -> Split:
        def scale_link(link: Link, units: Any) -> Link:
            return Link(link.penalty.in_units(units), lambda x: otu.tree_div(link.image(x), units))

        direct, links = self.penalty.split()
        pairs = zip(links, self.units, strict=True)
        return Split(direct, tuple(link if u is None else scale_link(link, u) for link, u in pairs))

    def unscaled(self, duals: list[Array]) -> list[Array]:
        """The multipliers in the penalty's own units. Any before those of its links are kept."""
        units = [None] * (len(duals) - len(self.units)) + self.units
        return [y if u is None else y / to_reals(u) for y, u in zip(duals, units, strict=True)]

    @property
    def convex(self) -> bool:
        return self.penalty.convex


def balance_rows(penalty: Penalty, x: PyTree) -> Penalty:
    """The penalty as `Balanced`, if it has a linked box."""

    def units(link: Link) -> Any:
        if link.forward is None or not (link.penalty.separable and is_constraining(link.penalty)):
            return None
        term = Term.of(link, x)
        sizes = jax.lax.stop_gradient(row_sizes(term.times, jnp.ones_like(to_reals(x))))
        sizes = jnp.where(sizes > 0, sizes / jnp.max(sizes), 1)
        return from_reals(jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(sizes)[1] - 1), term.like)

    found = [units(link) for link in penalty.split().links]
    return Balanced(penalty, found) if jax.tree.leaves(found) else penalty


class Terms(NamedTuple):
    smooth: Loss
    direct: Term
    links: tuple[Term, ...]

    @classmethod
    def of(cls, loss: Loss, penalty: Penalty, x: PyTree) -> "Terms":
        loss, (direct, links) = as_loss(loss), penalty.split()
        if isinstance(loss, OnResiduals):
            data = loss
            links = (Link(data.penalty, lambda x: data.operator(x) - data.y), *links)
            loss = NoLoss()
        terms = tuple(Term.of(link, x) for link in links)
        return cls(loss, Term.of(Link(direct or Zero()), x), terms)

    def value_and_grad(self, v: Array) -> tuple[Array, Array]:
        value, gradient = self.smooth.value_and_grad(from_reals(v, self.direct.like))
        return value.astype(v.dtype), to_reals(gradient)

    def pull(self, duals: list[Array]) -> Array:
        """`Σ Kᵀy`."""
        zero = jnp.zeros_like(to_reals(self.direct.like))
        return sum((term.adjoint(y) for term, y in zip(self.links, duals, strict=True)), zero)

    def no_duals(self) -> list[Array]:
        return [to_reals(term.like) for term in self.links]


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
