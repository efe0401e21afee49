"""The strongest ℓ0 search: walks of full-refit moves, with batched NPG and recombination."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxprox.core.component import enforce, require_count, static
from jaxprox.core.inputs import canonical
from jaxprox.core.random import seed_of
from jaxprox.core.trees import is_traced, replace, stop_gradient, take
from jaxprox.engine.batching.axes import Varying, split, with_lane
from jaxprox.engine.batching.devices import as_lane_mesh
from jaxprox.engine.derivatives.smoothed import Method, as_smoothing, smoothed
from jaxprox.engine.problem import LossLike, Problem, finalise, make_problem
from jaxprox.engine.report import reported
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import prepare
from jaxprox.losses.padding import padded
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.tilted import untilted
from jaxprox.runtime.lanes import as_jax, is_on_host, over_lanes, repeated
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.subsets.capacity import Capacity
from jaxprox.subsets.chain import Effort, Form, Task, chain
from jaxprox.subsets.collinear import warn_above_rank, warn_of_collinear_gain
from jaxprox.subsets.flat_problem import (
    SubsetProblem,
    as_subset_problem,
    is_framed,
    is_plain,
)
from jaxprox.subsets.recombination import lane_count, recombine
from jaxprox.subsets.walks import QUICK, Walks, finished

_FEW_COLUMNS = 128  # among these, walks from shaken supports find as much as NPG does


def require_effort(effort: Any) -> int:
    if not isinstance(effort, numbers.Integral) or effort < 0:
        raise ValueError(f"effort must be 0 or a positive integer, but is {effort!r}.")
    return 0 if effort == 0 else require_count(effort, "effort", 10**5)


def is_wide(mode: str) -> bool:
    if mode not in ("auto", "wide"):
        raise ValueError(f"For a subset search, mode must be 'auto' or 'wide', but is {mode!r}.")
    return mode == "wide"


def is_small(problem: Problem) -> bool:
    return is_framed(problem) and len(problem.x0) <= _FEW_COLUMNS


def search(walks: Walks, effort: int) -> Solution:
    """The best solution of the walks, which is not yet `finished`."""
    if effort and not is_small(walks.problem):
        return recombine(walks, effort)
    starts = repeated(walks.problem.x0, 1)
    if effort and not walks.form.plain:  # from one start, every lane's first descent is the same
        starts, each = walks.each(starts, Effort(0, 2)).x, Effort(20, 8, 2 * effort)
    elif effort:
        each = Effort(20, 0, 2 * effort - 1) if walks.wide else Effort(60, 0, 6 * effort - 1)
    lanes = lane_count(walks) if effort else 1
    found = walks.each(repeated(take(starts, 0), lanes), each if effort else QUICK)
    return take(found, found.value.argmin())


def _alone(
    problem: Problem, seed: Any, effort: int, wide: bool, capacity: int | None, mesh: Mesh | None
) -> Solution:
    problem = prepare(replace(problem, loss=padded(problem.loss)))
    walks = Walks.of(as_subset_problem(problem, "best_subset"), "lam", seed, capacity, mesh, wide)
    return finished(problem, search(walks, effort))


class _ByMoves(Method):
    """Solves the tilted problems of a smoothed gradient, by a quick walk from the solution."""

    capacity: Capacity = static()

    def solve(self, problem: Problem, near: Solution) -> Solution:
        penalty, tilt = untilted(problem.penalty)
        own = as_subset_problem(
            prepare(replace(problem, penalty=penalty, solver=None)), "smoothing"
        )
        lam, most = repeated(canonical(own.penalty.lam), 1), 2**30
        task = Task(lam, near.x, 1, most, QUICK, np.uint32(0), 0, tilt)
        found = take(chain(own, Form("lam", self.capacity, is_plain(own)), task)[0], 0)
        return replace(near, x=found.x, status=found.status)


def _lane(shared: tuple[Any, ...], leaves: Varying) -> Solution:
    problem, *settings = shared
    own = leaves if is_traced(leaves) else as_jax(leaves)
    problem = with_lane(problem, own)
    enforce((problem.loss, problem.penalty), problem.x0)
    return _alone(problem, *settings)


def _widest(problem: SubsetProblem, varying: Varying) -> SubsetProblem:
    """With the largest count of any lane, which a capacity that cannot grow must hold."""
    counts = {name: leaf for name, leaf in varying.items() if name.startswith("penalty.max_")}
    return with_lane(problem, {name: leaf.max(axis=0) for name, leaf in counts.items()})


def search_each(
    problem: SubsetProblem,
    varying: Varying,
    seed: Any,
    effort: int,
    wide: bool,
    capacity: int | None = None,
    mesh: Mesh | None = None,
) -> Solution:
    """A search for each lane."""
    if mesh is not None or not is_on_host(problem, varying, seed):
        capacity = Capacity.of(_widest(problem, varying), capacity, traced=True).now
    width = max(1, Walks.of(problem, capacity=capacity).width // 16)
    return over_lanes(
        _lane, (problem, seed, effort, wide, capacity, None), varying, mesh, width=width
    )


@on_any_mesh
def best_subset(
    loss: LossLike,
    penalty: Penalty,
    x0: PyTree | None = None,
    *,
    key: PRNGKeyArray | None = None,
    effort: int = 1,
    capacity: int | None = None,
    mesh: Mesh | None = None,
    warn: bool = True,
    in_axes: Sequence[Any] | None = None,
    mode: str = "auto",
    smoothing: Any = None,
) -> Solution:
    """Search for the best support under `L0` or `GroupL0`. It does not prove global optimality.

    Args:
        loss: Any twice differentiable loss of a real `x`. Least squares with `L0` is the fastest,
            if it has no ℓ1 term and no box, since its moves are exact.
        penalty: `L0` or `GroupL0`, with any of their arguments.
        x0: A start, which the result is no worse than. The default is zero.
        key: A `jax.random` key. The same key gives the same answer; the default is key 0.
        effort: 0 makes full-refit moves only. 1 adds more walks and, on many columns, NPG and
            recombination. More searches about that many times as long.
        capacity: The most coordinates, or groups, that the moves hold. By default an eager call
            grows it as needed, and a traced one has room for 128 coordinates or for the upper
            bound. A result that fills it has `Status.capacity_full`.
        mesh: Splits the walks and their starts over devices, or with `in_axes` the problems.
        warn: Whether an eager call warns about its status, a size above the rank of `A`, or a
            column that would help but is too nearly collinear for the search.
        in_axes: For a batch of λ, sizes, data or starts, as for `minimize_batch`.
        mode: `"wide"` makes 16 short walks in place of 2 long ones. That takes far fewer passes,
            which suits an accelerator, and may end at another support.
        smoothing: As for `minimize`. The tilted problems get full-refit moves from the solution.
    """
    settings = (
        seed_of(key),
        require_effort(effort),
        is_wide(mode),
        capacity,
        as_lane_mesh(mesh, loss),
    )
    method = "wide moves" if mode == "wide" else "moves"
    given = make_problem(loss, penalty, x0)
    first, varying = (given, {}) if in_axes is None else split(given, in_axes)
    given, varying = as_subset_problem(finalise(first), "best_subset"), canonical(varying)
    smoothing = as_smoothing(smoothing)
    own, lanes = (given, varying) if smoothing is None else stop_gradient((given, varying))
    solution = search_each(own, lanes, *settings) if lanes else _alone(own, *settings)
    if smoothing is not None:
        by_moves = _ByMoves(Capacity.of(_widest(given, varying), capacity, traced=True))
        solution = smoothed(given, varying, as_jax(solution), smoothing, by_moves)
    if (
        warn
        and not varying
        and not is_traced((given, solution))
        and jnp.ndim(jax.tree.leaves(solution.x)[0]) == 1
    ):
        warn_above_rank(given, solution.x)
        warn_of_collinear_gain(given, solution)
    return reported(as_jax(solution), given, warn, method)
