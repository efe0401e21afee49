"""What cross-validation returns."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored
from jaxprox.core.trees import take
from jaxprox.paths.path import Path
from jaxprox.runtime.lanes import on_host


def point_of(tree: PyTree, index: int) -> PyTree:
    """By way of NumPy, since each length of grid would compile its own indexing."""
    return jax.device_put(take(on_host(tree), index))


class CrossValidation(Stored):
    """The result of `cross_validate`. An error is the metric, or the held-out loss for each
    unit of row weight.

    Attributes:
        path: The solutions on all the data. `lams` and `sizes` are its grid.
        fold_errors: A row for each fold, and a column for each point of the path.
        second: The best value of the second grid, by name. The other fields are for that value.
        second_errors: The lowest mean error at each value of the second grid.
        second_results: The whole result at each.
    """

    path: Path
    fold_errors: Array
    second: dict[str, Array] | None = None
    second_errors: Array | None = None
    second_results: tuple["CrossValidation", ...] | None = None

    @property
    def errors(self) -> Array:
        """The mean over the folds."""
        return jax.device_put(on_host(self.fold_errors).mean(axis=0))

    @property
    def standard_errors(self) -> Array:
        """Of `errors`. They are zero for a single validation set."""
        count = len(self.fold_errors)
        return jax.device_put(on_host(self.fold_errors).std(axis=0) / max(count - 1, 1) ** 0.5)

    def _sparsest_within(self, margin: Any) -> int:
        errors = np.nan_to_num(np.asarray(self.errors), nan=np.inf, posinf=np.inf)
        sparsity = np.asarray(self.path.lams) if self.sizes is None else -np.asarray(self.sizes)
        return int(np.argmax(np.where(errors <= errors.min() + margin, sparsity, -np.inf)))

    @property
    def index(self) -> int:
        """The point of lowest error. A tie goes to the sparsest."""
        return self._sparsest_within(0)

    @property
    def index_1se(self) -> int:
        """The sparsest point whose error is within one standard error of the lowest."""
        return self._sparsest_within(np.asarray(self.standard_errors)[self.index])

    @property
    def lams(self) -> Array | None:
        return self.path.lams

    @property
    def sizes(self) -> Array | None:
        return self.path.sizes

    @property
    def lam(self) -> Array | None:
        """The best λ."""
        return point_of(self.lams, self.index)

    @property
    def lam_1se(self) -> Array | None:
        """The λ at `index_1se`."""
        return point_of(self.lams, self.index_1se)

    @property
    def size(self) -> Array | None:
        """The best of `sizes`."""
        return point_of(self.sizes, self.index)

    @property
    def x(self) -> PyTree:
        """The fit to all the data at the best point."""
        return point_of(self.path.x, self.index)

    def __repr__(self) -> str:
        best = f"lam {self.lam:.4g}" if self.sizes is None else f"size {self.size}"
        second = "".join(f", {name} {value:.4g}" for name, value in (self.second or {}).items())
        used = point_of(self.path.nonzeros, self.index)
        return (
            f"CrossValidation({best}{second}: {used} nonzero, error "
            f"{point_of(self.errors, self.index):.4g}; {len(self.errors)} points, "
            f"{len(self.fold_errors)} held-out sets)"
        )
