"""Folds as row weights, so that they all share one copy of `A`."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox._programs import cold_program
from jaxprox._trees import replace
from jaxprox.engine.problem import Problem
from jaxprox.losses.base import Loss
from jaxprox.losses.glm import Logistic
from jaxprox.losses.linear import LinearModel, column_moments
from jaxprox.penalties.l0 import L0


class Folds(NamedTuple):
    """Row 0 of `training` is all the data. Each other row goes with one of the `held_out` losses.

    With one validation set there are no other rows, and `training` is `None`.
    """

    training: Any
    held_out: Sequence[Loss]

    @property
    def fits(self) -> int:
        return 1 if self.training is None else len(self.training)

    def loss(self, whole: Loss, fit: int) -> Loss:
        return whole if self.training is None else replace(whole, weights=self.training[fit])

    def errors(self, xs: PyTree) -> np.ndarray:
        """Each held-out loss at its own solutions. `xs` holds those of one fit after another."""
        return np.asarray(_mean_losses(self.held_out, xs, self.fits))


@cold_program
def _mean_losses(held_out: Sequence[Loss], xs: PyTree, fits: int) -> Array:
    def mean(loss: Loss, fit: int) -> Array:
        own = jax.tree.map(lambda a: jnp.split(a, fits)[fit], xs)
        total = jnp.sum(loss.row_weights()) if isinstance(loss, LinearModel) else 1
        return jax.vmap(loss.__call__)(own) / total

    return jnp.stack([mean(loss, fit) for fit, loss in enumerate(held_out, fits - len(held_out))])


def _assignment(loss: LinearModel, count: int, present: np.ndarray, key: Array) -> np.ndarray:
    """A fold for each row, at random. Each class of a `Logistic` is spread evenly."""
    if not 2 <= count <= present.sum():
        raise ValueError(
            f"folds is {count}, but must be at least 2 and at most the {present.sum()} rows "
            "(samples) of positive weight."
        )
    order = np.asarray(jax.random.permutation(key, len(present)))
    strata = 2 * ~present
    if isinstance(loss, Logistic) and loss.y.ndim == 1:
        strata = strata + (np.asarray(loss.y) > 0)
    return np.argsort(order[np.argsort(strata[order], kind="stable")]) % count


def _counts(rows: Any, n: int) -> np.ndarray:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows
    if rows.size and (
        rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n
    ):
        raise ValueError(f"A split must hold row numbers from 0 to {n - 1}, or a mask of {n} rows.")
    return np.bincount(rows.astype(int), minlength=n)


def make_folds(loss: Loss, folds: Any, key: Array) -> Folds:
    if not isinstance(loss, LinearModel):
        raise TypeError("Folds need a loss with rows, such as LeastSquares. Pass validation=.")
    weights = np.asarray(loss.row_weights())
    n, target = len(weights), np.asarray(loss.target)
    if isinstance(folds, numbers.Integral):
        folds = _assignment(loss, int(folds), weights > 0, key)
    splits = list(folds.split(np.zeros(n), target) if hasattr(folds, "split") else folds)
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
        # With the same total weight as all the data, a fold gives λ the same meaning.
        training.append(train * (weights.sum() / train.sum()))
        held_out.append(replace(loss, weights=test.astype(weights.dtype)))
    return Folds(np.array(training, weights.dtype), held_out)


class Standardised(L0):
    """`L0` whose ℓ1 and ℓ2 terms apply to columns standardised on each fold's training rows."""


def in_fold(problem: Problem, loss: Any) -> Problem:
    """The problem with the loss of one fold."""
    penalty = problem.penalty
    if isinstance(penalty, Standardised):
        mean, spread = map(np.asarray, column_moments(loss))
        has_intercept = np.any((penalty.weights == 0) & (spread == 0) & (mean != 0))
        variance = spread**2 + (0 if has_intercept else mean**2)
        penalty = replace(penalty, l1=penalty.l1 * variance**0.5, l2=penalty.l2 * variance)
    return replace(problem, loss=loss, penalty=penalty)
