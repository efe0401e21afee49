"""The set `Gx ≤ h`. Its projection is a quadratic program."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, parameter
from jaxprox.core.inputs import as_numeric
from jaxprox.core.status import Status
from jaxprox.core.tolerances import half_digits, most_digits, vanishing
from jaxprox.core.trees import flatten, is_traced, matmul, replace, stop_gradient
from jaxprox.penalties.constraints.affine import one_for_each_row
from jaxprox.penalties.constraints.sets import Set, slack
from jaxprox.penalties.units import powers_of_two
from jaxprox.qp.derivative import attach_derivatives
from jaxprox.qp.form import QP, Rows
from jaxprox.qp.method import solve
from jaxprox.runtime.reductions import max_abs

_QUICKLY_CHECKED = 2**20  # about the operations of a check that takes a few milliseconds


def _is_provably_empty(G: np.ndarray, h: np.ndarray) -> bool:
    """Whether some `y ≥ 0` has `Gᵀy = 0` in each entry, and `hᵀy < 0` by more than rounding.

    Nonnegative least squares finds such a `y` if there is one (Lawson and Hanson 1974).
    """
    blur = 8 * np.finfo(np.float32).eps  # as the bounds may have been computed in that type
    if not (np.isfinite(G).all() and np.isfinite(h).all()) or np.all(h >= 0):
        return False
    from scipy.optimize import nnls  # slow to import

    h = h + blur * np.where(G.any(axis=1), abs(h), np.median(abs(h)))
    table = np.c_[G, h]
    for axis in (1, 0):  # so that no row or column is lost beside the others
        largest = np.max(abs(table), axis, keepdims=True)
        table = table / np.where(largest > 0, largest, 1)
    try:
        y = nnls(table.T, -np.eye(table.shape[1])[-1])[0]
    except RuntimeError:  # it ran out of iterations
        return False
    totals, noise = y @ table, most_digits(y) * (y @ abs(table))
    return all(abs(totals[:-1]) <= noise[:-1]) and totals[-1] < -half_digits(y) * y.sum()


class Polyhedron(Set):
    """`Gx ≤ h`, for a dense `m × p` matrix. A row whose `h` is `+inf` is no constraint.

    The projection is exact, and factors a `p × p` matrix. For thousands of coordinates, or a sparse
    `G`, `Box(upper=h).of(G)` is quicker. A small set that is empty is refused here. For a large
    one, a solve ends with `Status.infeasible`.
    """

    G: Parameter = parameter(per=None, rank=2)
    h: Parameter = parameter(per=None, rank=1, may_be_infinite=True)

    _real_only: ClassVar[bool] = True

    def __init__(self, G: Any, h: Any) -> None:
        G = as_numeric(G.toarray() if hasattr(G, "toarray") else G, "Polyhedron: G")
        self.G, self.h = (
            G,
            one_for_each_row("Polyhedron", "G", G, "h", as_numeric(h, "Polyhedron: h")),
        )

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        yield self.h > -np.inf, "the set is empty, as h holds -infinity"

    def __check_init__(self) -> None:
        G, h = self.G, self.h
        is_plain = not is_traced(self) and (G.ndim, h.ndim) == (2, 1) and np.isrealobj(G)
        is_small = is_plain and G.size * min(G.shape) <= _QUICKLY_CHECKED
        if is_small and _is_provably_empty(G[h < np.inf], h[h < np.inf]):
            raise ValueError("Polyhedron: the set is empty (infeasible), as no x has Gx ≤ h.")

    def rows(self, x: Array) -> list[Rows]:
        if self.G.shape[1:] != x.shape:
            raise ValueError(
                f"Polyhedron: G has shape {self.G.shape}, but x has {x.size} coordinates."
            )
        flat = self.on(x)
        return [Rows(flat.G, upper=flat.h)]

    def multiplier(self, x: Array, ys: list[Array]) -> Array:
        return ys[0]

    def as_multiplier(self, x: Array, subgradient: Array, step: Array) -> Array:
        return self._nearest(x + step * subgradient)[1] / step

    def _project(self, v: Array) -> Array:
        return self._nearest(v)[0]

    def _nearest(self, v: Array) -> tuple[Array, Array]:
        """The projection, and its multipliers."""
        (rows,), eye = self.rows(v), jnp.eye(len(v), dtype=v.dtype)
        qp = QP.of(eye, -v, [rows])
        answer = solve(*stop_gradient((qp, v)), None, 4 * slack(v), 10**6)
        x, y = attach_derivatives(qp, answer)
        return jnp.where(answer.status > Status.stalled.value, jnp.nan, x), y

    def _contains(self, v: Array) -> Array:
        ((G, _, h, *_),) = self.rows(v)
        sizes = matmul(jnp.abs(G), jnp.abs(v) + max_abs(v)) + jnp.abs(h)
        return jnp.all(matmul(G, v) - h <= 8 * slack(v) * sizes + vanishing(v))

    nearest_units = staticmethod(powers_of_two)

    def in_units(self, units: PyTree) -> Self:
        self.rows(flatten(units))
        return replace(self, G=self.G * flatten(units)[None])
