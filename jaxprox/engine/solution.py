"""What a solve returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, size, take
from jaxprox.engine.minima import TOL, Minima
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
    """Static data that equals any other, so that the results of two methods can be stacked."""

    text: str
    census: Any = (
        None  # under `keep`: the values that were kept, and the `Minima` of all the starts
    )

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

    def __len__(self) -> int:
        if self.value.ndim == 0:
            raise TypeError("This Solution is not a batch, so it has no length.")
        return len(self.value)

    def __bool__(self) -> bool:
        return True

    def distinct(
        self, tol: float = TOL, canonical: Callable[[PyTree], PyTree] | None = None
    ) -> Minima:
        """The different minima that a batch converged to, best first, with their counts.

        After an eager `multistart` with `keep`, they are those of all the starts: the best 1,024,
        or fewer of a large `x`, told apart at the default `tol`. Not for use in `jit`.

        Args:
            tol: Two points are one if they have the same support, and are within
                `tol·max(‖x‖, tol)` of each other.
            canonical: Maps `x` to one form for all its symmetries, such as sign or order.
        """
        if is_traced(self) or self.value.ndim != 1:
            raise TypeError("distinct needs a concrete batch, such as the result of multistart.")
        kept, minima = self._method.census or (None, self._counted())
        if kept is not None and not np.array_equal(kept, self.value, equal_nan=True):
            minima = self._counted()
        return minima.merged(tol, canonical)

    def _counted(self) -> Minima:
        x, value, status = jax.tree.map(np.asarray, (self.x, self.value, self.status))
        ran, found = int(np.sum(status != Status.not_run)), status == Status.converged
        return Minima(take(x, found), value[found], np.ones(np.sum(found), int), ran)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each lane: its value, status, work and nonzeros."""
        import pandas as pd

        own = jax.tree.map(
            lambda a: np.reshape(a, (-1, *np.shape(a)[self.value.ndim :])),
            (self.x, self.value, self.status, self.steps, self.stats.gradients, self.residual),
        )
        names = ("value", "status", "steps", "gradients", "residual")
        frame = pd.DataFrame({name: np.asarray(a) for name, a in zip(names, own[1:], strict=True)})
        frame["status"] = pd.Categorical.from_codes(frame["status"], [one.name for one in Status])
        leaves = [np.reshape(a, (len(frame), -1)) for a in jax.tree.leaves(own[0])]
        return frame.assign(nonzeros=sum(np.count_nonzero(np.asarray(a), axis=1) for a in leaves))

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
