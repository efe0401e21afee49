"""How often each coordinate is chosen, over subsamples (Meinshausen and Bühlmann 2010)."""

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxprox.core.component import require_count
from jaxprox.core.trees import is_complex, is_staging, is_traced, replace
from jaxprox.engine.minimize import minimize_batch
from jaxprox.engine.problem import LossLike
from jaxprox.losses.base import as_loss
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.padding import weights_to_split
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.subsets.best_subset import best_subset
from jaxprox.subsets.flat_problem import Counting
from jaxprox.validation.folds import generator, shuffle_rows


@on_any_mesh
def selection_frequencies(
    loss: LossLike,
    penalty: Penalty,
    x0: PyTree | None = None,
    *,
    subsamples: int = 100,
    fraction: float = 0.5,
    key: PRNGKeyArray | None = None,
    effort: int = 0,
    mesh: Mesh | None = None,
    warn: bool = True,
) -> PyTree:
    """The share of subsamples in which each coordinate is nonzero, shaped as `x`. Not for `jit`.

    The subsamples are one batch, of `best_subset` at this `effort` for `L0` and `GroupL0`, and
    otherwise of `minimize`. Each has a `fraction` of the rows, and of each class, with the total
    weight of all of them, so that λ means the same.
    """
    loss, count = as_loss(loss), require_count(subsamples, "subsamples", 10**5)
    if not isinstance(loss, LinearModel):
        raise TypeError("Subsamples need a loss with rows, such as LeastSquares.")
    if is_traced((loss, penalty, key)) or is_staging():
        raise TypeError("selection_frequencies needs concrete values.")
    weights, rng, x0 = weights_to_split(loss), generator(key), loss.as_point(x0, "x0")
    present = np.count_nonzero(weights)
    if not 1 <= fraction * present < present:
        raise ValueError(f"fraction must be below 1, and keep a row, but is {fraction}.")
    kept, masks = (
        np.diff(np.floor(np.arange(present + 1) * fraction)),
        np.zeros((count, len(weights))),
    )
    for mask in masks:
        mask[shuffle_rows(loss, rng)[:present]] = kept
    rows = (masks * weights * (weights.sum() / (masks @ weights))[:, None]).astype(weights.dtype)
    batch, axes = replace(loss, weights=jax.device_put(rows)), ({"weights": 0}, None, None)
    if isinstance(penalty, Counting) and not is_complex(x0):
        found = best_subset(
            batch, penalty, x0, key=key, effort=effort, mesh=mesh, warn=warn, in_axes=axes
        )
    else:
        found = minimize_batch(batch, penalty, x0, in_axes=axes, mesh=mesh, warn=warn)
    return jax.tree.map(lambda xs: jax.device_put(np.mean(np.asarray(xs) != 0, axis=0)), found.x)
