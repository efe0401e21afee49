"""Solves a dense convex sum that is no quadratic program, with the solver of `jaxprox.convex`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.convex.derivative import attach_derivatives
from jaxprox.convex.form import Form
from jaxprox.convex.method import Answer, solve
from jaxprox.convex.readout import arguments, lagrangian_of_terms, value_of_terms
from jaxprox.core.component import is_valid
from jaxprox.core.status import Status
from jaxprox.core.tolerances import vanishing
from jaxprox.core.trees import (
    from_reals,
    is_real_vector,
    real_dtype,
    select,
    to_reals,
    with_precision,
)
from jaxprox.engine.dense import Dense
from jaxprox.engine.duals import Written
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.sums import is_constraining
from jaxprox.penalties.combining.transformed import unwrap_penalty
from jaxprox.qp.form import QP
from jaxprox.qp.pins import snap_to_bounds
from jaxprox.runtime.reductions import max_abs


class _Posed(NamedTuple):
    """A problem's form, its written terms, and the places of the rows of each."""

    form: Form
    written: list[Written]
    places: list[list[slice]]

    @classmethod
    def of(cls, problem: Problem) -> "_Posed":
        loss, x = problem.loss, problem.x0
        jax.eval_shape(loss, x)  # so that a wrong shape is reported by the loss
        penalty, tilt = unwrap_penalty(with_precision(problem.penalty, real_dtype(x)), "tilt")
        written = [Written.of(h, x) for h in penalty.summands]
        terms = [term for one in written for term in one.terms(x)]
        blocks = [rows for one in written for rows in one.blocks]
        form, places = Form.of(loss, x, terms, blocks)
        form = form if tilt is None else form.tilted(tilt)
        curved, flat = iter(places[: len(terms)]), iter(places[len(terms) :])
        own = [
            [next(flat) for _ in one.blocks] + [next(curved) for _ in one.links] for one in written
        ]
        return cls(form, written, own)

    def on_x(self) -> list[tuple[Penalty, slice]]:
        """The curved terms whose argument is `x` itself, with their rows."""
        return [
            (link.penalty, at)
            for one, places in zip(self.written, self.places, strict=True)
            if one.outer.forward is None
            for link, at in zip(one.links, places, strict=False)
            if link.forward is None
        ]


def _exactly(problem: Problem, posed: _Posed, answer: Answer) -> Array:
    """`x` with the structure that its terms give it, such as zeros, bounds and a low rank.

    That is the prox's output for a term that is no set. A set that has the best claim to be met
    exactly contains the result.
    """
    x, on_x, nearest = answer.x, posed.on_x(), arguments(posed.form, answer, answer.x, answer.y)
    columns = answer.scaling.columns
    room = problem.options.tol * max_abs(x / columns) * columns
    for h, at in on_x:
        is_near = abs(nearest[at] - answer.x) <= room
        x = jnp.where(is_near & (x != 0) & ((nearest[at] == 0) | (not h.is_set)), nearest[at], x)
    point = from_reals(snap_to_bounds(posed.form.qp, answer.active, x), problem.x0)
    direct = with_precision(unwrap_penalty(problem.penalty, "tilt")[0], x.dtype).split().direct
    is_met = not on_x and is_real_vector(point)  # as rows, which Newton's method meets exactly
    if direct is not None and is_constraining(direct) and not is_met:
        point = select(direct(point) < jnp.inf, point, direct.prox(point, vanishing(x)))
    return to_reals(point)


class ByNewton(Dense):
    def name(self, problem: Problem) -> str:
        return "Newton"

    def rows(self, problem: Problem) -> QP:
        return _Posed.of(problem).form.qp

    def answer(self, problem: Problem, y0: Any) -> Answer:
        posed, options, x0 = _Posed.of(problem), problem.options, problem.x0
        direct = with_precision(problem.penalty, real_dtype(x0)).split().direct
        if posed.form.smooth is not None and direct is not None:  # it may be undefined elsewhere
            x0 = direct.prox(x0, vanishing(x0))
        answer = solve(posed.form, to_reals(x0), y0, options.tol, options.max_steps)
        curved = [one.penalty for one in posed.written if one.links]
        valid = is_valid((problem.loss, curved, options), x0)
        return answer._replace(
            x=jnp.where(answer.steps > 0, _exactly(problem, posed, answer), answer.x),
            status=jnp.where(valid, answer.status, Status.invalid_input.value),
        )

    def read(self, problem: Problem, answer: Answer, traced: bool) -> tuple[Array, Array, Array]:
        form = _Posed.of(problem).form
        x, y = attach_derivatives(form, answer) if traced else answer[:2]
        return x, y, problem.loss(from_reals(x, problem.x0)) + value_of_terms(form, answer, x, y)

    def duals(self, problem: Problem, x: Array, y: Array) -> tuple[PyTree, ...]:
        (_, written, places), point = _Posed.of(problem), from_reals(x, problem.x0)
        pairs = zip(written, places, strict=True)
        return tuple(one.dual(point, [y[at] for at in own]) for one, own in pairs)

    def lagrangian(self, problem: Problem, found: Solution) -> Array:
        form, x = _Posed.of(problem).form, to_reals(found.x)
        return problem.loss(found.x) + lagrangian_of_terms(form, x, found._duals)
