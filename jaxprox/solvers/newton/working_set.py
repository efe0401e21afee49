"""Chooses the few coordinates that Newton's method works on, and fits a given few."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import gather, replace, scatter
from jaxprox.losses.restricted import Restricted, stays_sparse
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.sparsity.separable import Zero
from jaxprox.solvers.newton.descent import descend
from jaxprox.solvers.newton.kinks import Face, Kinks
from jaxprox.solvers.newton.system import System

_LIKELY = 0.8  # the urgency from which a sparse working set takes a column
_FIT_STEPS = 60  # Newton steps of one fit. Separable classes, which have no minimum, use them all.


def choose_working_set(
    A: Any, kinks: Kinks, face: Face, x: Array, gradient: Array, capacity: int
) -> Array:
    """The coordinates in use, and then those nearest to moving.

    If those in use leave no room, it takes the ones that are furthest from stationary.
    """
    p = len(x)
    if capacity == p:
        return jnp.arange(p, dtype=jnp.int32)
    urgency = jnp.nan_to_num(kinks.urgency(x, gradient), posinf=0)
    used = face.free & ((x != 0) | (face.ray == 0))
    crowded = jnp.sum(used) >= 0.95 * capacity
    scores = jnp.where(
        crowded,
        kinks.along(face._replace(ray=face.slope), face.slope),
        jnp.where(used, 2, urgency / (1 + urgency)),
    )
    index = jax.lax.top_k(scores.astype(jnp.float32), capacity)[1].astype(jnp.int32)
    if stays_sparse(A, capacity):  # its cost is that of its entries, so it need not be full
        index = jnp.where((used | face.free | (urgency > _LIKELY))[index], index, p)
    whole = kinks.whole(scatter(jnp.zeros(p, bool), index, True))
    return jnp.where(whole.at[index].get(mode="fill", fill_value=False), index, p)


def fit_support(
    part: Restricted, penalty: L0 | None, v: Array, index: Array, target: Any, wanted: Any = None
) -> tuple[Array, Array]:
    """`v`, and the loss there, once the least subgradient on `index` is down to `target`.

    `part` is the loss on those coordinates. A flat `L0` brings its ℓ1 and ℓ2 terms and its box.
    `wanted` is as for `descend`.
    """
    empty, y = index >= len(v), gather(v, index)
    kept: Any = Zero()
    if penalty is not None:
        kept = replace(penalty.at(jnp.minimum(index, len(v) - 1)), lam=jnp.zeros((), v.dtype))
        y = jnp.where(empty, 0, kept.candidate(y, 0.0)[0])
    system = System.of(part, Kinks(kept, jnp.ones_like(y), empty), direct=True)
    found = descend(system, system.blank(), y, target, _FIT_STEPS, wanted)
    return scatter(v, index, found.x), part.model.at_image(found.image)
