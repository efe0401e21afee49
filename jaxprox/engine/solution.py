"""What a solve returns."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, replace, size, take
from jaxprox.engine.minima import TOL, Minima
from jaxprox.runtime.programs import cold_program
from jaxprox.solvers.base import Stats


class ConvergenceWarning(UserWarning):
    """An eager call ended before its stopping test held."""


class Trace(Stored):
    """The history of a solve. Entry `k` is iterate `k`; entries after the last one are NaN.

    Each array has `max_steps + 1` entries. The start has no residual and no step size.
    """

    value: Array
    residual: Array
    step_size: Array


_METHODS: dict[int, str] = {}  # each name that this process has seen, by its checksum


def _checksum(data: bytes) -> int:
    return zlib.crc32(data) >> 1  # which fits an int32


def _method_code(name: str) -> int:
    _METHODS[code := _checksum(name.encode())] = name
    return code


@dataclasses.dataclass(frozen=True, eq=False)
class Label:
    """Under `keep`, the `census` is the values that were kept, and the `Minima` of all the starts.

    It is static, and equals any other label so that results can be stacked. So `jit` may hand back
    the label of an earlier call, and a `Solution` trusts only the one whose `code` it holds.
    """

    census: tuple[np.ndarray, Minima] | None = None

    @property
    def code(self) -> int:
        if self.census is None:
            return 0
        minima = self.census[1]
        return _checksum(np.r_[minima.starts, minima.count, minima.value].tobytes())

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
        steps: The number of iterations. Rejected trials are not iterations. For `best_subset` and
            an ℓ0 path it counts the moves of the walks that found `x`.
        step_size: The step that led to `x`.
        stats: The counts of gradients, values and prox calls.
        trace: The history, if `trace=True` asked for it.
        checkpoint: The state to go on from, if `resumable=True` asked for it.
        aux: What else the loss returned at `x`, with `has_aux=True`.
        duals: A multiplier for each term of the penalty, in the order written, if that is a convex
            set or sum. It has an entry for each row of a term that has rows, and is shaped like `x`
            for any other: `∇f + Σ Kᵀy = 0`. It is `None` in a path or a multistart.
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
    # For a fit of `Residuals`, a mask of the parameters that a bound or a zero holds.
    _held: Any = eqx.field(default=None, kw_only=True)
    # For each lane, the codes of the method and the label. Unlike static data they survive `jit`.
    _codes: Any = eqx.field(default=None, kw_only=True)
    _method: Label = eqx.field(default=Label(), kw_only=True, static=True)

    def _known_codes(self, place: int) -> list[int]:
        known = eqx.is_array(self._codes) and not is_traced(self._codes)
        return np.unique(np.asarray(self._codes)[..., place]).tolist() if known else []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_names": self.method.split(" | ")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have the name as the `text` of their label, or have none."""
        for name in state.pop("_names", ()):
            _method_code(name)
        super().__setstate__(state)
        if (name := getattr(self._method, "text", "unknown")) != "unknown":
            vars(self).update(vars(with_label(self, name, Label(self._method.census))))

    @property
    def method(self) -> str:
        """The name of what ran, such as `"Auto(NPG)"`, `"FISTA"` or `"homotopy"`.

        Stacked results give each name, as in `"FISTA | NPG"`. It is `"unknown"` while a `Solution`
        that has crossed into `jit` is being traced.
        """
        names = sorted(_METHODS.get(code, "unknown") for code in self._known_codes(0))
        return " | ".join(names) or "unknown"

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

    def best(self) -> "Solution":
        """The lane with the lowest finite value. A failed start wins only if all failed."""
        return take(self, jnp.unravel_index(jnp.argmin(value_if_usable(self)), self.value.shape))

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
                `tol·max(‖x‖, tol)` of each other. Their values, or else all their coordinates,
                must also agree to `tol` of their own size.
            canonical: Maps `x` to one form for all its symmetries, such as sign or order.
        """
        if is_traced(self) or self.value.ndim != 1:
            raise TypeError("distinct needs a concrete batch, such as the result of multistart.")
        minima = count_minima(self) if (census := census_of(self)) is None else census
        return minima.merged(tol, canonical)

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


@cold_program
def with_work_of(solution: Solution, earlier: Solution) -> Solution:
    """`solution`, with the steps and counts of an earlier stage added to its own."""
    stats = jax.tree.map(jnp.add, solution.stats, earlier.stats)
    return replace(solution, steps=solution.steps + earlier.steps, stats=stats)


AnySolution = TypeVar("AnySolution", bound=Solution)


def with_label(solution: AnySolution, method: str, label: Label | None = None) -> AnySolution:
    """The solution with the name of its method, and perhaps a census."""
    label = label or Label()
    codes = np.array([_method_code(method), label.code], np.int32)
    with jax.ensure_compile_time_eval():
        each = jax.device_put(np.broadcast_to(codes, (*solution.value.shape, 2)))
    return replace(solution, _codes=each, _method=label)


def census_of(solution: Solution) -> Minima | None:
    """The minima of all the starts, if these are the lanes that a `multistart` kept."""
    label = solution._method
    if label.census is None or solution._known_codes(1) != [label.code]:
        return None
    kept, minima = label.census
    return minima if np.array_equal(kept, solution.value, equal_nan=True) else None


def count_minima(batch: Solution) -> Minima:
    """Each lane that converged, as a minimum that one start reached."""
    x, value, status = jax.tree.map(np.asarray, (batch.x, batch.value, batch.status))
    ran, found = int(np.sum(status != Status.not_run)), status == Status.converged
    return Minima(take(x, found), value[found], np.ones(np.sum(found), int), ran)


def value_if_usable(solution: Solution) -> Array:
    """The value, or infinity for a lane that failed."""
    usable = jnp.isfinite(solution.value) & (solution.status < Status.non_finite.value)
    return jnp.where(usable, solution.value, jnp.inf)
