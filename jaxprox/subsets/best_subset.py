"""The strongest ℓ0 search: walks of full-refit moves, with batched NPG and recombination."""

import numbers
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxprox.core.component import enforce, require_count, static
from jaxprox.core.inputs import canonical
from jaxprox.core.random import seed_of
from jaxprox.core.status import Status
from jaxprox.core.trees import is_traced, replace, select, take
from jaxprox.engine.batching.devices import Layout
from jaxprox.engine.batching.varying import (
    Varying,
    with_lane,
)
from jaxprox.engine.derivatives.smoothed import as_smoothing
from jaxprox.engine.method import Method
from jaxprox.engine.pose import pose
from jaxprox.engine.problem import LossLike, Problem
from jaxprox.engine.report import report
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import prepare
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.transformed import unwrap_penalty
from jaxprox.runtime.lanes import as_jax, is_on_host, on_host, over_lanes, repeat_tree
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.programs import cold_program
from jaxprox.subsets.chain import Effort, Form, Task, walk_along_values
from jaxprox.subsets.collinear import warn_above_rank, warn_of_collinear_gain
from jaxprox.subsets.flat_problem import (
    SubsetProblem,
    as_subset_problem,
    is_framed,
    is_plain,
)
from jaxprox.subsets.items import Capacity
from jaxprox.subsets.recombination import recombine, walk_count
from jaxprox.subsets.walks import NO_LIMIT, QUICK, Walks, settle_walks

_FEW_COLUMNS = 128  # among these, walks from shaken supports find as much as NPG does
_COUNTS = ("penalty", "max_nonzero"), ("penalty", "max_groups")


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
    """The best solution of the walks, which is not yet settled."""
    if effort and not is_small(walks.problem):
        return recombine(walks, effort)
    starts = repeat_tree(walks.problem.x0, 1)
    if effort and not walks.form.plain:  # from one start, every lane's first descent is the same
        starts, each = walks.each(starts, Effort(0, 2)).x, Effort(20, 8, 2 * effort)
    elif effort:
        each = Effort(20, 0, 2 * effort - 1) if walks.wide else Effort(60, 0, 6 * effort - 1)
    lanes = walk_count(walks) if effort else 1
    found = walks.each(repeat_tree(take(starts, 0), lanes), each if effort else QUICK)
    return take(found, found.value.argmin())


def _search_lane(shared: tuple[Problem, "Search", Mesh | None], leaves: Varying) -> Solution:
    problem, how, mesh = shared
    if leaves:
        problem = with_lane(problem, as_jax(leaves))
        enforce((problem.loss, problem.penalty), problem.x0)
    own = cast(SubsetProblem, prepare(problem))
    return search(Walks.of(own, "lam", how.seed, how.capacity, mesh, how.wide), how.effort)


def _widest(problem: Any, varying: Varying) -> SubsetProblem:
    """With the largest count of any lane, which a capacity that cannot grow must hold."""
    counts: Varying = {
        place: leaf.max(axis=0) for place, leaf in varying.items() if place in _COUNTS
    }
    return with_lane(problem, counts)


@cold_program
def _no_worse_than_start(problem: Problem, varying: Varying, found: Solution) -> Solution:
    """A start that did not fit in the capacity may be better than the walks, which cut it down."""

    def choose(own: Varying, found: Solution) -> Solution:
        lane = with_lane(problem, own)
        start = lane.loss(lane.x0) + lane.penalty(lane.x0)
        kept = (found.status == Status.capacity_full.value) & (start < found.value)
        return select(kept, replace(found, x=lane.x0, value=start), found)

    return jax.vmap(choose)(varying, found)


class Search(Method):
    """The method of `best_subset`, with its arguments.

    `fixed` is the capacity wherever that cannot grow: in a batch on a device, and in a gradient.
    """

    seed: Any
    effort: int = static()
    wide: bool = static()
    capacity: int | None = static()
    fixed: Capacity = static()

    def name(self, problem: Problem) -> str:
        return "wide moves" if self.wide else "moves"

    def propose(self, problem: Any, varying: Varying, layout: Layout) -> Solution:
        if not varying:
            found = take(on_host(_search_lane((problem, self, layout.mesh), {})), None)
        else:
            can_grow = layout.mesh is None and is_on_host(problem, varying, self.seed)
            how = self if can_grow else replace(self, capacity=self.fixed.now)
            width = Walks.of(problem, capacity=how.capacity).searches
            shared = problem, how, None
            found = over_lanes(_search_lane, shared, varying, layout.mesh, width=width)
        found = settle_walks(problem, varying, found)
        if is_traced(found) or np.any(found.status == Status.capacity_full):
            found = _no_worse_than_start(problem, varying, found)
        return as_jax(found if varying else take(found, 0))

    def solve_near(self, problem: Problem, near: Solution) -> Solution:
        """By a quick walk."""
        penalty, tilt = unwrap_penalty(problem.penalty, "tilt")
        own = cast(SubsetProblem, prepare(replace(problem, penalty=penalty, solver=None)))
        lam = repeat_tree(canonical(own.penalty.lam), 1)
        task = Task(lam, near.x, 1, NO_LIMIT, QUICK, np.uint32(0), 0, tilt)
        found = take(walk_along_values(own, Form("lam", self.fixed, is_plain(own)), task)[0], 0)
        return replace(near, x=found.x, status=found.status)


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
    problem, varying = pose(loss, penalty, x0, in_axes=in_axes)
    problem = as_subset_problem(problem, "best_subset")
    fixed = Capacity.of(_widest(problem, varying), capacity, traced=True)
    method = Search(seed_of(key), require_effort(effort), is_wide(mode), capacity, fixed)
    solution = method.solve(problem, varying, Layout.of(None, mesh, loss), as_smoothing(smoothing))
    is_vector = jnp.ndim(jax.tree.leaves(solution.x)[0]) == 1
    if warn and is_vector and not varying and not is_traced((problem, solution)):
        warn_above_rank(problem, solution.x)
        warn_of_collinear_gain(problem, solution)
    return report(solution, problem, varying, method.name(problem), warn)
