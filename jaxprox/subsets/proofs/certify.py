"""Proves a subset optimal, or says how far from optimal it can be."""

import contextlib
import itertools
import numbers
import time
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored, require_count, static
from jaxprox.core.hosts import is_on_other_hosts, on_any_host, spans_hosts
from jaxprox.core.inputs import canonical, require_finite
from jaxprox.core.trees import is_staging, is_traced, replace, with_precision
from jaxprox.engine.batching.devices import as_lane_mesh
from jaxprox.engine.pose import pose
from jaxprox.engine.problem import LossLike, Problem
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.meshes import moved_to, on_any_mesh
from jaxprox.runtime.profile import in_float64
from jaxprox.runtime.programs import cold_program
from jaxprox.runtime.progress import with_bar
from jaxprox.subsets.best_subset import best_subset
from jaxprox.subsets.proofs.elimination import Elimination, is_well_posed
from jaxprox.subsets.proofs.model import Model, require_provable
from jaxprox.subsets.proofs.perspective import Perspective
from jaxprox.subsets.proofs.pool import OpenNodes, round_size

# Visits, after which a proof is hard enough for the full search; and the share of the value that
# rounding may excuse.
_EASY_NODES, _FORGIVEN = 1000, 1e-8
_FULL_SEARCH = 30  # a bound on its time, in that of the quick one
_ELIMINATED_COLUMNS = 100  # up to here, elimination beats a relaxation that is on offer too


class Certificate(Stored):
    """The result of `certify`.

    Attributes:
        x: The best solution.
        value: Its objective.
        bound: No `x` has a lower objective. If only rounding keeps the gap open, it is `value`.
        gap: `(value − bound)/value`.
        optimal: Whether that is within the `gap` asked for.
        nodes: How many visits the tree's nodes had.
        history: The nodes, seconds, value and bound after each round, as rows.
        reason: Why it stopped: `"gap"`, `"max_nodes"`, `"max_seconds"`, `"interrupt"`, or
            `"exhausted"` if no node is left, as the pool overflowed or the digits ran out.
    """

    x: Array
    value: Array
    bound: Array
    gap: float
    optimal: bool
    nodes: int
    history: np.ndarray
    reason: str = static()

    def __repr__(self) -> str:
        verdict = "optimal" if self.optimal else f"not proven ({self.reason})"
        return (
            f"Certificate({verdict}, value {self.value:.6g}, bound {self.bound:.6g}, gap "
            f"{self.gap:.1e}, {np.count_nonzero(self.x)} nonzero, {self.nodes} nodes)"
        )


@cold_program
def _objective(problem: Problem, x: Any) -> Array:
    return problem.loss(x) + problem.penalty(x)


def _bounder(model: Model, x: np.ndarray, mesh: Mesh | None) -> Elimination | Perspective:
    few = len(model.kept) <= _ELIMINATED_COLUMNS or not model.is_relaxable
    if few and model.is_tall_and_plain and is_well_posed(model):
        return Elimination(model, x, mesh)
    if model.is_relaxable:
        return Perspective(model, x, mesh)
    cause = (
        "its columns are too nearly dependent"
        if model.is_tall_and_plain
        else ("only least squares with more rows than columns, no l1 and no bound, can do without")
    )
    raise ValueError(
        f"certify has no lower bound for this problem, as {cause}. Add a ridge, as in "
        "L0(lam, l2=0.01), or a box on each coordinate, as in L0(lam, lower=-10, upper=10)."
    )


class _Tree:
    """`x` and `bound` hold at every moment, so that an interrupt can come at any."""

    def __init__(
        self, problem: Problem, x0: Any, gap: float, mesh: Mesh | None, deadline: float
    ) -> None:
        self.problem, self.gap, self.mesh, self.model = problem, gap, mesh, Model(problem)
        self.best, self.bound, self.nodes = (np.inf, np.zeros(len(problem.x0))), 0.0, 0
        self.offer(self.best[1])
        _bounder(self.model, self.best[1], mesh)  # a refusal should not wait for the search
        began = time.perf_counter()
        self.offer(self.search_from(None, 0) if x0 is None else x0)
        self.owes_search = x0 is None
        self.last_start = deadline - _FULL_SEARCH * (time.perf_counter() - began)

    def search_in_full(self) -> None:
        """It takes longer than an easy proof, so it waits until the proof turns out hard.

        It cannot be cut short, so it is left out unless there is time for it.
        """
        if self.owes_search and not on_any_host(
            time.perf_counter() > self.last_start, spans_hosts(self.mesh)
        ):
            self.owes_search = False
            self.offer(self.search_from(None, 1))

    def search_from(self, x0: Any, effort: int) -> Array:
        return best_subset(self.problem.loss, self.problem.penalty, x0, effort=effort, warn=False).x

    def offer(self, x: Any) -> None:
        x = np.asarray(x, self.problem.x0.dtype)
        if (value := float(_objective(self.problem, x))) < self.best[0]:
            self.best = value, x

    def noise(self, value: float) -> float:
        """A difference from `value` that is only rounding.

        The bounds allow for rounding in the objective at zero. That is forgiven up to a small
        share of `value`, or all of it if the residual is itself rounding.
        """
        eps, scale = 1e4 * self.model.rounding, self.model.scale
        return max(min(eps * scale, _FORGIVEN * value), 1e-5 * eps**2 * scale)

    @property
    def cutoff(self) -> float:
        return self.best[0] - 0.9 * max(self.gap * self.best[0], self.noise(self.best[0]))

    def rounds(self, max_nodes: int) -> Any:
        bounder = _bounder(self.model, self.best[1], self.mesh)
        pool, closed = OpenNodes(bounder.root), np.inf
        while pool.lowest < self.cutoff and self.nodes < max_nodes:
            nodes = pool.pop(min(round_size(self.mesh), max_nodes - self.nodes))
            if self.nodes >= _EASY_NODES:
                self.search_in_full()
            outcome = bounder.visit(nodes, self.cutoff)
            if outcome.x is not None:
                self.offer(self.search_from(outcome.x, 0))
            pool.push(outcome.children)
            closed, self.nodes = min(closed, outcome.closed), self.nodes + len(nodes.bounds)
            self.bound = max(self.bound, min(pool.lowest, pool.dropped, closed, self.best[0]))
            yield


@on_any_mesh
def certify(
    loss: LossLike,
    penalty: Penalty,
    x0: PyTree | None = None,
    gap: float = 1e-4,
    max_nodes: int | None = None,
    max_seconds: float | None = None,
    mesh: Mesh | None = None,
    *,
    progress: bool = False,
) -> Certificate:
    """The best subset, with a lower bound that branch and bound proves. Not for use in `jit`.

    It works in float64 whatever the data's type. A limit or Ctrl-C ends it with a bound that holds.
    The time can grow exponentially with the size of the support, so give a large problem a limit.

    Args:
        loss: `LeastSquares` or `Logistic`, of one response on a stored matrix.
        penalty: `L0`, with no `min_nonzero`. Each penalised coordinate needs `l2 > 0` or a finite
            box, except for plain least squares with more rows than columns.
        x0: The first solution. The default is `best_subset`'s, at effort 0 for an easy proof.
        gap: The relative gap at which it stops.
        max_nodes: The most visits to nodes.
        max_seconds: It holds to within one round, and counts compilation.
        mesh: Splits each round's nodes over devices.
        progress: Whether to show the rounds and the gap.
    """
    began = time.perf_counter()
    for name, value in {"gap": gap, "max_seconds": max_seconds or 0}.items():
        if not (isinstance(value, numbers.Real) and value >= 0):
            raise ValueError(f"{name} must be a non-negative number, but is {value!r}.")
    limit = 2**62 if max_nodes is None else require_count(max_nodes, "max_nodes", 2**62)
    given, mesh = pose(loss, penalty, x0, may_pad=False).problem, as_lane_mesh(mesh, loss)
    if is_traced(given) or is_staging():
        raise TypeError("certify needs concrete values. Call it outside jit, grad and vmap.")
    if any(map(is_on_other_hosts, jax.tree.leaves(given))):
        raise ValueError(
            "certify needs all of A in each process, but its rows are spread over them."
        )
    require_provable(given)
    require_finite(given.x0, "x0")
    real, history, reason = given.x0.dtype, [], "interrupt"
    with in_float64() as host:
        wide = np.dtype(np.float64)
        if host is not None:
            given, mesh = moved_to(host, given), None
        data = with_precision({"loss": given.loss, "x0": given.x0}, wide)
        problem = replace(given, penalty=moved_to(host, penalty), **data)  # with all its digits
        start, seconds = (
            None if x0 is None else problem.x0,
            np.inf if max_seconds is None else max_seconds,
        )
        tree = _Tree(canonical(problem), start, min(gap, 1), mesh, began + seconds)
        with contextlib.suppress(KeyboardInterrupt):
            rounds = itertools.chain([None], tree.rounds(limit))
            for _ in with_bar(
                rounds, progress, lambda: f"gap {1 - tree.bound / max(tree.best[0], 1e-300):.1e}"
            ):
                history.append((tree.nodes, time.perf_counter() - began, tree.best[0], tree.bound))
                if max_seconds is not None and on_any_host(
                    history[-1][1] >= seconds, spans_hosts(mesh)
                ):
                    reason = "max_seconds"
                    break
            else:
                reason = "max_nodes" if tree.nodes >= limit else "exhausted"
            if tree.bound < tree.cutoff:
                tree.search_in_full()
        x = tree.best[1].astype(real)
        value = float(_objective(tree.problem, x.astype(wide)))
        value = value if value < np.inf else tree.best[0]  # a bound of the box was rounded
    # Rounding `x` to a narrower type costs what that type cannot tell from zero.
    noise = max(tree.noise(value), (4 * np.finfo(real).eps) ** 2 * tree.model.scale)
    top, floor = real.type(value), real.type(min(tree.bound, value))
    floor = floor if float(floor) <= tree.bound else np.nextafter(floor, real.type(0))
    found = (float(top) - float(floor)) / float(top) if top > floor else 0.0
    if found > gap and value - tree.bound <= noise:
        floor, found = top, 0.0
    optimal = found <= gap
    point, top, floor = jax.device_put((x, top, floor))
    return Certificate(
        point,
        top,
        floor,
        found,
        optimal,
        tree.nodes,
        np.array(history),
        "gap" if optimal else reason,
    )
