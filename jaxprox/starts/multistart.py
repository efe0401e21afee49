"""One problem from many starts."""

import functools
import numbers
import os
import time
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.component import require_count
from jaxprox.core.trees import is_staging, is_traced, stop_gradient
from jaxprox.engine.batching.devices import Layout
from jaxprox.engine.batching.varying import lane_count, with_lane
from jaxprox.engine.derivatives.smoothed import as_smoothing
from jaxprox.engine.method import Method
from jaxprox.engine.minima import TOL
from jaxprox.engine.pose import pose
from jaxprox.engine.problem import LossLike, PenaltyLike
from jaxprox.engine.report import report, report_unused
from jaxprox.engine.solution import Label, Solution, count_minima, with_label
from jaxprox.runtime.lanes import as_jax
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.solvers.base import Solver
from jaxprox.starts.chunks import Run, census_room, lowest, run_eagerly, run_traced
from jaxprox.starts.stages import Staging, search_problem, solve_starts
from jaxprox.starts.supports import has_supports


def _check_limits(target: Any, max_seconds: Any, prune: Any, keep: Any, trace: bool) -> None:
    if target is not None and (
        jax.numpy.ndim(target) or not is_traced(target) and target != target
    ):
        raise ValueError(f"target must be one number, but is {target!r}.")
    if max_seconds is not None and not (
        isinstance(max_seconds, numbers.Real) and float(max_seconds) >= 0
    ):
        raise ValueError(f"max_seconds must be a non-negative number, but is {max_seconds!r}.")
    if prune is not None and not (isinstance(prune, numbers.Real) and 0 < float(prune) < 1):
        raise ValueError(f"prune must be a share between 0 and 1, but is {prune!r}.")
    if prune is not None and (keep is None or trace):
        raise ValueError(
            "prune drops starts part of the way, so it needs keep, and takes no trace."
        )


@on_any_mesh
def multistart(
    loss: LossLike,
    penalty: PenaltyLike,
    x0s: PyTree,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    trace: bool = False,
    warn: bool = True,
    tile: int | None = None,
    mesh: Mesh | None = None,
    starts: int | None = None,
    key: PRNGKeyArray | None = None,
    keep: int | None = None,
    progress: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    keep_best: bool = False,
    search_dtype: Any = None,
    smoothing: Any = None,
    target: Any = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    prune: float | None = None,
) -> Solution:
    """Solve one problem from many starts. `best()` picks the winner; `distinct()` counts minima.

    With `L0` or `GroupL0` on a table, the default solver takes each start through full-refit adds,
    drops and swaps before it finishes it. On a function of your own, with a box, an ℓ1 term or no
    penalty, it takes projected L-BFGS steps.

    Args:
        x0s: Every leaf has a leading axis of starts, and every field of the result gains it. A
            start that holds NaN fails alone, with `Status.non_finite`. Or a function that draws
            one start from a key: then the memory does not grow with their number.
        tile: How many lanes run at once on a device. The default follows the backend and memory.
        mesh: A `jax.sharding.Mesh`, over whose devices the lanes are split.
        starts: How many starts the function draws,
        key: and from what. Start `i` uses `jax.random.fold_in(key, i)`.
        keep: Return only this many, the best first. For drawn starts the default is 8.
        progress: Whether to show a bar.
        search_dtype: With `jnp.float32`, each start of a float64 problem is first solved in
            float32, and then finished in float64 to `tol`. With `jnp.bfloat16`, `jnp.float16` or
            `"tf32"`, the search multiplies its steps by a dense matrix in that type.
        target: The run ends once a start has reached this value,
        max_seconds: or after the first chunk of starts that ends this late. The starts that never
            ran have `Status.not_run`.
        checkpoint: A file that is saved as the run goes. The same call goes on from it.
        prune: With `keep`, the share of each chunk to drop for being behind after 20 steps.

    With drawn starts or any of the last four, Ctrl-C returns what is done.
    The other arguments are those of `minimize`.
    """
    began, smoothing = time.perf_counter(), as_smoothing(smoothing)
    if x0s is None:
        raise ValueError("x0s is required: one start for each row.")
    keep = None if keep is None else require_count(keep, "keep", 2**24)
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps, "trace": trace}
    options |= {"args": args, "has_aux": has_aux, "keep_best": keep_best}
    draw, total = None, 0
    if callable(x0s) and not all(map(eqx.is_array, jax.tree.leaves(x0s))):
        if key is None:
            raise ValueError(
                "A function that draws the starts needs key, and starts for their number."
            )
        total, draw, keep = (
            require_count(starts, "starts"),
            Function.of(x0s).hoisted(key),
            keep or 8,
        )
    elif starts is not None or key is not None:
        raise ValueError("starts and key go with a function that draws each start.")
    options |= {"in_axes": None if draw else (None, None, 0), "many_starts": True}
    pose_in = functools.partial(pose, loss, penalty, draw(key) if draw else x0s, **options)
    problem, varying = pose_in()
    xs, total = (None, total) if draw else (with_lane(problem, varying).x0, lane_count(varying))
    _check_limits(target, max_seconds, prune, keep, trace)
    search = search_problem(problem, search_dtype, pose_in)
    staging = Staging(problem, search, Layout.of(tile, mesh, problem.loss))
    run = stop_gradient(Run(staging, xs, draw, key, total, keep and min(keep, total), prune))
    traced, census = is_traced((run, target)) or is_staging(), None
    if traced and (max_seconds is not None or checkpoint is not None):
        raise ValueError(
            "max_seconds and checkpoint need an eager call, outside jit, grad and vmap."
        )
    if traced:
        report_unused("under jit, grad or vmap", progress=(progress, False))
    in_chunks = any(one is not None for one in (draw, target, max_seconds, checkpoint, prune))
    if not (in_chunks or progress and not traced):
        found = solve_starts(run.staging, run.given)
        if keep is not None:
            census, found = (
                None if traced else count_minima(found),
                as_jax(lowest(found, keep)),
            )
    elif traced:
        found = run_traced(run, target)
    else:
        deadline = None if max_seconds is None else began + max_seconds
        found, census = run_eagerly(run, target, deadline, checkpoint, progress)
    name = "moves, then NPG" if has_supports(problem) else Method().name(problem)
    found = report(Method().attach(problem, {}, found, smoothing), problem, {}, name, warn)
    if census is None:
        return found
    best = census.merged(TOL).best(census_room(problem))
    return with_label(found, found.method, Label((np.asarray(found.value), best)))
