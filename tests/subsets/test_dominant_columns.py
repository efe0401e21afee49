"""Searches and proofs beside a column that explains, or repeats, nearly everything."""

import numpy as np
import pytest
from problems import close, exhaustive, regression

import jaxprox as jp

A, b = regression(n=24, p=6, noise=1.0)


def test_a_proof_holds_when_one_column_explains_nearly_everything():
    y = b + 1e7 * A[:, 0]
    proof = jp.certify(jp.LeastSquares(A, y), jp.L0(max_nonzero=3), np.eye(6)[0])
    rest, target = (
        v - np.multiply.outer(A[:, 0], A[:, 0] @ v) / (A[:, 0] @ A[:, 0]) for v in (A[:, 1:], b)
    )
    least = exhaustive(rest, target)[2]
    assert proof.bound <= least * (1 + 1e-6) and proof.optimal == (proof.gap <= 1e-4)
    close(proof.gap, (proof.value - proof.bound) / proof.value, 1e-12)
    close(proof.value / least, 1, 1e-4)


def test_a_collinear_column_that_would_help_is_not_dropped_in_silence():
    def search(share):
        X = np.c_[A[:, 0], A[:, 0] + share * b]
        return jp.best_subset(jp.LeastSquares(X, b), jp.L0(max_nonzero=2))

    assert search(1e-7).value < 1e-12
    with pytest.warns(UserWarning, match="collinear"):
        search(1e-11)
