"""What a solve returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, size, take
from jaxprox.solvers.base import Stats


class ConvergenceWarning(UserWarning):
    """An eager call ended before its stopping test held."""


class Trace(eqx.Module):
    """The history of a solve. Entry `k` is iterate `k`; entries after the last one are NaN.

    Each array has `max_steps + 1` entries. The start has no residual and no step size.
    """

    value: Array
    residual: Array
    step_size: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Label:
    """Static text that equals any other, so that the results of two methods can be stacked."""

    text: str

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Label)

    def __hash__(self) -> int:
        return 0


class Solution(Stored):
    """The result of a solve. In a batch every field gains a leading axis.

    Attributes:
        x: The point where the stopping test held, or else the best finite iterate.
        value: `f(x) + h(x)`.
        status: A `Status`, as an integer.
        residual: What the stopping test compares with `tol`, at `x`.
        steps: The number of iterations. Rejected trials are not iterations.
        step_size: The step that led to `x`.
        stats: The counts of gradients, values and prox calls.
        trace: The history, if `trace=True` asked for it.
        checkpoint: The state to go on from, if `resumable=True` asked for it.
        aux: What else the loss returned at `x`, with `has_aux=True`.
        duals: A multiplier for each term of the penalty, in the order written, if the method is
            `"QP"` or the penalty is one convex set. It has an entry for each row of a term that has
            rows, and is shaped like `x` for any other: `∇f + Σ Kᵀy = 0`.
    """

    x: PyTree
    value: Array
    status: Array
    residual: Array
    steps: Array
    step_size: Array
    stats: Stats
    trace: Trace | None = None
    checkpoint: Any = None
    aux: Any = eqx.field(default=None, kw_only=True)
    duals: Any = eqx.field(default=None, kw_only=True)
    _duals: Any = eqx.field(default=None, kw_only=True)  # in the solver's own form
    _method: Label = eqx.field(default=Label("unknown"), kw_only=True, static=True)

    @property
    def method(self) -> str:
        """The name of what ran, such as `"Auto(NPG)"`, `"FISTA"` or `"homotopy"`."""
        return self._method.text

    @property
    def converged(self) -> Array:
        """Whether the stopping test holds at `x`."""
        return self.status == Status.converged.value

    @property
    def message(self) -> str:
        """The status in words; for a batch, how many lanes ended each way. Not for use in `jit`."""
        if self.status.ndim == 0:
            return Status(int(self.status)).message
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return " ".join(
            f"[{count} of {self.status.size}] {Status(code).message}"
            for code, count in zip(codes, counts, strict=True)
        )

    @property
    def _rank(self) -> Array:
        """The value, or infinity for a lane that failed."""
        usable = jnp.isfinite(self.value) & (self.status < Status.non_finite.value)
        return jnp.where(usable, self.value, jnp.inf)

    def best(self) -> "Solution":
        """The lane with the lowest finite value. A failed start wins only if all failed."""
        return take(self, jnp.unravel_index(jnp.argmin(self._rank), self.value.shape))

    def __getitem__(self, index: Any) -> "Solution":
        """One lane of a batch, or several."""
        if self.value.ndim == 0:
            raise TypeError("This Solution is not a batch, so it cannot be indexed. Use its .x.")
        if isinstance(index, int) and not -len(self.value) <= index < len(self.value):
            raise IndexError(f"Lane {index} is out of range for a batch of {len(self.value)}.")
        return take(self, np.asarray(index) if isinstance(index, list) else index)

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, jax.tree.leaves(self))):
            return eqx.tree_pformat(self)
        best = self.best()
        nonzero = sum(np.count_nonzero(leaf) for leaf in jax.tree.leaves(best.x))
        summary = (
            f"{Status(int(best.status)).name} after {best.steps} steps, value {best.value:.6g}, "
            f"residual {best.residual:.1e}, {nonzero} of {size(best.x)} nonzero"
        )
        if self.value.ndim:
            summary = f"{self.converged.sum()} of {self.value.size} converged; best: {summary}"
        return f"Solution({summary})"
