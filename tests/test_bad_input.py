"""Concrete bad input raises and names its cause. Traced bad input gets a status."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from problems import regression

import jaxprox as jp

A, b = regression()
LOSS = jp.LeastSquares(A, b)
HOLED = np.where(A > 2.5, np.nan, A)
THREE = np.arange(12) % 3

CASES = [
    (lambda: jp.LeastSquares(A, b[1:]), "b has shape .* 30 rows"),
    (lambda: jp.LeastSquares(HOLED, b), "A must be finite.*NaN"),
    (lambda: jp.LeastSquares(scipy.sparse.csr_array(HOLED), b), "A.* must be finite"),
    (lambda: jp.LeastSquares(A, b * np.inf), "b must be finite.*infinity"),
    (lambda: jp.LeastSquares(pd.DataFrame({"age": [1, None]}), [1, 2]), "column 'age'"),
    (lambda: jp.LeastSquares(pd.DataFrame({"city": ["a", "b"]}), [1, 2]), "column 'city'"),
    (lambda: jp.LeastSquares(A, b, -np.ones(30)), "weights must be non-negative"),
    (lambda: jp.LeastSquares(b, b), "2-D matrix"),
    (lambda: jp.Logistic(A, np.arange(30) % 3), "labels y must be"),
    (lambda: jp.Logistic(A, np.arange(30) % 3 - 1), "labels y must be"),
    (lambda: jp.Poisson(A, b), "amounts y must be non-negative"),
    (lambda: jp.Huber(A, b, delta=0), "delta must be greater than 0"),
    (lambda: jp.Quadratic(A, b), "Q must be square"),
    (lambda: jp.L1(-1), "lam must be non-negative"),
    (lambda: jp.L0(np.nan), "lam must be finite"),
    (lambda: jp.L0("big"), "lam must be numeric"),
    (lambda: jp.L0(max_nonzero=2.5), "whole number"),
    (lambda: jp.L0(min_nonzero=3, max_nonzero=2), "min_nonzero must not exceed max_nonzero"),
    (lambda: jp.minimize(LOSS, jp.L0(min_nonzero=13)), "min_nonzero exceeds"),
    (lambda: jp.SCAD(1, 1), "gamma must be greater than 1"),
    (lambda: jp.GroupL0(1), "groups must hold one label"),
    (lambda: jp.GroupL0(1, [0, np.nan]), "missing label"),
    (lambda: jp.GroupL0(1, THREE, min_groups=4), "min_groups exceeds"),
    (lambda: jp.GroupL0(1, THREE, 2, 1), "min_groups must not exceed"),
    (lambda: jp.GroupL0(1, THREE, within=jp.L1()), "within must be a set"),
    (lambda: jp.minimize(LOSS, jp.GroupL0(1, THREE[1:])), r"groups has shape \(11,\)"),
    (lambda: jp.minimize(LOSS, jp.GroupL1([1, 2], THREE)), "each of the 3 groups"),
    (lambda: jp.Box(1, 0), "box is empty"),
    (lambda: jp.Ball(-1), "radius must be non-negative"),
    (lambda: jp.Hyperplane([0, 0], 1), "normal a must not be zero"),
    (lambda: jp.Affine([[1, 1], [2, 2]], [1, 3]), "inconsistent"),
    (lambda: jp.minimize(LOSS, jp.Affine([[1, 1]], [1])), "2 columns"),
    (lambda: jp.Simplex().prox(np.ones(2) * 1j), "must be real"),
    (lambda: jp.minimize(LOSS, jp.L1(np.ones(5))), "lam has shape .*minimize_batch"),
    (lambda: jp.minimize(LOSS, jp.L1(), np.zeros(5)), "12 rows"),
    (lambda: jp.minimize(LOSS, jp.L1(), np.full(12, np.nan)), "x0 must be finite"),
    (lambda: jp.minimize(LOSS, jp.L1), "penalty must be a Penalty"),
    (lambda: jp.minimize(LOSS, {"w": jp.L1()}), "tree structure"),
    (lambda: jp.minimize(jp.L1(), LOSS), "loss must be a Loss"),
    (lambda: jp.minimize(LOSS, solver="fast"), "solver must be a Solver"),
    (lambda: jp.minimize(LOSS, stop="soon"), "stop must be one of"),
    (lambda: jp.minimize(LOSS, tol=-1), "tol must be non-negative"),
    (lambda: jp.minimize(jnp.sum), "x0 is required"),
    (lambda: jp.minimize(jnp.sin, None, np.ones(2)), "one scalar"),
    (lambda: jp.multistart(LOSS, None, np.zeros((0, 12))), "empty"),
    (lambda: jp.minimize_batch(LOSS, jp.L1(1), in_axes=(None, 0, None)), "batch axis"),
    (
        lambda: jp.minimize_batch(LOSS, jp.L1([1, 2]), np.zeros((3, 12)), in_axes=(None, 0, 0)),
        "batch sizes disagree",
    ),
]


@pytest.mark.parametrize(("call", "cause"), CASES, ids=[cause for _, cause in CASES])
def test_the_error_names_the_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_traced_bad_input_gets_a_status_in_its_own_lane():
    def solve(lam, b, target):
        penalty = {"x": jp.L1(lam), "y": jp.Affine(np.ones((2, 1)), target)}
        loss = jp.LeastSquares(lambda v: A @ v["x"], b)
        return jp.minimize(loss, penalty, {"x": np.zeros(12), "y": np.zeros(1)}).status

    lams, bs = np.array([1.0, -1, 1, 1]), np.stack([b, b, b * np.nan, b])
    statuses = jax.jit(jax.vmap(solve))(lams, bs, np.array([[1.0, 1]] * 3 + [[1, 2]]))
    names = [jp.Status(int(status)).name for status in statuses]
    assert names == ["converged", "invalid_input", "non_finite", "invalid_input"]
