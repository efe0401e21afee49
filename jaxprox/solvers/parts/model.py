"""Minimises a local model of `f`, plus `h`, with one of our own solvers."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.trees import (
    Linear,
    flatten,
    from_reals,
    is_complex,
    matmul,
    select,
    size,
    to_reals,
    unflatten,
)
from jaxprox.losses.base import Loss
from jaxprox.losses.restricted import Restricted
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.protocols import Coordinatewise
from jaxprox.runtime.reductions import inner, max_abs
from jaxprox.solvers.base import Solver, State, Stats
from jaxprox.solvers.newton.descent import descend
from jaxprox.solvers.newton.kinks import Kinks
from jaxprox.solvers.newton.system import System
from jaxprox.solvers.parts.points import Pair, Point, bend, evaluate

_MOST_FACTORED = 256  # coordinates. Each Newton solve factors a matrix of this order.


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


def _minimise_on_faces(model: QuadraticModel, penalty: Penalty, tol: Array) -> PyTree:
    """The minimiser of a small model, or its centre if the Hessian is not positive definite.

    On nearly collinear columns a gradient method needs many thousands of steps to find the support.
    This takes about one Newton solve for each coordinate that enters or leaves.
    """
    x = flatten(model.centre)
    H = jax.vmap(model.times)(jnp.eye(len(x), dtype=x.dtype))
    dense = QuadraticModel(x, flatten(model.slope), functools.partial(matmul, H))
    kinks = Kinks(cast(Coordinatewise, penalty).on(model.centre), jnp.ones_like(x))
    system = System.of(Restricted.of(dense, x, jnp.arange(len(x))), kinks, direct=True)
    return unflatten(descend(system, system.blank(), x, tol, 10 * len(x)).x, model.centre)


def newton_trial(
    solver: Solver, loss: Loss, penalty: Any, base: Point, H: Linear, tol: Array, limit: Any
) -> Proposal:
    """Minimises the model with the Hessian `H` at `base`, to a subgradient of `tol`."""
    model = QuadraticModel(base.x, base.gradient, H)
    x0, products = base.x, 0
    is_simple = penalty.convex and isinstance(penalty, Coordinatewise) and not is_complex(x0)
    if is_simple and size(x0) <= _MOST_FACTORED:
        x0, products = _minimise_on_faces(model, penalty, tol / 2), size(x0)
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
