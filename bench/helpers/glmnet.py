"""glmnet, through `Rscript`. R times it, so starting R and passing the data do not count."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

AVAILABLE = shutil.which("Rscript") is not None


def glmnet(
    X: Any, y: np.ndarray, family: str, ratio: float, lams: np.ndarray, folds: Any = 0
) -> tuple[float, np.ndarray]:
    """The seconds, and the coefficients at each λ, with any intercept last.

    With fold labels from 1, each core takes some folds. For Cox, `y` has times and then events.
    """
    n, p = X.shape
    arrays = {"y": y, "lambda": lams / n, "folds": folds + np.zeros(n)}
    if scipy.sparse.issparse(X):
        X = X.tocsc()
        arrays |= {"X": X.data, "rows": X.indices, "starts": X.indptr}
    else:
        arrays["X"] = X.T
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            np.asarray(array, float).tofile(Path(folder, name))
        script = Path(__file__).with_suffix(".R")
        subprocess.run(
            ["Rscript", script, folder, family, str(ratio), str(os.cpu_count())], check=True
        )
        result = np.fromfile(Path(folder, "result"))
    seconds, xs = float(result[0]), result[1:]
    if family == "cox":
        return seconds, xs.reshape(-1, p)
    if family == "multinomial":
        return seconds, np.roll(xs.reshape(-1, len(set(y)), p + 1), -1, axis=2).swapaxes(1, 2)
    return seconds, np.roll(xs.reshape(-1, p + 1), -1, axis=1)
