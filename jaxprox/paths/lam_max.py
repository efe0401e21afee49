"""The largest useful λ."""

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox._trees import real_dtype, replace
from jaxprox.engine.minimize import minimize
from jaxprox.engine.problem import LossLike
from jaxprox.losses.base import as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.protocols import Sparsifying


def lam_max(loss: LossLike, penalty: Penalty, x0: PyTree | None = None) -> Array:
    """The least `lam` at which every penalised coordinate stays at zero.

    Coordinates of weight zero are fitted first. For a convex penalty the result is exact. For a
    nonconvex one it is where no single coordinate, or group, gains by a step of one over its
    curvature; several together still may. The penalty's own `lam` is ignored, and `x0` gives the
    shape of `x` if the loss cannot.
    """
    if not isinstance(penalty, Sparsifying):
        raise TypeError(f"{type(penalty).__name__} has no zeroing_lam, so give the grid of lams.")
    loss = as_loss(loss)
    x = otu.tree_zeros_like(loss.as_point(x0, "x0"))
    if getattr(penalty, "weights", None) is not None:
        x = minimize(loss, replace(penalty, lam=real_dtype(x).type(1e18)), x, warn=False).x
    steps = jax.tree.map(lambda c: 1 / jnp.where(c > 0, c, 1), loss.hessian_diagonal(x))
    return penalty.zeroing_lam(loss.value_and_grad(x)[1], steps)
