"""Recovers a spectrum from 20% of its interferogram, with ℓ1, ℓ0, and ℓ0 with a lower bound.

python bench/spectroscopy.py SPECTRUM.csv [--draws 6]

The file has a header line, and the columns wavenumber and absorbance.
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from helpers.harness import print_machine, print_table, timed

import jaxprox as jp

jax.config.update("jax_enable_x64", True)


def recover(spectrum: np.ndarray, draw: int, at_least: int) -> Iterator[tuple[Any, ...]]:
    length = 2 * len(spectrum) - 1
    positions = np.random.default_rng(draw).choice(length, length // 5, replace=False)
    A = jp.SubsampledIRFFT(positions, len(spectrum))
    loss = jp.LeastSquares(A, A(spectrum.astype(complex)))
    l1_max, l0_max = (jp.lam_max(loss, penalty) for penalty in (jp.L1(), jp.L0()))
    models = {
        "ℓ1": jp.L1(0.007 * l1_max),
        "ℓ0": jp.L0(0.02 * l0_max),
        f"ℓ0, at least {at_least}": jp.L0(0.014 * l0_max, min_nonzero=at_least),
    }
    x, peak = None, np.argmax(spectrum)
    for name, penalty in models.items():
        start = x if "least" in name else None  # from the plain ℓ0 solution
        job = functools.partial(jp.minimize, loss, penalty, start, tol=1e-6)
        timed(job)  # compiles
        seconds, sol = timed(job)
        x = np.asarray(sol.x)
        error = np.linalg.norm(x.real - spectrum) / np.linalg.norm(spectrum)
        yield draw, name, error, x.real[peak] / spectrum[peak], np.count_nonzero(x), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("spectrum")
    parser.add_argument("--draws", type=int, default=6)
    parser.add_argument("--at-least", type=int, default=1300)
    args = parser.parse_args()
    spectrum = np.loadtxt(args.spectrum, delimiter=",", skiprows=1)[:, 1]
    print_machine()
    print_table(
        ["Draw", "Model", "Error", "Peak", "Nonzeros", "Seconds"],
        (row for draw in range(args.draws) for row in recover(spectrum, draw, args.at_least)),
    )


if __name__ == "__main__":
    main()
