"""An estimator's data and penalty as a problem, whose last coordinate is the intercept."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.component import Parameter, enforce, parameter, parameters
from jaxprox.core.trees import replace
from jaxprox.losses.columns import Joined
from jaxprox.losses.matrices import as_linear_map
from jaxprox.penalties.base import Split
from jaxprox.penalties.bounds import bounds_in_units, bounds_of
from jaxprox.penalties.combining.per_leaf import PerLeaf, as_penalty
from jaxprox.penalties.groups import Groups
from jaxprox.penalties.sparsity.grouped import Grouped
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.sparsity.separable import Weighted
from jaxprox.runtime.lanes import on_host
from jaxprox.sklearn.base import Data
from jaxprox.sklearn.table import PaddedTable
from jaxprox.validation.folds import OwnMatrices


class _WithIntercept(PerLeaf):
    """Any penalty that has a `lam`, on the first of two leaves."""

    lam: Parameter = parameter(per=None, at_least=0)

    def __init__(self, penalty: Any) -> None:
        self.penalties, self.lam = (penalty, None), penalty.lam

    def _plain(self) -> PerLeaf:
        return PerLeaf((replace(self.penalties[0], lam=self.lam), None))

    def map_parts(self, apply: Callable[..., Any], x: PyTree, *others: PyTree) -> PyTree:
        return self._plain().map_parts(apply, x, *others)

    def hoisted(self, x: PyTree) -> PerLeaf:
        return replace(self, penalties=(self._plain().hoisted(x).penalties[0], None))

    def split(self) -> Split:
        return Split(self) if self.penalties[0].has_prox else self._plain().split()

    def in_units(self, units: PyTree) -> PerLeaf:
        return self._plain().in_units(units)


def _extend_penalty(penalty: Any, like: np.ndarray, width: int) -> Any:
    """The penalty on the `width` columns of a table, if it can leave the last one free."""
    grouped = isinstance(penalty, Grouped) and getattr(penalty, "within", None) is None
    if not grouped and not isinstance(penalty, L0 | Weighted):
        return None
    flat, ends = penalty.on(jnp.asarray(like)), {"weights": 0, "lower": -np.inf, "upper": np.inf}
    flat = on_host(flat)
    flat = flat if flat.weights is not None else replace(flat, weights=np.ones(()))

    def longer(value: Any, last: Any) -> np.ndarray:
        rows = np.broadcast_to(value, like.size).reshape(len(like), -1)
        rows = np.pad(rows, ((0, width - len(like)), (0, 0)), mode="edge")
        rows[-1] = rows[-1] if last is None else last
        return rows.ravel()

    fields: dict[str, Any] = {}
    for name, spec, value in parameters(flat):
        if value.ndim or name in ends:
            if spec.per == "coordinate":
                fields[name] = longer(value, ends.get(name))
            elif spec.per == "group":
                fields[name] = np.append(np.broadcast_to(value, flat.groups.count), 0)
    if grouped:
        fields["groups"] = Groups.of(longer(flat.groups.labels, flat.groups.count))
    return replace(flat, **fields)


class Formulation(NamedTuple):
    """An estimator's problem, and what takes its solution back to `coef_` and `intercept_`."""

    table: PaddedTable
    loss: Any
    penalty: Any
    x0: PyTree
    level: Any  # what has been taken from `y`
    box: Any  # on the coefficients

    @classmethod
    def of(
        cls, data: Data, make: Any, penalty: Any, intercept: bool, standardize: bool, widen: bool
    ) -> "Formulation":
        """With `widen`, the table may gain columns of zeros, so that it shares a program."""
        like = np.zeros(data.X.shape[1:] + data.y.shape[1:])
        penalty, box = as_penalty(penalty), None
        enforce(penalty, like)
        # A set holds for `coef_` itself, and so does a group's.
        standardize = (
            standardize and not penalty.is_set and getattr(penalty, "within", None) is None
        )
        if standardize and penalty.constrains:
            raise ValueError("standardize=True would rescale the constraints in this penalty.")
        plain = isinstance(penalty, L0) and all(np.ndim(v) == 0 for *_, v in parameters(penalty))
        plain = plain and not any(
            v is not None for v in (getattr(penalty, n) for n in ("min_nonzero", "lower", "upper"))
        )
        widen = widen and (plain or isinstance(penalty, Weighted))
        table = PaddedTable.of(data.X, data.weights, intercept, standardize, widen)
        if isinstance(penalty, L0) and (penalty.lower is not None or penalty.upper is not None):
            box = [
                np.reshape(edge, like.shape)
                for edge in bounds_of(penalty.on(like), jnp.ravel(like))
            ]
            penalty = replace(
                penalty, **bounds_in_units(penalty, jnp.asarray(((1 + like).T / table.scale).T))
            )
        shifts = intercept and getattr(getattr(make, "func", make), "depends_on_residual", False)
        level = np.average(data.y, axis=0, weights=data.weights) if shifts else 0.0
        width, A = table.matrix.shape[1], table.matrix
        x0: Any = np.zeros((width, *like.shape[1:]))
        if data.start is not None:
            x0 = table.standardised(data.start[0], data.start[1] - level)
        if (extended := _extend_penalty(penalty, like, width)) is None:
            A, x0 = Joined(as_linear_map(A)), (x0[:-1], x0[-1])
            extended = (
                _WithIntercept(penalty) if hasattr(penalty, "lam") else PerLeaf((penalty, None))
            )
        rest = {} if data.offset is None else {"offset": table.padded(data.offset)}
        loss = make(A, table.padded(data.y - level), table.weights, **rest)
        return cls(table, loss, extended, x0, level, box)

    def folds(self, data: Data) -> Any:
        """The splits, with each fold's own matrix if it has filled its own gaps."""
        if data.tables is None:
            return data.splits
        own = self.loss.A.matrix if isinstance(self.loss.A, Joined) else self.loss.A
        matrices, (n, p) = np.repeat(np.asarray(own)[None], 1 + len(data.tables), 0), data.X.shape
        matrices[1:, :n, :p] += (data.tables - data.X) / self.table.scale
        return OwnMatrices(data.splits, matrices)

    def fitted(self, x: PyTree) -> dict[str, Any]:
        x = np.concatenate([x[0], np.asarray(x[1])[None]]) if isinstance(x, tuple) else x
        coefficients, intercept = self.table.original(x)
        if self.box is not None:  # the way back rounds
            coefficients = np.where(coefficients == 0, 0, np.clip(coefficients, *self.box))
        return {"coef_": coefficients.T, "intercept_": intercept + self.level}
