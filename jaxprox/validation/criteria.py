"""Chooses λ by an information criterion, from one path and no folds."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored
from jaxprox.core.trees import flatten, is_staging, is_traced, replace, size, take
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.problem import LossLike
from jaxprox.losses.base import as_loss
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.padding import host_weights, pad_rows, rounded_up
from jaxprox.paths.path import Path, path
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.lanes import on_host
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import cold_program
from jaxprox.validation.result import point_of

CRITERIA = ("aic", "bic", "ebic")


class Selection(Stored):
    """The result of `select`.

    Attributes:
        path: The solutions.
        scores: The criterion at each, or infinity where the model is too large to be judged.
    """

    path: Path
    scores: Array

    @property
    def index(self) -> int:
        """The point of lowest score."""
        return int(np.argmin(np.asarray(self.scores)))

    @property
    def x(self) -> PyTree:
        """The solution there."""
        return point_of(self.path.x, self.index)

    @property
    def lam(self) -> Array | None:
        """Its λ."""
        return point_of(self.path.lams, self.index)

    @property
    def size(self) -> Array | None:
        """Or its size, of `sizes`."""
        return point_of(self.path.sizes, self.index)

    def __repr__(self) -> str:
        best = f"lam {self.lam:.4g}" if self.path.sizes is None else f"size {self.size}"
        used = point_of(self.path.nonzeros, self.index)
        return f"Selection({best}: {used} nonzero; {len(self.scores)} points)"


@cold_program
def _fits(loss: LinearModel, penalty: Penalty, xs: PyTree) -> tuple[Array, Any]:
    free = penalty.free_coordinates(take(xs, 0))
    return jax.vmap(loss.__call__)(xs), 0 if free is None else flatten(free).sum()


def scores_of(
    loss: LinearModel,
    penalty: Penalty,
    points: Path,
    criterion: str,
    rows: float,
    features: int | None = None,
) -> np.ndarray:
    """The criterion along a path, as if the row weights summed to `rows`.

    `features` is the number of columns, if some of those of `A` are padding.
    """
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {CRITERIA}, but is {criterion!r}.")
    count, xs = len(points.value), on_host(points.x)
    xs = take(xs, np.minimum(np.arange(rounded_up(count, 64)), count - 1))
    misfits, free = on_host(_fits(pad_rows(loss), replace(penalty, lam=np.ones(())), xs))
    fit = 2 * misfits[:count].astype(float) * rows / host_weights(loss).sum()
    n, p, k = (
        rows * loss.target.size / len(loss.target),
        size(take(xs, 0)),
        np.asarray(points.nonzeros),
    )
    if isinstance(loss, LeastSquares):  # the noise is unknown; below rounding, all fits are exact
        fit = n * np.log(
            np.maximum(fit, 1e4 * np.finfo(misfits.dtype).eps ** 2 * fit.max() + 1e-300) / n
        )
    chosen, candidates = (
        np.maximum(k - free, 0),
        p - free if features is None else features * n / rows,
    )
    gammaln = np.vectorize(math.lgamma)
    ways = gammaln(candidates + 1) - gammaln(chosen + 1) - gammaln(candidates - chosen + 1)
    scores = fit + k * (2 if criterion == "aic" else np.log(n)) + 2 * ways * (criterion == "ebic")
    # Among many columns, some few fit any noise, and every criterion then falls without bound.
    judged = (chosen <= max(n / 4, chosen.min())) | (candidates <= n / 2)
    scores = np.where(judged & np.isfinite(scores), scores, np.inf)
    if not judged.all() and chosen[np.argmin(scores)] == chosen[judged].max():
        warn_caller(
            f"{criterion.upper()} chose the largest model that it can judge, with a quarter as "
            "many columns as rows. Try 'ebic', or cross-validation."
        )
    return scores


@on_any_mesh
def select(
    loss: LossLike, penalty: Penalty, lams: Any = None, *, criterion: str = "ebic", **options: Any
) -> Selection:
    """Choose λ, or the size, by an information criterion. Not for use in `jit`.

    With `k` nonzeros and `n` the total row weight, the fit is `n·log(RSS/n)` for least squares and
    `2f` otherwise. If there are more than `n/2` columns, only models with `k ≤ n/4` compete.

    Args:
        criterion: `"aic"` adds `2k` to the fit, and `"bic"` `k·log n`. `"ebic"` adds
            `2·log C(p, k)` to that, and is the one that holds up among many columns.
        options: Any other arguments of `path`, such as `sizes`.
    """
    loss = as_loss(loss)
    if not isinstance(loss, LinearModel):
        raise TypeError("select needs a loss with rows, such as LeastSquares.")
    if is_traced((loss, penalty, lams)) or is_staging():
        raise TypeError("select needs concrete values. Under jit, use path.")
    if criterion not in CRITERIA:
        raise ValueError(f"criterion must be one of {CRITERIA}, but is {criterion!r}.")
    points = path(loss, penalty, lams, **options)
    scores = scores_of(loss, penalty, points, criterion, host_weights(loss).sum())
    return Selection(points, jax.device_put(scores))
