"""Minimises a local model of `f`, plus `h`, with one of our own solvers."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.trees import (
    Linear,
    flatten,
    from_reals,
    inner,
    max_abs,
    select,
    size,
    to_reals,
    unflatten,
)
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import Solver, State, Stats
from jaxprox.solvers.parts import active_set
from jaxprox.solvers.parts.points import Pair, Point, bend, evaluate


class QuadraticModel(Loss):
    """`⟨g, d⟩ + ½⟨d, Hd⟩` in `d = x − centre`. It lives inside one solver step."""

    centre: PyTree
    slope: PyTree
    times: Any = static()

    is_quadratic: ClassVar[bool] = True

    def __call__(self, x: PyTree) -> Array:
        return self.value_and_grad(x)[0]

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        d = otu.tree_sub(x, self.centre)
        image = from_reals(self.times(to_reals(d)), x)
        return inner(d, self.slope) + inner(d, image) / 2, otu.tree_add(self.slope, image)


class TaylorModel(Loss):
    """The series of `f(centre + d) − f(centre)` to `degree`, plus `σ‖d‖^(degree + 1)`."""

    centre: Array
    slope: Array
    sigma: Array
    gradient: Linear = static()
    degree: int = static()

    def __call__(self, x: Array) -> Array:
        return self.value_and_grad(x)[0]

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        d, derivative = x - self.centre, self.gradient
        pull = self.sigma * inner(d, d) ** ((self.degree - 1) / 2) * d
        value, gradient = inner(d, self.slope + pull), self.slope + (self.degree + 1) * pull
        for order in range(1, self.degree):
            derivative = functools.partial(_along, derivative, d)
            term = derivative(self.centre) / math.factorial(order)
            value, gradient = value + inner(d, term) / (order + 1), gradient + term
        return value, gradient


def _along(function: Linear, d: Array, x: Array) -> Array:
    return jax.jvp(function, (x,), (d,))[1]


def solve_model(
    solver: Solver,
    model: Loss,
    penalty: Penalty,
    x0: PyTree,
    done: Callable[[State], Array],
    limit: Any,
) -> State:
    """The state at which `done` first holds, or the last one within `limit` trials."""

    def trial(carry: tuple[State, Array]) -> tuple[State, Array]:
        return solver.step(model, penalty, carry[0]), carry[1] + 1

    def goes_on(carry: tuple[State, Array]) -> Array:
        state, count = carry
        return (count == 0) | ~done(state) & ~state.stalled & jnp.isfinite(state.value) & (
            count < limit
        )

    start = solver.init(model, penalty, x0), jnp.int32(0)
    return jax.lax.while_loop(goes_on, trial, start)[0]


class Proposal(NamedTuple):
    """The minimiser of a quadratic model, evaluated."""

    point: Point
    bent: Array  # how far `f` is above its tangent there
    modelled: Array  # how far the model is
    work: Stats  # of the inner solver


def newton_trial(
    solver: Solver, loss: Loss, penalty: Any, base: Point, H: Linear, tol: Array, limit: Any
) -> Proposal:
    model = QuadraticModel(base.x, base.gradient, H)
    x0, products = base.x, 0
    if active_set.applies(penalty, x0):
        x, products = flatten(x0), size(x0)
        dense = jax.vmap(H)(jnp.eye(len(x), dtype=x.dtype))
        x0 = unflatten(
            active_set.minimise_faces(penalty.on(x0), dense, x, flatten(base.gradient), tol / 2),
            x0,
        )
    solved = solve_model(solver, model, penalty, x0, lambda state: state.stationarity <= tol, limit)
    trial = evaluate(loss, penalty, solved.x, solved.step_size)
    # The inner solver's subgradient, with the true gradient in place of the model's, is no larger.
    bound = solved.stationarity + max_abs(otu.tree_sub(trial.gradient, solved.gradient))
    modelled = (
        inner(otu.tree_sub(trial.x, base.x), otu.tree_sub(solved.gradient, base.gradient)) / 2
    )
    bent = bend(loss, base, trial, Pair.between(base, trial))
    trial = select(jnp.isfinite(bound), trial._replace(stationarity=bound), trial)
    return Proposal(trial, bent, modelled, solved.stats.plus(products))


def differences(old: Any, new: Any) -> tuple[Array, Array]:
    """The move and its change of gradient, as real vectors."""
    return to_reals(otu.tree_sub(new.x, old.x)), to_reals(otu.tree_sub(new.gradient, old.gradient))
