"""The set `Gx ≤ h`. Its projection is a quadratic program."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, parameter
from jaxprox.core.inputs import as_numeric
from jaxprox.core.status import Status
from jaxprox.core.trees import epsilon, flatten, is_traced, matmul, max_abs, replace, stop_gradient
from jaxprox.penalties.constraints.affine import one_for_each_row
from jaxprox.penalties.constraints.sets import Set, slack
from jaxprox.penalties.units import powers_of_two
from jaxprox.qp.derivative import attached
from jaxprox.qp.form import QP, Rows
from jaxprox.qp.method import solve


class Polyhedron(Set):
    """`Gx ≤ h`, for a dense `m × p` matrix. A row whose `h` is `+inf` is no constraint.

    The projection is exact, and factors a `p × p` matrix. For thousands of coordinates, or a sparse
    `G`, `Box(upper=h).of(G)` is quicker.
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
        if is_traced(self) or (G.ndim, h.ndim) != (2, 1) or np.all(h >= 0):
            return
        from scipy.optimize import linprog  # slow to import

        G, h = G[h < np.inf], h[h < np.inf]
        sound = np.isfinite(G).all() and np.isfinite(h).all() and np.isrealobj(G) and h.size
        if sound and linprog(np.zeros(G.shape[1]), G, h, bounds=(None, None)).status == 2:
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

    def _project(self, v: Array) -> Array:
        (rows,), eye = self.rows(v), jnp.eye(len(v), dtype=v.dtype)
        qp = QP.of(eye, -v, [rows])
        answer = solve(*stop_gradient((qp, v)), None, 4 * slack(v), 10**6)
        x = attached(qp, answer)[0]
        return jnp.where(answer.status > Status.stalled.value, jnp.nan, x)

    def _contains(self, v: Array) -> Array:
        ((G, _, h, *_),) = self.rows(v)
        sizes = matmul(jnp.abs(G), jnp.abs(v) + max_abs(v)) + jnp.abs(h)
        return jnp.all(matmul(G, v) - h <= 8 * slack(v) * sizes + epsilon(v) ** 2)

    nearest_units = staticmethod(powers_of_two)

    def in_units(self, units: PyTree) -> Self:
        self.rows(flatten(units))
        return replace(self, G=self.G * flatten(units)[None])
