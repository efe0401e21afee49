"""The duality gap of the Lasso and its relatives: a certified bound on `F(x) − min F`."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jax.scipy.special import xlogy
from jaxtyping import Array, PyTree

from jaxprox._trees import flatten, inner, is_traced
from jaxprox.engine.stopping import Test, ratio
from jaxprox.losses.base import Loss
from jaxprox.losses.glm import Logistic
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.penalties.base import Penalty, Rescaled
from jaxprox.penalties.grouped import GroupL1
from jaxprox.penalties.separable import L1, ElasticNet
from jaxprox.solvers.base import State


def duality_gap(loss: Any, penalty: Any, x: PyTree, value: Array, gradient: PyTree) -> Array:
    """The gap to the dual point `share·ℓ′(Ax)`, with `share` the largest that is feasible."""
    given, units = (
        (penalty.penalty, flatten(penalty.units)) if isinstance(penalty, Rescaled) else (penalty, 1)
    )
    flat, g = given.on(x), flatten(gradient) / units
    size = flat.norms(g) if isinstance(flat, GroupL1) else jnp.abs(g)
    l1, l2 = flat.pieces()[0] if isinstance(flat, ElasticNet) else (flat.strengths, 0)
    share = 1 / jnp.max(jnp.where((l2 > 0) | (size <= l1), 1, size / l1))
    conjugate: Any = 0
    if isinstance(flat, ElasticNet):
        excess = jnp.maximum(share * size - l1, 0)
        conjugate = jnp.sum(jnp.where(l2 > 0, excess**2 / (2 * jnp.where(l2 > 0, l2, 1)), 0))
    if isinstance(loss, LeastSquares):  # the residual enters only through `f` and `⟨g, x⟩`
        cost = penalty(x)
        return (1 - share) ** 2 * (value - cost) + share * inner(gradient, x) + cost + conjugate

    def entropy(image: Array, target: Array) -> Array:
        wrong = share * jnp.abs(loss.slope(image, target))
        return xlogy(wrong, wrong) + xlogy(1 - wrong, 1 - wrong)

    return value + jnp.sum(loss.weighted(entropy, loss.operator(x))) + conjugate


class Gap(Test):
    """The duality gap, over the objective at zero."""

    tolerances: ClassVar[dict[int, float]] = {32: 1e-5, 64: 1e-9}

    def check(self, loss: Loss, penalty: Penalty) -> None:
        if not (
            isinstance(loss, LeastSquares | Logistic)
            and isinstance(penalty, L1 | ElasticNet | GroupL1)
        ):
            raise TypeError(
                "stop='gap' needs LeastSquares or Logistic, with L1, ElasticNet or GroupL1, but "
                f"this is {type(loss).__name__} with {type(penalty).__name__}."
            )
        strengths = jax.tree.leaves((penalty.lam, penalty.weights))
        if not is_traced(strengths) and not all(np.all(np.asarray(a) > 0) for a in strengths):
            raise ValueError(
                "stop='gap' cannot certify unpenalised coordinates: lam and the weights must be "
                "positive. Use stop='stationarity'."
            )

    def init(self, loss: Loss, penalty: Penalty, state: State) -> Any:
        return loss(otu.tree_zeros_like(state.x))

    def __call__(self, loss: Loss, penalty: Penalty, old: State, new: State, scale: Any) -> Array:
        return ratio(
            jnp.maximum(duality_gap(loss, penalty, new.x, new.value, new.gradient), 0), scale
        )
