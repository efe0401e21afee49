"""The duality gap of the Lasso and its relatives: a certified bound on `F(x) − min F`."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.trees import flatten, is_complex, is_traced, matmul, ratio, replace
from jaxprox.engine.iteration.stopping import Test
from jaxprox.losses.base import Loss
from jaxprox.losses.glm import Logistic, Poisson
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.transformed import unwrap_penalty
from jaxprox.penalties.sparsity.grouped import GroupL1
from jaxprox.penalties.sparsity.separable import L1, ElasticNet
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import inner
from jaxprox.solvers.base import State


def _orthogonal_slopes(loss: Any, image: Array, free: Array, count: int) -> Array:
    """`ℓ′` for each row, after a Newton step that makes it orthogonal to the `free` columns."""
    index = jnp.nonzero(free, size=count, fill_value=len(free))[0]
    columns = loss.operator.columns(jnp.minimum(index, len(free) - 1)) * (index < len(free))[None]
    z, y = loss.shifted(image), loss.target
    slope, curvature = loss.slope(z, y), loss.curvature(z, y)
    hessian = matmul(columns.T, loss.by_rows(curvature)[:, None] * columns)
    pull = matmul(loss.by_rows(slope), columns)
    step = pull / jnp.where(hessian[0] > 0, hessian[0], 1) if count == 1 else None
    step = linalg.lstsq(hessian, pull)[0] if step is None else step
    return slope - curvature * matmul(columns, step)


def duality_gap(loss: Any, penalty: Any, state: State, free: int) -> Array:
    """The gap to the dual point `share·ℓ′(Ax)`, with `share` the largest that is feasible.

    Up to `free` unpenalised columns are projected out of it first.
    """
    x, gradient, cost = state.x, state.gradient, penalty(state.x)
    given, units = unwrap_penalty(penalty, "units")
    flat, plain = given.on(x), isinstance(loss, LeastSquares) and not free
    if not plain:
        image = loss.operator(x)
        slope = loss.slope(loss.shifted(image), loss.target.reshape(image.shape))
    if free:
        mask = flatten(given.free_coordinates(x))
        slope = _orthogonal_slopes(loss, image, mask, free)
        gradient = loss.operator.adjoint(loss.by_rows(slope), x)
        gradient = jnp.where(mask & (jnp.cumsum(mask) <= free), 0, gradient)
    g = flatten(gradient) / (1 if units is None else flatten(units))
    size = flat.norms(g) if isinstance(flat, GroupL1) else jnp.abs(g)
    l1, l2 = flat.pieces()[0] if isinstance(flat, ElasticNet) else (flat.strengths, 0)
    share = 1 / jnp.max(jnp.where((l2 > 0) | (size <= l1), 1, size / l1))
    gap = cost + share * inner(gradient, x)
    if isinstance(flat, ElasticNet):
        excess = jnp.maximum(share * size - l1, 0)
        gap += jnp.sum(jnp.where(l2 > 0, excess**2 / (2 * jnp.where(l2 > 0, l2, 1)), 0))
    if plain:  # the residual enters only through `f`
        return gap + (1 - share) ** 2 * (state.value - cost)

    def young(z: Array, y: Array) -> Array:
        s = share * slope
        terms = loss.misfit(z, y) + loss.conjugate(s, y) - s * z
        return jnp.where(loss.by_rows(jnp.ones_like(z)) > 0, terms, 0)

    return gap + jnp.sum(loss.weighted(young, image))


class Gap(Test):
    """The duality gap, over the objective at zero."""

    free: int = static(default=0)  # how many coordinates may be unpenalised

    tolerances: ClassVar[dict[int, float]] = {32: 1e-5, 64: 1e-9}

    def fitted(self, loss: Loss, penalty: Penalty, x: PyTree) -> Test:
        if not (
            isinstance(loss, LeastSquares | Logistic | Poisson)
            and isinstance(penalty, L1 | ElasticNet | GroupL1)
        ):
            raise TypeError(
                "stop='gap' needs LeastSquares, Logistic or Poisson, with L1, ElasticNet or "
                f"GroupL1, but this is {type(loss).__name__} with {type(penalty).__name__}."
            )
        fits = has_columns(loss) and not is_complex(x)
        if is_traced((penalty.weights, getattr(penalty, "groups", None))):
            return Gap(int(fits))
        known = replace(penalty, lam=np.ones(())) if is_traced(penalty.lam) else penalty
        with jax.ensure_compile_time_eval():
            zero = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), x)
            free = sum(int(a.sum()) for a in jax.tree.leaves(known.free_coordinates(zero)))
        if free and not fits or not all(np.any(lam) for lam in jax.tree.leaves(known.lam)):
            raise ValueError(
                "stop='gap' needs a positive lam, and takes unpenalised coordinates only for one "
                "real response on a stored matrix. Use stop='stationarity'."
            )
        return Gap(free)

    def init(self, loss: Loss, penalty: Penalty, state: State) -> Any:
        return loss.size_of(loss(otu.tree_zeros_like(state.x)))

    def __call__(self, loss: Loss, penalty: Penalty, old: State, new: State, scale: Any) -> Array:
        return ratio(jnp.maximum(duality_gap(loss, penalty, new, self.free), 0), scale)
