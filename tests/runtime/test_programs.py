"""Compiled programs are shared, are let go, and run side by side."""

import os
import subprocess
import sys

import numpy as np
import pytest
from problems import regression

import jaxprox as jp
from jaxprox.runtime import programs

A, b = regression(n=24, p=6, noise=1.0)


@pytest.mark.slow
def test_nearby_row_counts_share_a_program_and_old_programs_go(compilations, monkeypatch):
    jp.minimize(jp.LeastSquares(A, b), jp.L1())
    before = len(compilations)
    jp.minimize(jp.LeastSquares(A[:19], b[:19]), jp.L1())
    assert len(compilations) == before
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 8)
    monkeypatch.setattr(programs, "_KEPT", type(programs._KEPT)())
    for size in range(1, 20):
        jp.L1()(np.ones(size))
    assert len(programs._KEPT) <= 8


THREADS = """
import concurrent.futures, numpy as np, jaxprox as jp
def batch(seed):
    M = np.random.default_rng(seed).normal(size=(64, 30, 30))
    loss = jp.LeastSquares(np.eye(30), M[0])
    return float(jp.multistart(loss, jp.NuclearNorm(1.0), M).value.std())
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    assert max(pool.map(batch, range(8))) < 1e-2
"""


@pytest.mark.slow
def test_threads_do_not_deadlock_with_xlas_optimiser_on():
    subprocess.run(
        [sys.executable, "-c", THREADS],
        check=True,
        timeout=200,
        env={**os.environ, "XLA_FLAGS": ""},
    )
