"""`Solution.duals`: a multiplier for each term of a convex penalty, as it was written."""

import functools
import operator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.convex.terms import Term
from jaxprox.core.trees import (
    from_reals,
    is_complex,
    is_real_vector,
    real_dtype,
    replace,
    stop_gradient,
    to_reals,
    with_precision,
)
from jaxprox.engine.batching.varying import Varying, with_lane
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import Working
from jaxprox.losses.nonsmooth import OnResiduals
from jaxprox.penalties.base import FlatPenalty, Link, Penalty, Polyhedral
from jaxprox.penalties.combining.adding import Group, Sum, direct_place, grouped
from jaxprox.penalties.combining.shares import shares
from jaxprox.penalties.combining.sums import Composed
from jaxprox.penalties.sparsity.separable import Zero
from jaxprox.qp.form import Rows
from jaxprox.runtime.programs import cold_program
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Stats
from jaxprox.solvers.splitting.terms import Balanced, Terms, on_data


class Written(NamedTuple):
    """A term of the penalty as it was written. It has `blocks` of rows, or else curved `links`.

    For `h.of(K)` the links are those of `h`, and `outer` is the map to its argument.
    """

    penalty: Penalty
    blocks: list[Rows]
    links: list[Link]
    outer: Link

    @classmethod
    def of(cls, h: Penalty, x: PyTree) -> "Written":
        on_any_tree = isinstance(h, FlatPenalty) and h.separable and not is_complex(x)
        if h.is_polyhedral and (is_real_vector(x) or on_any_tree):
            return cls(h, cast(Polyhedral, h).rows(x), [], Link(h))
        return cls.by_links(h)

    @classmethod
    def by_links(cls, h: Penalty) -> "Written":
        outer = Link(h.parts[0], h.image) if isinstance(h, Composed) else Link(h)
        direct, links = outer.penalty.split()
        return cls(h, [], [*([] if direct is None else [Link(direct)]), *links], outer)

    def terms(self, x: PyTree) -> list[Term]:
        inner = self.outer.forward
        return [Term.of(link if inner is None else link.after(inner), x) for link in self.links]

    def dual(self, x: PyTree, ys: list[Array]) -> PyTree:
        if self.blocks:
            return self.penalty.multiplier(x, ys) if is_real_vector(x) else from_reals(ys[0], x)
        like = otu.tree_zeros_like(jax.eval_shape(self.outer.image, x))
        pulls = (Term.of(link, like).adjoint(y) for link, y in zip(self.links, ys, strict=True))
        return from_reals(functools.reduce(operator.add, pulls), like)


def _by_term(penalty: Penalty, x: PyTree, direct: Array, linked: list[Array]) -> list[PyTree]:
    """The multipliers of the summands, from those of the terms of `penalty.split()`."""
    written, ys, found = penalty.summands, iter(linked), {}
    whole = Group(penalty, tuple(range(len(written))))
    groups = grouped(written) if isinstance(penalty, Sum) else [whole]
    chosen = direct_place([group.penalty for group in groups])
    for i, (h, places) in enumerate(groups):
        split = h.split()
        own = [next(ys) for _ in split.links]
        if split.direct is not None:
            own.insert(0, direct if i == chosen else next(ys))
        total, terms = Written.by_links(h).dual(x, own), [written[place] for place in places]
        step = jax.lax.stop_gradient(max_abs(x) / max_abs(total))
        step = jnp.where((step > 0) & (step < jnp.inf), step, 1)
        for place, term, y in zip(places, terms, shares(terms, x, total, step), strict=True):
            found[place] = term.as_multiplier(x, y, step) if is_real_vector(x) else y
    return [found[place] for place in sorted(found)]


def _of_trials(problem: Problem, x: PyTree, linked: list[Array] | None) -> tuple[PyTree, ...]:
    """The term that is met exactly takes what the others leave of `−∇f`."""
    loss, penalty = problem.loss, with_precision(problem.penalty, real_dtype(x))
    if linked is not None:
        loss, penalty = on_data(loss, penalty, x)
        working = Working.of(stop_gradient(problem)).problem.penalty
        linked = working.unscaled(linked) if isinstance(working, Balanced) else linked
    terms, linked = Terms.of(loss, penalty, x), linked or []
    direct = -terms.value_and_grad(to_reals(x))[1] - terms.pull(linked)
    if not isinstance(loss, OnResiduals):
        return tuple(_by_term(penalty, x, direct, linked))
    others = [] if isinstance(penalty, Zero) else _by_term(penalty, x, direct, linked[1:])
    return from_reals(linked[0], terms.links[0].like), *others


@cold_program
def _of_lanes(problem: Problem, varying: Varying, x: PyTree, linked: Any, stats: Stats) -> Any:
    """The multipliers of each lane, and the counts with the gradient that they took."""

    def of_lane(own: Varying, x: PyTree, linked: Any) -> tuple[PyTree, ...]:
        return _of_trials(with_lane(problem, own), x, linked)

    return (jax.vmap(of_lane) if varying else of_lane)(varying, x, linked), stats.plus(1, 1)


def with_duals(problem: Problem, varying: Varying, solution: Solution, smoothing: Any) -> Solution:
    """The result of a solver's trials, with `duals` if the penalty is a convex set or sum.

    They take a gradient of the loss. Under `smoothing` those of links would have no derivatives.
    """
    h, solver = problem.penalty, problem.solver
    is_set_or_sum = h.is_set or len(h.summands) > 1 or not h.has_prox
    are_known = not (solver.by_values or solver.splits and smoothing is not None)
    if not (is_set_or_sum and h.convex and are_known) or isinstance(h, Zero):
        return solution
    duals, stats = _of_lanes(problem, varying, solution.x, solution._duals, solution.stats)
    return replace(solution, duals=duals, stats=stats)
