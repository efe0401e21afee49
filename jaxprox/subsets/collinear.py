"""What an eager search says when the columns are too nearly dependent for its answer to hold."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxprox.core.inputs import is_sharded
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.losses.linear import has_columns
from jaxprox.losses.padding import host_weights
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.subsets.flat_problem import is_plain
from jaxprox.subsets.items import negligible


def warn_above_rank(problem: Problem, x: Array) -> None:
    loss, penalty = problem.loss, problem.penalty
    if not (isinstance(penalty, L0) and has_columns(loss)) or np.any(penalty.l2):
        return
    asked = penalty.min_nonzero if np.any(penalty.lam) else penalty.max_nonzero
    if asked is None:
        return
    A = loss.operator.matrix
    rank = min(np.count_nonzero(host_weights(loss)), A.shape[1])
    if asked <= rank and isinstance(A, jax.Array):
        A = np.asarray(A) * (host_weights(loss) > 0)[:, None]
        A = A / np.maximum(np.linalg.norm(A, axis=0), np.finfo(A.dtype).tiny)
        # The columns in use usually settle it, and are far fewer.
        used = A[:, np.asarray(x) != 0]
        rank = (
            rank if used.size and np.linalg.matrix_rank(used) >= asked else np.linalg.matrix_rank(A)
        )
    if asked > rank:
        warn_caller(
            f"A size of {asked:.0f} is above the rank of A, which is at most {rank}. Many supports "
            "then fit equally well: ask for fewer nonzeros, or add an l2 term."
        )


def warn_of_collinear_gain(problem: Problem[Any, Any], solution: Solution) -> None:
    """The moves take a column for spanned if the support leaves a `negligible` share of it.

    This measures those columns by QR in float64, and warns if adding one would lower `F`.
    """
    loss, penalty, x = problem.loss, problem.penalty, np.asarray(solution.x)
    if not is_plain(problem) or np.any(penalty.l2) or not isinstance(loss.A, jax.Array):
        return
    weights = np.broadcast_to(1 if penalty.weights is None else penalty.weights, x.shape)
    held = np.count_nonzero(x[weights > 0])
    if penalty.max_nonzero is not None and held >= penalty.max_nonzero or is_sharded(loss.A):
        return
    A, root = np.asarray(loss.A), np.sqrt(host_weights(loss), dtype=float)
    used = A[:, x != 0] * root[:, None]
    Q, left = np.linalg.qr(used)[0], root * np.asarray(loss.b)
    for _ in range(2):  # twice, for what cancelled
        left = left - Q @ (left @ Q)
    squares = np.einsum("i,ij,ij->j", root**2, A, A)
    # A spanned column is nearly orthogonal to the residual, which rules out all but a few.
    pulls, floor = ((root * left).astype(A.dtype) @ A) ** 2.0, 2 * negligible(x) * squares
    index = np.flatnonzero((x == 0) & (pulls <= floor * (left @ left)))
    others = A[:, index] * root[:, None]
    others -= Q @ (Q.T @ others)
    rest = np.sum(others**2, axis=0)
    hidden = (rest <= floor[index]) & (rest > (100 * np.finfo(x.dtype).eps) ** 2 * squares[index])
    gains = (left @ others[:, hidden]) ** 2 / (2 * rest[hidden])
    gains -= (weights * np.asarray(penalty.lam))[index[hidden]]
    noise = (100 * np.finfo(x.dtype).eps * np.linalg.norm(root * np.asarray(loss.b))) ** 2
    if gains.size and gains.max() > 1e-3 * float(solution.value) + noise:
        warn_caller(
            f"Column {index[hidden][gains.argmax()]} would lower the objective by "
            f"{gains.max() / float(solution.value):.1%}, but is too nearly collinear with the "
            f"others for a search in {x.dtype}. Try a better basis, as of orthogonal polynomials."
        )
