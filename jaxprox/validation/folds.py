"""Folds as row weights, so that they all share one copy of `A`."""

import numbers
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxprox.core.inputs import canonical
from jaxprox.core.random import seed_of
from jaxprox.core.trees import replace, take
from jaxprox.engine.batching.varying import (
    Varying,
    vary,
)
from jaxprox.engine.problem import Problem
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss
from jaxprox.losses.columns import with_stored
from jaxprox.losses.cox import Cox
from jaxprox.losses.glm import Logistic
from jaxprox.losses.linear import LinearModel, column_moments
from jaxprox.losses.multinomial import Multinomial
from jaxprox.losses.padding import host_weights, pad_rows, weights_to_split
from jaxprox.penalties.sparsity.grouped import GroupL0
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.lanes import on_host, repeat_tree, stack_trees
from jaxprox.runtime.programs import cold_program
from jaxprox.validation.metrics import least_misfits, response


class OwnMatrices(NamedTuple):
    """Splits, and a matrix for all the data and then for each fold, as when gaps are imputed."""

    splits: Any
    matrices: np.ndarray


def _with_matrix(loss: Any, matrix: Any) -> Any:
    return loss if matrix is None else replace(loss, A=with_stored(loss.A, matrix))


class Folds(NamedTuple):
    """Row 0 of `training` is all the data. Each other row goes with a row of `testing`.

    With one validation set as the `loss`, both are `None`.
    """

    loss: Loss
    training: Any = None
    testing: Any = None
    metric: Any = None  # from `read_metric`
    matrices: Any = None  # from `OwnMatrices`

    @property
    def fits(self) -> int:
        return 1 if self.training is None else len(self.training)

    def padded(self) -> "Folds":
        loss: Any = pad_rows(self.loss)
        if self.training is None:
            return self._replace(loss=loss)
        extra = ((0, 0), (0, len(loss.target) - self.training.shape[1]))
        own = None if self.matrices is None else np.pad(self.matrices, (*extra, (0, 0)))
        return Folds(
            loss, np.pad(self.training, extra), np.pad(self.testing, extra), self.metric, own
        )

    def errors(self, xs: PyTree) -> np.ndarray:
        """A row for each held-out set. `xs` has an axis of fits, and then one of points."""
        loss: Any = self.loss
        xs = xs if self.training is None else take(xs, np.s_[1:])
        own = None if self.matrices is None else self.matrices[1:]
        if self.metric is None:
            return np.asarray(_mean_losses(loss, self.testing, own, xs))
        tests = host_weights(loss)[None] if self.testing is None else self.testing
        if self.metric == "deviance":
            least = tests @ np.asarray(least_misfits(loss)) / tests.sum(axis=1)
            return 2 * (np.asarray(_mean_losses(loss, self.testing, own, xs)) - least[:, None])
        y, errors = response(loss, self.metric), []
        for fold, w in enumerate(tests):
            means = np.asarray(_means(_with_matrix(loss, take(own, fold)), take(xs, fold)))[
                :, w > 0
            ]
            errors.append([self.metric(y[w > 0], mean, sample_weight=w[w > 0]) for mean in means])
        return np.array(errors, float)


@cold_program
def _mean_losses(loss: Loss, testing: Any, matrices: Any, xs: PyTree) -> Array:
    def mean(weights: Any, matrix: Any, xs: PyTree) -> Array:
        own = _with_matrix(loss if weights is None else replace(loss, weights=weights), matrix)
        total = jnp.sum(own.row_weights()) if isinstance(own, LinearModel) else 1
        return jax.vmap(own.__call__)(xs) / total

    return jax.lax.map(lambda fold: mean(*fold), (testing, matrices, xs))


@cold_program
def _means(loss: LinearModel, xs: PyTree) -> Array:
    return jax.vmap(lambda x: loss.mean(loss.shifted(loss.operator(x))))(xs)


def _classes(loss: LinearModel) -> np.ndarray:
    """What random folds spread evenly: the classes, or the events."""
    y = np.asarray(loss.target)
    if isinstance(loss, Multinomial):
        return y.argmax(axis=1)
    return (
        1 * (y > 0) if isinstance(loss, Logistic | Cox) and y.ndim == 1 else np.zeros(len(y), int)
    )


def generator(key: PRNGKeyArray | None) -> np.random.Generator:
    return np.random.default_rng(int(seed_of(key)))


def shuffle_rows(loss: LinearModel, rng: np.random.Generator) -> np.ndarray:
    """The rows at random, class by class, with those of weight zero last."""
    weights = host_weights(loss)
    return np.lexsort([rng.uniform(size=len(weights)), _classes(loss), weights == 0])


def _assignment(loss: LinearModel, count: int, key: PRNGKeyArray | None) -> np.ndarray:
    if not 2 <= count <= (present := np.count_nonzero(host_weights(loss))):
        raise ValueError(
            f"folds is {count}, but must be at least 2 and at most the {present} rows "
            "(samples) of positive weight."
        )
    return np.argsort(shuffle_rows(loss, generator(key))) % count


def _counts(rows: Any, n: int) -> np.ndarray:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows
    if rows.size and (
        rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n
    ):
        raise ValueError(f"A split must hold row numbers from 0 to {n - 1}, or a mask of {n} rows.")
    return np.bincount(rows.astype(int), minlength=n)


def make_folds(loss: Loss, folds: Any, key: PRNGKeyArray | None) -> Folds:
    """The row weights of each fit and its held-out rows. The first fit is on all the data.

    `folds` is a count, a label for each row, pairs of training and test rows, or a scikit-learn
    splitter. It raises if a fold cannot be fitted or scored.
    """
    if isinstance(folds, OwnMatrices):
        return make_folds(loss, folds.splits, key)._replace(matrices=folds.matrices)
    if not isinstance(loss, LinearModel):
        raise TypeError("Folds need a loss with rows, such as LeastSquares. Pass validation=.")
    weights = weights_to_split(loss)
    n, target, classes = len(weights), np.asarray(loss.target), _classes(loss)
    if isinstance(folds, numbers.Integral):
        folds = _assignment(loss, int(folds), key)
    splits = list(
        folds.split(np.zeros(n), classes if classes.any() else target)
        if hasattr(folds, "split")
        else folds
    )
    if splits and not isinstance(splits[0], tuple | list):
        labels = np.asarray(splits)
        if labels.shape != (n,):
            raise ValueError(
                f"folds has shape {labels.shape}, but needs a label for each of {n} rows."
            )
        splits = [(labels != label, labels == label) for label in np.unique(labels)]
    if not splits:
        raise ValueError("folds is empty.")
    training, held_out = [weights], []
    for number, split in enumerate(splits):
        train, test = (weights * _counts(rows, n) for rows in split)
        if not (train.any() and test.any()):
            raise ValueError(
                f"Fold {number} has no rows to {'test' if train.any() else 'train'} on."
            )
        if isinstance(loss, Logistic) and np.any(np.ptp(1 * (target[train > 0] > 0), axis=0) == 0):
            raise ValueError(f"The training rows of fold {number} hold only one class.")
        if isinstance(loss, Multinomial | Cox) and (
            absent := set(classes[weights > 0])
            - set(classes[train > 0])
            - ({0} if isinstance(loss, Cox) else set())
        ):
            what = "event" if isinstance(loss, Cox) else f"row of class {min(absent)}"
            raise ValueError(f"The training rows of fold {number} hold no {what}.")
        # With the same total weight as all the data, a fold gives λ the same meaning.
        training.append(train * (weights.sum() / train.sum()))
        held_out.append(test)
    return Folds(loss, np.array(training, weights.dtype), np.array(held_out, weights.dtype))


class StandardisedGroups(GroupL0):
    """The same as `Standardised`, for a `GroupL0` on the rows of `x`."""


class Standardised(L0):
    """`L0` whose ℓ1 and ℓ2 terms apply to columns standardised on each fold's training rows."""


def _standardised_terms(penalty: Any, losses: list[LinearModel]) -> dict[str, Any]:
    """The `l1` and `l2` of each fit, for columns standardised on the rows of its loss."""
    mean, spread = stack_trees([column_moments(loss) for loss in losses])
    free = penalty.weights == 0
    if isinstance(penalty, GroupL0):  # whose weights go by group, and not by column
        free = free[penalty.groups.labels].reshape(mean.shape[1], -1)[:, 0]
    has_intercept = np.any(free & (spread == 0) & (mean != 0))
    variance = spread**2 + (0 if has_intercept else mean**2)
    l1 = {"l1": penalty.l1 * variance**0.5} if isinstance(penalty, L0) else {}
    return l1 | {"l2": penalty.l2 * variance}


def fold_lanes(problem: Problem, folds: Folds, setting: dict[str, Any]) -> Varying:
    """The leaves that differ between the fits. `setting` has values for the penalty's fields."""
    penalty = replace(problem.penalty, **setting)
    lanes = vary(loss={"weights": folds.training}, penalty=repeat_tree(setting, folds.fits))
    losses = [_with_matrix(problem.loss, take(folds.matrices, i)) for i in range(folds.fits)]
    if folds.matrices is not None:
        framed = stack_trees([cast(Frame, problem.frame).with_matrix(loss).A for loss in losses])
        lanes |= vary(loss={"A": with_stored(losses[0].A, folds.matrices)}, frame={"A": framed})
    if isinstance(penalty, Standardised | StandardisedGroups):
        losses = [replace(f, weights=w) for f, w in zip(losses, folds.training, strict=True)]
        lanes |= vary(penalty=_standardised_terms(on_host(penalty), losses))
    return canonical(lanes)
