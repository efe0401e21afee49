"""Nonlinear regressions from NIST's Statistical Reference Datasets, with their certified values.

Download the `.dat` files from https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml to a folder.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


def _cycles(xp: Any, b: Any, x: Any) -> Any:
    waves = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    angles = ((2 * np.pi * x / period, c, s) for period, c, s in waves)
    return b[0] + sum(c * xp.cos(angle) + s * xp.sin(angle) for angle, c, s in angles)


def _peaks(xp: Any, b: Any, x: Any) -> Any:
    bells = (b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(bells)


def _decays(xp: Any, b: Any, x: Any) -> Any:
    return sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _cubics(xp: Any, b: Any, x: Any) -> Any:
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


# Each takes `numpy` or `jax.numpy`, the parameters and the predictors.
MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Chwirut1": lambda xp, b, x: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Gauss1": _peaks,
    "Gauss3": _peaks,
    "Lanczos1": _decays,
    "Lanczos3": _decays,
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "Misra1a": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Nelson": lambda xp, b, x, heat: b[0] - b[1] * x * xp.exp(-b[2] * heat),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _cubics,
}


class Reference(NamedTuple):
    name: str
    data: np.ndarray  # a row for the response, and one for each predictor
    given: np.ndarray  # NIST's far start and its near one
    parameters: np.ndarray
    deviations: np.ndarray
    squares: float  # of the residuals

    @classmethod
    def read(cls, folder: Path, name: str) -> "Reference":
        lines = (folder / f"{name}.dat").read_text().splitlines()
        table = np.array([line.split()[2:] for line in lines[40:60] if " = " in line], float).T
        squares = next(line for line in lines if line.startswith("Residual Sum")).split()[-1]
        data = np.loadtxt(lines[60:]).T
        data[0] = np.log(data[0]) if name == "Nelson" else data[0]
        return cls(name, data, table[:2], table[2], table[3], float(squares))

    def residuals(self, xp: Any, dtype: Any = float) -> Callable[[Any], Any]:
        y, *xs = self.data.astype(dtype)
        return lambda b: MODELS[self.name](xp, b, *xs) - y

    def starts(self, count: int) -> np.ndarray:
        """NIST's two in turn, with each parameter scattered by about 30%."""
        scatter = np.random.default_rng(0).normal(size=(count, len(self.parameters)))
        return self.given[np.arange(count) % 2] * np.exp(0.3 * scatter)

    def reach_best(self, values: Any) -> np.ndarray:
        """Which of some halved sums of squares are the certified one, to rounding."""
        return 2 * np.asarray(values) <= self.squares * (1 + 1e-6) + 1e-20 * np.sum(
            self.data[0] ** 2
        )
