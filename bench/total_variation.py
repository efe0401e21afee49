"""256 total-variation problems as one batch, beside a loop of CVXPY with Clarabel.

python bench/total_variation.py
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from helpers.harness import first_and_warm, print_machine, print_table, timed

import jaxprox as jp

jax.config.update("jax_enable_x64", True)

COUNT, LAM = 256, 1.0


def compare(A: np.ndarray, bs: np.ndarray, operator: Any) -> list[Any]:
    x, b = cp.Variable(A.shape[1]), cp.Parameter(len(A))
    image = A @ x if operator is A else x
    problem = cp.Problem(cp.Minimize(cp.sum_squares(image - b) / 2 + LAM * cp.tv(x)))

    def one(row: np.ndarray) -> np.ndarray:
        b.value = row
        problem.solve("CLARABEL")
        return x.value

    def objective(xs: np.ndarray) -> np.ndarray:
        return np.sum((xs @ A.T - bs) ** 2, axis=1) / 2 + LAM * abs(np.diff(xs)).sum(axis=1)

    batch = jp.LeastSquares(operator, bs), jp.TotalVariation(LAM), np.zeros(A.shape[1])
    first, warm, ours = first_and_warm(
        lambda: jp.minimize_batch(*batch, in_axes=({"b": 0}, None, None)).x
    )
    one(bs[0])  # CVXPY compiles the problem once
    seconds, theirs = timed(lambda: np.array([one(row) for row in bs]))
    above = np.max(objective(np.asarray(ours)) / objective(theirs) - 1)
    return [first, warm, seconds, seconds / warm, f"{above:.0e}"]


def rows() -> Iterator[Any]:
    rng = np.random.default_rng(0)
    steps = np.repeat(rng.normal(size=(COUNT, 10)), 100, axis=1)
    noisy = steps + rng.normal(size=steps.shape) / 2
    yield "Denoising, 1,000 points", *compare(np.eye(1000), noisy, lambda x: x)
    A = rng.normal(size=(150, 100)) / 150**0.5
    bs = steps[:, ::10] @ A.T + rng.normal(size=(COUNT, 150)) / 2
    yield "Regression, 150 × 100", *compare(A, bs, A)


if __name__ == "__main__":
    print_machine()
    print_table(["Problem", "First, s", "Warm, s", "CVXPY, s", "Speed-up", "Our excess"], rows())
