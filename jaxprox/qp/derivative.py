"""The derivatives of a QP's solution and multipliers, from the solver's last factorisation.

On the active set they solve `Q·dx + C_Sᵀ·dy = −s` and `C_S·dx = −e`, where `s` and `e` are what the
change of the data alone does to the Lagrangian's gradient and to the held rows (Amos and Kolter
2017). Where the solution is not unique, as at a tie of an LP, this takes the least-squares answer.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.krylov import least_squares
from jaxprox.core.trees import epsilon, max_abs, reduced, stop_gradient
from jaxprox.qp.active_set import corrected
from jaxprox.qp.form import QP
from jaxprox.qp.method import Answer
from jaxprox.runtime.rare import rarely


def _solved(qp: QP, answer: Answer, rhs: Array) -> Array:
    """The scaled system's solution: `dx`, and then `dy`."""
    n, held, eps = len(qp.q), answer.active.held, epsilon(rhs)
    top, bottom = rhs[:n], jnp.where(held, rhs[n:], 0)
    found = corrected(
        qp,
        jnp.where(held, answer.rho, 0),
        answer.inverse,
        lambda dx: (qp.curve(dx) - top, qp.times(dx) - bottom),
        jnp.zeros_like(top),
        jnp.zeros_like(bottom),
        eps**0.65,
        100,
    )

    def slowly() -> Array:
        scale = max_abs(rhs)
        own = jnp.concatenate([top, bottom]) / scale
        return (
            scale * least_squares(lambda v: _product(qp, held, v), own, eps**0.75, 40 * n + 200)[0]
        )

    # At a vertex `dx` is only rounding, which an optimiser such as Adam would follow.
    (move, force), _ = reduced([jnp.pad(found.x, (0, len(held))), jnp.pad(found.y, (0, n))], [])
    dx = jnp.where(move <= eps**0.8 * force, 0, found.x)
    return rarely(found.size > eps**0.35, slowly, jnp.concatenate([dx, found.y]))


def _product(qp: QP, held: Array, v: Array) -> Array:
    dx, dy = jnp.split(v, [len(qp.q)])
    top = qp.curve(dx) + qp.adjoint(jnp.where(held, dy, 0))
    return jnp.concatenate([top, jnp.where(held, qp.times(dx), 0)])


@eqx.filter_custom_jvp
def attached(qp: QP, answer: Answer) -> tuple[Array, Array]:
    """`answer.x` and `answer.y`, with their derivatives in `qp`."""
    return answer.x, answer.y


@attached.def_jvp
def _attached_jvp(primals: Any, tangents: Any) -> Any:
    (qp, answer), (x, y) = primals, attached(*primals)  # so that higher derivatives see them move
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
        lambda _, rhs: _solved(frozen, answer, rhs),
        symmetric=True,
    )
    return (x, y), (change[: len(x)] * columns, change[len(x) :] * (rows * cost) + prices)
