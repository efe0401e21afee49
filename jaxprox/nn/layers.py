"""Layers that solve a problem."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxprox.core.component import Stored, require_count
from jaxprox.core.trees import matmul
from jaxprox.core.warnings import warn_caller
from jaxprox.engine.minimize import minimize, minimize_batch
from jaxprox.engine.problem import LossLike
from jaxprox.engine.solution import Solution
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.quadratic import Quadratic
from jaxprox.nn.learnable import Learnable, _Fixed
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.naming import find_parameter
from jaxprox.penalties.constraints.affine import Affine
from jaxprox.penalties.constraints.polyhedron import Polyhedron
from jaxprox.penalties.sparsity.separable import L1

_LEAST_CURVATURE = 1e-3  # of `QuadraticProgram`, as a share of the mean


def _trainable(penalty: Penalty, learn: Any, options: dict[str, Any]) -> Learnable:
    learnable = Learnable(penalty, learn)
    for name in learnable.raw if options.get("smoothing") is None else ():
        term, field, _ = find_parameter(penalty, name, "learn")
        lead = (h for h in term.summands if getattr(h, "lam", None) is not None)
        if field == "lam" and next(lead).lam_only_chooses:
            warn_caller(
                f"{name!r} only decides which entries are zero, so the output's gradient in it is "
                "always zero and it will not train. Pass smoothing=jaxprox.Relative()."
            )
    return learnable


class SolveLayer(Stored):
    """Maps one input to the minimiser of `loss(input) + penalty`. Use `jax.vmap` for a batch.

    Args:
        loss: A function from the input to a loss. If it is an `equinox.Module`, its arrays train.
        penalty: Any penalty or set.
        learn: The names of the penalty's parameters that train, as for `Learnable`.
        options: Keywords for `minimize`, such as `x0`, `solver` and `tol`. They do not train.
    """

    loss: Callable[[Any], LossLike]
    penalty: Learnable
    _options: _Fixed

    def __init__(
        self,
        loss: Callable[[Any], LossLike],
        penalty: Penalty,
        learn: str | Sequence[str] = (),
        **options: Any,
    ) -> None:
        self.loss, self.penalty, self._options = (
            loss,
            _trainable(penalty, learn, options),
            _Fixed(options),
        )

    def solve(self, inputs: PyTree) -> Solution:
        """The whole solution, with its status."""
        return minimize(self.loss(inputs), self.penalty(), **self._options.value)

    def __call__(self, inputs: PyTree, *, key: PRNGKeyArray | None = None) -> PyTree:
        return self.solve(inputs).x


class SparseCoding(Stored):
    """Encodes a signal `y` as the minimiser of `½‖Dz − y‖² + penalty(z)`, and learns `D`.

    The atoms, which are the columns of `D`, keep unit norm. The layer takes one signal, or a
    batch in rows.

    Args:
        features: The length of a signal.
        atoms: The length of a code.
        penalty: The default is `L1(0.1)`.
        learn: As for `SolveLayer`.
        key: Draws the first dictionary.
        options: As for `SolveLayer`.
    """

    weight: Array
    penalty: Learnable
    _options: _Fixed

    def __init__(
        self,
        features: int,
        atoms: int,
        penalty: Penalty | None = None,
        learn: str | Sequence[str] = (),
        *,
        key: PRNGKeyArray,
        **options: Any,
    ) -> None:
        self.weight = jax.random.normal(key, (features, atoms)) / features**0.5
        self.penalty = _trainable(L1(0.1) if penalty is None else penalty, learn, options)
        self._options = _Fixed({"x0": np.zeros(atoms)} | options)

    @property
    def dictionary(self) -> Array:
        """`D`."""
        return self.weight / jnp.linalg.norm(self.weight, axis=0, keepdims=True)

    def solve(self, signals: Array) -> Solution:
        """The whole solution, with its status."""
        if jnp.ndim(signals) not in (1, 2) or jnp.shape(signals)[-1] != len(self.weight):
            raise ValueError(
                f"The layer takes a signal of length {len(self.weight)}, or one in each row, but "
                f"the input has shape {jnp.shape(signals)}."
            )
        problem = LeastSquares(self.dictionary, signals), self.penalty()
        if jnp.ndim(signals) == 1:
            return minimize(*problem, **self._options.value)
        return minimize_batch(*problem, in_axes=({"b": 0}, None, None), **self._options.value)

    def __call__(self, signals: Array, *, key: PRNGKeyArray | None = None) -> Array:
        return self.solve(signals).x

    def decode(self, codes: Array) -> Array:
        """The signals that the codes stand for."""
        return matmul(codes, self.dictionary.T)


class QuadraticProgram(Stored):
    """Maps `q` to the minimiser of `½xᵀQx + qᵀx` with `Gx ≤ h` and `Ax = b`, and learns the rest.

    As in OptNet (Amos and Kolter 2017), `Q = LLᵀ + εI` stays positive definite, and the set always
    holds the learned point `z`, since `h = Gz + softplus(s)` and `b = Az`. The layer takes one `q`,
    or a batch in rows.

    Args:
        size: The length of `q` and of `x`.
        inequalities: The rows of `G`.
        equalities: The rows of `A`.
        key: Draws the first `G` and `A`.
        options: As for `SolveLayer`.
    """

    factor: Array
    G: Array
    A: Array
    inside: Array
    slack: Array
    _options: _Fixed

    def __init__(
        self,
        size: int,
        inequalities: int = 0,
        equalities: int = 0,
        *,
        key: PRNGKeyArray,
        **options: Any,
    ) -> None:
        size, keys = require_count(size, "size"), jax.random.split(key)
        if not 0 <= equalities <= size or inequalities < 0:
            raise ValueError(
                f"inequalities must be at least 0, and equalities from 0 to size ({size}), but "
                f"they are {inequalities} and {equalities}."
            )
        self.G = jax.random.normal(keys[0], (inequalities, size)) / size**0.5
        self.A = jax.random.normal(keys[1], (equalities, size)) / size**0.5
        self.factor, self.inside, self.slack = (
            jnp.eye(size),
            jnp.zeros(size),
            jnp.zeros(inequalities),
        )
        self._options = _Fixed(options)

    @property
    def Q(self) -> Array:
        square = matmul(self.factor, self.factor.T)
        least = _LEAST_CURVATURE * (jnp.mean(jnp.diagonal(square)) + _LEAST_CURVATURE)
        return square + least * jnp.eye(len(square), dtype=square.dtype)

    @property
    def h(self) -> Array:
        return matmul(self.G, self.inside) + jax.nn.softplus(self.slack)

    @property
    def b(self) -> Array:
        return matmul(self.A, self.inside)

    def solve(self, q: Array) -> Solution:
        """The whole solution. Its `duals` are those of the inequalities and of the equalities."""
        if jnp.ndim(q) not in (1, 2) or jnp.shape(q)[-1] != len(self.factor):
            raise ValueError(
                f"The layer takes a q of length {len(self.factor)}, or one in each row, but the "
                f"input has shape {jnp.shape(q)}."
            )
        problem = Quadratic(self.Q, q), Polyhedron(self.G, self.h) + Affine(self.A, self.b)
        if jnp.ndim(q) == 1:
            return minimize(*problem, **self._options.value)
        return minimize_batch(*problem, in_axes=({"c": 0}, None, None), **self._options.value)

    def __call__(self, q: Array, *, key: PRNGKeyArray | None = None) -> Array:
        return self.solve(q).x
