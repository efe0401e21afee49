"""A subset problem in NumPy, with unit columns that are orthogonal to the unpenalised ones."""

from typing import Any, NamedTuple

import numpy as np

from jaxprox.core.component import behaves_as
from jaxprox.engine.problem import Problem
from jaxprox.losses.glm import Logistic
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense
from jaxprox.losses.padding import host_weights
from jaxprox.penalties.sparsity.l0 import L0

FREE, IN, OUT = 0, 1, 2  # what a node says of a coordinate
_MOST_ENTRIES = 2**27  # which take 1 GiB in float64
_SPANNED = 1e-13  # a column with less than this share of it left is a combination of others


class ColumnCosts(NamedTuple):
    """For each coordinate: `price + l1·|x| + l2·x²` on `[lower, upper]`, or nothing at zero."""

    price: Any
    l1: Any
    l2: Any
    lower: Any
    upper: Any
    counted: Any


class Rows(NamedTuple):
    """`½‖Ax − target‖²`, or with `weights` a logistic loss with the signs `target`."""

    target: Any
    weights: Any = None
    offset: Any = None
    basis: Any = None  # of the unpenalised columns, which least squares has projected out


def require_provable(problem: Problem) -> None:
    loss, penalty = problem.loss, problem.penalty
    real = has_columns(loss) and np.ndim(problem.x0) == 1 and not np.iscomplexobj(problem.x0)
    if not behaves_as(loss, LeastSquares, Logistic) or not real or not isinstance(penalty, L0):
        raise TypeError(
            "certify needs LeastSquares or Logistic, of one real response on a stored matrix, with "
            f"L0, but this is {type(loss).__name__} with {type(penalty).__name__}."
        )
    if penalty.min_nonzero is not None and np.any(penalty.min_nonzero):
        raise ValueError("certify takes max_nonzero, but not min_nonzero.")


def _dense(loss: Any) -> np.ndarray:
    A = loss.operator
    if np.prod(A.matrix.shape) > _MOST_ENTRIES:
        raise ValueError(f"certify holds A dense, and its shape {A.matrix.shape} is too large.")
    return np.array(A.matrix if isinstance(A, Dense) else A.matrix.todense(), float)


def _basis(columns: np.ndarray) -> np.ndarray:
    U, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return U[:, sizes > _SPANNED]


def _terms(penalty: Any, x: Any) -> ColumnCosts:
    flat, zeros = penalty.on(x), np.zeros(len(x))

    def full(value: Any, absent: float) -> np.ndarray:
        return zeros + (absent if value is None else np.asarray(value, float))

    weights = full(flat.weights, 1)
    costs = (weights * full(value, 0) for value in (flat.lam, flat.l1, flat.l2))
    price, l1, l2 = costs
    return ColumnCosts(
        price, l1, l2, full(flat.lower, -np.inf), full(flat.upper, np.inf), weights > 0
    )


class Model:
    """`A` and `terms` have the columns `kept`, each over its `unit`. `most` bounds the count."""

    def __init__(self, problem: Problem[Any, Any]) -> None:
        """Project the free columns out of the others, and scale what is left to norm 1.

        Rows of weight zero and columns that the free ones span are dropped. A tall least-squares
        table is then replaced by its triangular factor.
        """
        loss, terms = problem.loss, _terms(problem.penalty, problem.x0)
        weights, most = host_weights(loss).astype(float), problem.penalty.max_nonzero
        present, self.logistic = weights > 0, isinstance(loss, Logistic)
        root, y = np.sqrt(weights[present]), np.asarray(loss.target, float)[present]
        A = _dense(loss)[present] * root[:, None]
        self.size, norms = A.shape[1], np.linalg.norm(A, axis=0)
        boundless = np.isinf(terms.lower) & np.isinf(terms.upper)
        costless = (terms.price == 0) & (terms.l1 == 0) & (terms.l2 == 0) & (most is None)
        free = boundless & (~terms.counted | costless)
        self.free = np.flatnonzero(free & (norms > 0))
        basis = _basis(A[:, self.free] / norms[self.free])
        self._free_columns, self._raw, self._b = A[:, self.free], A, root * y
        for _ in range(2):  # twice, for what cancelled
            A = A - basis @ (basis.T @ A)
        left = np.linalg.norm(A, axis=0)
        self.kept = np.flatnonzero(~free & (left > _SPANNED * norms))
        if not self.kept.size:
            raise ValueError("certify has no choice to prove: no penalised column adds anything.")
        self.unit = unit = 1 / left[self.kept]
        own = ColumnCosts(*(a[self.kept] for a in terms))
        self.terms = own._replace(
            l1=own.l1 * unit, l2=own.l2 * unit**2, lower=own.lower / unit, upper=own.upper / unit
        )
        self.most = None if most is None or most >= own.counted.sum() else int(most)
        self.A, self._basis = A[:, self.kept] * unit, basis
        self.rank_bound = len(A) - basis.shape[1]
        # Projecting a column whose mean dwarfs its spread loses digits.
        self.rounding = np.finfo(float).eps * np.max(norms[self.kept] * unit, initial=1)
        if self.logistic:
            offset = (
                0 * y
                if loss.offset is None
                else np.broadcast_to(loss.offset, present.shape)[present]
            )
            self.rows = Rows(np.where(y > 0, 1.0, -1.0), root**2, offset, basis / root[:, None])
            self.A, self.scale = self.A / root[:, None], np.sum(root**2)
            return
        b = self._b - basis @ (basis.T @ self._b)
        b = b - basis @ (basis.T @ b)
        self.scale = b @ b / 2
        self.rounding += np.finfo(float).eps * np.sqrt(self._b @ self._b / max(b @ b, 1e-300))
        if len(b) > len(self.kept) + 1:
            R = np.asarray(np.linalg.qr(np.column_stack([self.A, b]), mode="r"))
            self.A, b = R[:, :-1], R[:, -1]
        self.rows = Rows(b)

    @property
    def is_relaxable(self) -> bool:
        """Whether each coordinate has a ridge or a box, so that its convex envelope is not flat."""
        boxed = np.isfinite(self.terms.lower) & np.isfinite(self.terms.upper)
        return bool(np.all((self.terms.l2 > 0) | boxed))

    @property
    def is_tall_and_plain(self) -> bool:
        terms = self.terms
        plain = np.isinf([terms.lower, terms.upper]).all() and not terms.l1.any()
        return bool(plain) and not self.logistic and len(self.kept) <= self.rank_bound

    def original(self, v: np.ndarray, coordinates: np.ndarray | None = None) -> np.ndarray:
        """The user's `x` for `v`. A logistic model has the `coordinates` in its basis too."""
        x = np.zeros(self.size)
        x[self.kept] = v * self.unit
        level = self._b if coordinates is None else self._basis @ coordinates
        norms = np.linalg.norm(self._free_columns, axis=0)
        if self.free.size:
            x[self.free] = (
                np.linalg.lstsq(self._free_columns / norms, level - self._raw @ x)[0] / norms
            )
        return x
