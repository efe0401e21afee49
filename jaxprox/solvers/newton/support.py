"""The best fit on a few coordinates, while the rest stay where they are."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import gather, replace, scatter
from jaxprox.losses.linear import LinearModel
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.sparsity.separable import Zero
from jaxprox.solvers.newton.descent import descend
from jaxprox.solvers.newton.kinks import Kinks
from jaxprox.solvers.newton.system import System
from jaxprox.solvers.newton.working_set import Table

_STEPS = 60


def fitted_on(
    loss: LinearModel, penalty: L0 | None, v: Array, index: Array, target: Any, wanted: Any = None
) -> tuple[Array, Array]:
    """`v`, and the loss there, once the least subgradient on `index` is down to `target`.

    A flat `L0` brings its ℓ1 and ℓ2 terms and its box. An index past the end is an empty place.
    `wanted` is as for `descend`.
    """
    empty, safe, y = index >= len(v), jnp.minimum(index, len(v) - 1), gather(v, index)
    kept: Any = Zero()
    if penalty is not None:
        kept = replace(penalty.at(safe), lam=jnp.zeros((), v.dtype))
        y = jnp.where(empty, 0, kept.candidate(y, 0.0)[0])
    table = Table(loss.operator.columns(safe).T * ~empty[:, None])
    system = System.of(table, Kinks(kept, jnp.ones_like(y), empty), loss.is_quadratic, direct=True)
    rest = scatter(v, index, 0)
    found = descend(loss, system, system.blank(), y, loss.operator(rest), target, _STEPS, wanted)
    return scatter(rest, index, found.x), loss.at_image(found.image)
