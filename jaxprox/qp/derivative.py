"""The derivatives of a QP's solution and multipliers, from the solver's last factorisation.

On the active set they solve `Q·dx + C_Sᵀ·dy = −s` and `C_S·dx = −e`, where `s` and `e` are what the
change of the data alone does to the Lagrangian's gradient and to the held rows (Amos and Kolter
2017). Where the solution is not unique, as at a tie of an LP, this takes the least-squares answer.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.tolerances import half_digits, most_digits, third_of_digits
from jaxprox.core.trees import Linear, stop_gradient
from jaxprox.qp.active_set import correct_to_bounds
from jaxprox.qp.form import QP
from jaxprox.qp.method import Answer
from jaxprox.qp.pins import Pins
from jaxprox.runtime.krylov import least_squares
from jaxprox.runtime.reductions import max_abs
from jaxprox.runtime.tiles import rarely

MOST_CORRECTIONS = 100


def or_least_squares(found: Array, last_step: Array, product: Linear, rhs: Array, n: int) -> Array:
    """`found` if its corrections have settled, and else the least-squares answer of the system."""

    def slowly() -> Array:
        scale = max_abs(rhs)
        return scale * least_squares(product, rhs / scale, most_digits(rhs), 40 * n + 200)[0]

    return rarely(last_step > third_of_digits(rhs), slowly, found)


def _solve_system(qp: QP, answer: Answer, rhs: Array) -> Array:
    """The scaled system's solution: `dx`, and then `dy`.

    What pushes a pinned coordinate goes straight to its row, so that its size harms no other entry.
    """
    n, active, pins = len(qp.q), answer.active, Pins.of(qp)
    # A bound on a coordinate that an equation pins too follows that equation, which can move only
    # to the bound's free side.
    is_equation = active.held & (qp.lower == qp.upper)
    follows = active.held & ~is_equation & (pins.pattern.times(pins.tally(is_equation)) > 0)
    held = active.held & ~follows
    top, pinned = rhs[:n], pins.tally(held) > 0
    top, bottom = jnp.where(pinned, 0, top), jnp.where(held, rhs[n:], 0)
    moves = pins.pattern.times(pins.placed(held, bottom, jnp.zeros_like(top)))
    bottom = jnp.where(follows, moves * pins.coefficients, bottom)
    system = qp._replace(q=-top, target=None if qp.root is None else jnp.zeros_like(qp.target))
    start, goal = (jnp.zeros_like(top), jnp.zeros_like(bottom)), 4 * most_digits(rhs)
    found = correct_to_bounds(
        system, active.on_held, answer.rho, answer.inverse, bottom, start, goal, MOST_CORRECTIONS
    )

    # At a vertex `dx` is only rounding, which an optimiser such as Adam would follow. A true move
    # is along the held rows, and far longer than what it does to them.
    across = jnp.where(active.held, qp.times(found.x), 0)
    least = jnp.where(jnp.sum(held) >= n, most_digits(rhs), half_digits(rhs))
    is_noise = (max_abs(across) >= least * max_abs(found.x)) & (max_abs(bottom) == 0)
    dx = jnp.where(is_noise, 0, found.x)
    product, own = functools.partial(_product, qp, active.held), jnp.concatenate([top, bottom])
    both = or_least_squares(jnp.concatenate([dx, found.y]), found.size, product, own, n)
    dx, dy = both[:n], jnp.where(held, both[n:], 0)
    left = jnp.where(pinned, qp.curve(dx) + qp.adjoint(dy) - rhs[:n], 0)
    return jnp.concatenate([dx, dy + pins.balancing(held, left)])


def _product(qp: QP, held: Array, v: Array) -> Array:
    dx, dy = jnp.split(v, [len(qp.q)])
    top = qp.curve(dx) + qp.adjoint(jnp.where(held, dy, 0))
    return jnp.concatenate([top, jnp.where(held, qp.times(dx), 0)])


@eqx.filter_custom_jvp
def attach_derivatives(qp: QP, answer: Answer) -> tuple[Array, Array]:
    """`answer.x` and `answer.y`, with their derivatives in `qp`."""
    return answer.x, answer.y


@attach_derivatives.def_jvp
def _attached_jvp(primals: Any, tangents: Any) -> Any:
    (qp, answer), (x, y) = (
        primals,
        attach_derivatives(*primals),
    )  # so that higher derivatives see them move
    active, (columns, rows, cost) = answer.active, answer.scaling

    def conditions(qp: QP) -> tuple[Array, Array, Array]:
        prices = active.prices(qp)
        slope = qp.gradient(x) + qp.adjoint(jnp.where(active.held, y, prices))
        return slope, jnp.where(active.held, qp.times(x) - active.bounds(qp), 0), prices

    at, moved = eqx.filter_jvp(conditions, (qp,), (tangents[0],))
    slope, excess, prices = eqx.combine(moved, jax.tree.map(jnp.zeros_like, at))
    scaled = answer.scaling.applied(qp)
    frozen = stop_gradient(scaled)
    change = jax.lax.custom_linear_solve(
        lambda v: _product(scaled, active.held, v),
        -jnp.concatenate([slope * (columns / cost), excess * rows]),
        lambda _, rhs: _solve_system(frozen, answer, rhs),
        symmetric=True,
    )
    return (x, y), (change[: len(x)] * columns, change[len(x) :] * (rows * cost) + prices)
