"""The largest useful λ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.tolerances import most_digits
from jaxprox.core.trees import real_dtype, replace
from jaxprox.engine.iteration.stopping import Stationarity, default_tol
from jaxprox.engine.method import solve_one
from jaxprox.engine.pose import pose
from jaxprox.engine.problem import LossLike, Options, Problem
from jaxprox.engine.variables.working import Working
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.transformed import unwrap_penalty
from jaxprox.penalties.protocols import Sparsifying
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import cold_program
from jaxprox.solvers.first_order.npg import NPG


@cold_program
def _find_top(problem: Problem[Loss, Any]) -> tuple[Array, PyTree]:
    """`lam_max` and the solution there, in which any unpenalised coordinates have been fitted.

    That fit is a solve at a λ so large that nothing else leaves zero.
    """
    zero, given = otu.tree_zeros_like(problem.x0), problem.penalty
    own, frame = Working.of(replace(problem, x0=zero, solver=NPG()))
    penalty, units = unwrap_penalty(own.penalty, "units")
    units = otu.tree_ones_like(otu.tree_real(zero)) if units is None else units

    def level(v: PyTree) -> Array:
        steps = jax.tree.map(lambda c: 1 / jnp.where(c > 0, c, 1), own.loss.hessian_diagonal(v))
        gradient = otu.tree_div(own.loss.value_and_grad(v)[1], units)
        return penalty.zeroing_lam(gradient, otu.tree_mul(otu.tree_mul(steps, units), units))

    v = zero
    if given.free_coordinates(zero) is not None or getattr(given, "weights", None) is not None:
        lam = jax.lax.stop_gradient(
            jnp.clip(1e6 * level(v), 1e18, jnp.finfo(real_dtype(v)).max ** 0.8)
        )
        tol = default_tol(v) / 30
        options = Options(Stationarity(), 0, tol, 5000, assisted=True)
        null = replace(
            problem, penalty=replace(given, lam=lam), x0=zero, solver=NPG(), options=options
        )
        v = solve_one(Working.of(null).problem).x
    # The margin covers rounding, so that a solve at this λ gives exact zeros.
    return level(v) * (1 + most_digits(v)), frame.outward(v)


def top_of_path(problem: Problem) -> tuple[Array, PyTree]:
    """`lam_max` of a problem whose `lam` is one number, and the solution there."""
    if not isinstance(problem.penalty, Sparsifying):
        name = type(problem.penalty).__name__
        raise TypeError(
            f"{name} has no largest useful lam that is known. Give lams, or define zeroing_lam."
        )
    return _find_top(problem)


@on_any_mesh
def lam_max(loss: LossLike, penalty: Penalty, x0: PyTree | None = None) -> Array:
    """The least `lam` at which every penalised coordinate stays at zero.

    Coordinates of weight zero are fitted first. For a convex penalty the result is exact. For a
    nonconvex one it is where no single coordinate, or group, gains by a step of one over its
    curvature; several together still may. The penalty's own `lam` is ignored, and `x0` gives the
    shape of `x` if the loss cannot.
    """
    penalty = replace(penalty, lam=np.ones(())) if isinstance(penalty, Sparsifying) else penalty
    return top_of_path(pose(loss, penalty, x0).problem)[0]
