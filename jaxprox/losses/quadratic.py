"""A quadratic function."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import behaves_as, data
from jaxprox.core.inputs import as_data, as_floating, as_numeric, as_variable, is_sparse
from jaxprox.core.trees import is_complex, is_traced, matmul, real_dtype, with_precision
from jaxprox.losses.base import Loss, MatrixForm
from jaxprox.losses.matrices import as_linear_map, as_operator
from jaxprox.losses.operators import Operator
from jaxprox.runtime.reductions import inner, max_abs

_PROHIBITIVE = 1e18  # float32 holds its square


def _as_cost(value: Any) -> Array:
    cost = as_numeric(value, "c")
    if jnp.issubdtype(cost.dtype, jnp.floating) and (is_traced(cost) or np.isinf(cost).any()):
        cost = as_floating(cost, "c")
        cost = jnp.nan_to_num(cost, nan=jnp.nan, posinf=_PROHIBITIVE, neginf=-_PROHIBITIVE)
    return as_data(cost, "c")


class Quadratic(Loss):
    """`½⟨x, Qx⟩ + ⟨c, x⟩`.

    Args:
        Q: A square array, sparse matrix or linear function. It may be indefinite, and only its
            symmetric part matters.
        c: The linear term, shaped like `x`. The default, for a stored `Q`, is zero. An infinite
            entry is a mask: it counts as 1e18, and so keeps its coordinate on a bound.
    """

    Q: Any = data(2)
    c: Array = data("response")

    is_quadratic: ClassVar[bool] = True
    has_constant: ClassVar[bool] = False

    def __init__(self, Q: Any, c: Any = None) -> None:
        self.Q = as_linear_map(Q, "Q")
        if isinstance(self.Q, Operator):
            self.c = as_data(c, "c")
            return
        rows, width = self.Q.shape[-2:]
        c = jnp.zeros(width, self.Q.dtype) if c is None else _as_cost(c)
        if rows != width:
            raise ValueError(f"Q must be square, but has shape {self.Q.shape}.")
        if width not in c.shape[:2]:
            raise ValueError(f"c has shape {c.shape}, but Q has shape {self.Q.shape}.")
        c = c[:, 0] if c.shape == (width, 1) else c
        self.c = with_precision(c.astype(complex) if is_complex(self.Q) else c, real_dtype(self.Q))

    def __call__(self, x: PyTree) -> Array:
        x = as_variable(x)
        if jnp.shape(x) != self.c.shape:
            raise ValueError(f"c has shape {self.c.shape}, but x has shape {jnp.shape(x)}.")
        return inner(x, 0.5 * as_operator(self.Q)(x) + self.c)

    @property
    def has_matrix_form(self) -> bool:
        stored = not isinstance(self.Q, Operator)
        return stored and behaves_as(self, Quadratic) and not is_complex(self.c)

    def matrix_form(self) -> MatrixForm:
        Q = self.Q.todense() if is_sparse(self.Q) else self.Q
        return MatrixForm((Q + Q.T) / 2, self.c)

    def zeros(self) -> Array:
        return jnp.zeros_like(self.c)

    def _cast(self, x: PyTree) -> PyTree:
        return with_precision(x.astype(complex) if is_complex(self.c) else x, real_dtype(self.c))

    def gradient_scale(self, x: PyTree) -> Array:
        return max_abs(self.c)


class Symmetric(Quadratic):
    """With a dense `Q` that is its own adjoint, so that a gradient is one product."""

    def __init__(self, Q: Array, c: Array) -> None:
        self.Q, self.c = Q, c

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        image = matmul(x.T, self.Q.T).T
        return inner(x, 0.5 * image + self.c), image + self.c

    has_matrix_form = True


class LinearCost(Loss):
    """`⟨slope, x⟩`."""

    slope: PyTree

    def __call__(self, x: PyTree) -> Array:
        return inner(self.slope, x)
