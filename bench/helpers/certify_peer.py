"""One proof by a peer, for `certify.py`. The seconds and the solution replace the input file."""

import sys
import time
from collections.abc import Callable

import numpy as np

GAP = 1e-4


def el0ps(A: np.ndarray, b: np.ndarray, lam: float, l2: float) -> Callable[[float], np.ndarray]:
    from el0ps.datafit import Leastsquares
    from el0ps.penalty import L2norm
    from el0ps.solver import BnbSolver

    problem = Leastsquares(b), L2norm(l2), np.asfortranarray(A), lam
    return lambda limit: BnbSolver(GAP, time_limit=limit).solve(*problem).x


def l0bnb(A: np.ndarray, b: np.ndarray, lam: float, l2: float) -> Callable[[float], np.ndarray]:
    from l0bnb import BNBTree

    box = np.sqrt(b @ b / (2 * l2))  # no better point than zero lies outside it
    return lambda limit: BNBTree(A, b).solve(lam, l2, box, GAP, time_limit=limit).beta


if __name__ == "__main__":
    peer, file, limit = sys.argv[1:]
    A, b, lam, l2 = np.load(file).values()
    solve = {"el0ps": el0ps, "l0bnb": l0bnb}[peer](A, b, float(lam), float(l2))
    for _ in range(2):  # Numba compiles
        solve(0.3)
    began = time.perf_counter()
    x = solve(float(limit))
    np.savez(file, time.perf_counter() - began, x)
