"""What each coordinate, or group, would gain by entering an ℓ0 model alone."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import flatten, replace, select, unflatten
from jaxprox.engine.problem import Problem
from jaxprox.engine.solve import as_solved
from jaxprox.losses.linear import has_columns
from jaxprox.penalties.sparsity.grouped import GroupL0
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.programs import cold_program
from jaxprox.runtime.reductions import inner


class Entries(NamedTuple):
    """For each item, the λ at which it enters or leaves, and where it stands."""

    worth: Array
    inside: Array
    outside: Array
    steps: Array  # for each coordinate, as are the points that they lead to
    aims: Array

    @classmethod
    def of(cls, problem: Problem[Any, Any], exact: bool) -> "Entries":
        """At `x0`, for the step `γ = ‖g‖²/⟨g, Hg⟩` of NPG or, if `exact`, each coordinate's own."""
        loss, x = problem.loss, problem.x0
        flat = replace(problem.penalty, lam=1.0).on(x)
        gradient, curve = jax.linearize(lambda x: loss.value_and_grad(x)[1], x)
        curvature = flatten(loss.hessian_diagonal(x))
        if not exact:
            along = inner(gradient, curve(gradient)) / inner(gradient, gradient)
            curvature = jnp.where(along > 0, along, curvature)
        step, v, g = 1 / jnp.where(curvature > 0, curvature, 1), flatten(x), flatten(gradient)
        active = flat.groups.any(v != 0) if isinstance(flat, GroupL0) else v != 0
        counted = flat.budget.counted(active)
        worth = flat.entry_lams(g - v / step, step) / (1 if flat.weights is None else flat.weights)
        return cls(worth, counted & active, counted & ~active & (worth > 0), step, v - step * g)


def has_entries(problem: Problem) -> bool:
    """Whether it is an ℓ0 problem on a table, under the default solver."""
    return (
        problem.options.assisted
        and has_columns(problem.loss)
        and isinstance(problem.penalty, L0 | GroupL0)
    )


@cold_program
def with_best_entry(problem: Problem) -> Any:
    """The start with the item of the highest worth let in, if that lowers the objective."""
    own, frame = as_solved(problem)
    entries, x = Entries.of(own, exact=True), own.x0
    scores = jnp.where(entries.outside, entries.worth, -jnp.inf)
    best, flat = jnp.arange(len(scores)) == jnp.argmax(scores), cast(Any, own.penalty).on(x)
    if isinstance(flat, GroupL0):  # its coordinates move together, so each takes its share
        best = flat.groups.expand(best)
        z = flat.candidate(entries.aims / jnp.sum(best).astype(entries.steps.dtype) ** 0.5)[0]
    else:
        z = flat.candidate(entries.aims, entries.steps)[0]
    z = unflatten(jnp.where(best, z, flatten(x)), x)
    gains = own.loss(z) + own.penalty(z) < own.loss(x) + own.penalty(x)
    return select(gains, frame.outward(z), problem.x0)
