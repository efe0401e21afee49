"""Proofs to a gap of 1e-4, beside el0ps and L0BnB.

python bench/certify.py [--only planted|unridged|real ...] [--limit 60] [--peers PYTHON]

The peers are `pip install el0ps mpich l0bnb 'numpy<2'`, for the interpreter that `--peers` names.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from helpers.harness import first_and_warm, print_machine, print_table, timed
from helpers.regressions import real_regressions

import jaxprox as jp

jax.config.update("jax_enable_x64", True)

PEERS = ("el0ps", "l0bnb")
PLANTED = [  # rows, columns, true columns, correlation, SNR, and the ridge
    (200, 2000, 10, 0.5, 5, 0.1),
    (500, 1000, 10, 0.9, 10, 0.05),
    (100, 200, 8, 0.8, 5, 0.05),
    (100, 500, 8, 0.7, 5, 0.04),
    (200, 2000, 10, 0.5, 5, 0.04),
    (100, 200, 8, 0.9, 5, 0.03),
]
REAL_LAMS, REAL_RIDGE = (1e-2, 3e-3, 1e-3), 0.01


def objective(A: np.ndarray, b: np.ndarray, lam: float, l2: float, x: Any) -> float:
    return float(np.sum((A @ x - b) ** 2) / 2 + lam * np.count_nonzero(x) + l2 * np.sum(x**2))


def by_peer(python: str, peer: str, limit: float, *problem: Any) -> tuple[float, Any]:
    """In a new process, since a peer's answer has depended on its earlier solves."""
    with tempfile.TemporaryDirectory() as folder:
        file, script = (
            Path(folder, "problem.npz"),
            Path(__file__).parent / "helpers/certify_peer.py",
        )
        np.savez(file, *problem)
        if subprocess.run([python, script, peer, file, str(limit)], capture_output=True).returncode:
            return np.nan, "did not run"
        seconds, x = np.load(file).values()
    return float(seconds), objective(*problem, x)


def planted(limit: float, python: str) -> Iterator[Any]:
    totals = np.zeros(1 + len(PEERS))
    for n, p, k, rho, snr, l2 in PLANTED:
        drawn = jp.datasets.planted(jax.random.key(0), n, p, k, rho=rho, snr=snr)
        A, b = np.asarray(drawn.A), np.asarray(drawn.b) / np.linalg.norm(drawn.b)
        lam = 0.1 / k
        # Under `max_seconds` a first call may leave out a search, which the next then compiles.
        job = functools.partial(jp.certify, jp.LeastSquares(A, b), jp.L0(lam, l2=l2))
        first, warm, proof = first_and_warm(job)
        value = objective(A, b, lam, l2, np.asarray(proof.x))
        times, values = zip(
            *(by_peer(python, one, limit, A, b, lam, l2) for one in PEERS), strict=True
        )
        totals += [warm, *times]
        over = (v if isinstance(v, str) else f"{v / value:.4f}" for v in values)
        yield f"{n} × {p}, {k}, {rho}", proof.nodes, proof.gap, first, warm, *times, *over
    yield "Total", "", "", "", *totals, "", ""


def unridged() -> Iterator[Any]:
    drawn = jp.datasets.planted(jax.random.key(0), 500, 40, 10, rho=0.9, snr=3)
    jp.certify(drawn.loss, jp.L0(max_nonzero=10))
    runs = [
        timed(functools.partial(jp.certify, drawn.loss, jp.L0(max_nonzero=k))) for k in range(1, 41)
    ]
    seconds = [seconds for seconds, _ in runs]
    yield (
        sum(proof.optimal for _, proof in runs),
        np.median(seconds),
        max(seconds),
        np.argmax(seconds) + 1,
    )


def real(limit: float) -> Iterator[Any]:
    for name, (A, b) in real_regressions().items():
        loss, row = jp.LeastSquares(A, b), [name]
        for lam in REAL_LAMS:
            seconds, proof = timed(
                functools.partial(jp.certify, loss, jp.L0(lam, l2=REAL_RIDGE), max_seconds=limit)
            )
            row.append(f"proven in {seconds:.1f} s" if proof.optimal else f"{proof.gap:.1%}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["planted", "unridged", "real"])
    parser.add_argument("--limit", type=float, default=60, help="seconds for a peer or a table")
    parser.add_argument("--peers", default=sys.executable)
    args = parser.parse_args()
    print_machine()
    ours = ["n × p, k, correlation", "Nodes", "Gap", "First, s", "Warm, s"]
    theirs = [*(f"{peer}, s" for peer in PEERS), *(f"{peer}, F over ours" for peer in PEERS)]
    tables = {
        "planted": (ours + theirs, planted(args.limit, args.peers)),
        "unridged": (["Sizes proven of 40", "Median s", "Most s", "At size"], unridged()),
        "real": (["Gap", *(f"λ0 = {lam}" for lam in REAL_LAMS)], real(args.limit)),
    }
    for name, (header, rows) in tables.items():
        if not args.only or name in args.only:
            print_table(header, rows)


if __name__ == "__main__":
    main()
