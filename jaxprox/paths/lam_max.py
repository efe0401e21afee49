"""The largest useful λ."""

from typing import Any, cast

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox._trees import flatten, real_dtype, replace
from jaxprox.engine.minimize import LossLike, minimize
from jaxprox.losses.base import as_loss
from jaxprox.penalties.base import Penalty


def lam_max(loss: LossLike, penalty: Penalty, x0: PyTree | None = None) -> Array:
    """The least `lam` at which every penalised coordinate stays at zero.

    Coordinates of weight zero are fitted first. For a convex penalty the result is exact. For a
    nonconvex one it is where no single coordinate, or group, gains by a step of one over its
    curvature; several together still may. The penalty's own `lam` is ignored, and `x0` gives the
    shape of `x` if the loss cannot.
    """
    if not hasattr(penalty, "_lam_max"):
        raise TypeError(f"{type(penalty).__name__} has no largest useful lam that is known.")
    loss = as_loss(loss)
    x = otu.tree_zeros_like(loss.as_point(x0, "x0"))
    flat = replace(cast(Any, penalty), lam=real_dtype(x).type(1))._on(x)
    weights: Any = 1.0
    if flat.weights is not None:
        x = minimize(loss, replace(penalty, lam=real_dtype(x).type(1e18)), x, warn=False).x
        weights = jnp.where(flat.weights > 0, flat.weights, jnp.inf)
    curvature = flatten(loss._diagonal(x))
    step = 1 / jnp.where(curvature > 0, curvature, 1)
    return jnp.max(flat._lam_max(flatten(loss.value_and_grad(x)[1]), step) / weights)
