"""Chooses λ, or the support size, on held-out data."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxprox.core.component import enforce, parameters, require_count
from jaxprox.core.inputs import as_numeric
from jaxprox.core.random import seed_of
from jaxprox.core.trees import is_staging, is_traced, replace, take
from jaxprox.engine.batching.devices import as_lane_mesh
from jaxprox.engine.batching.varying import (
    Varying,
    vary,
    with_lane,
)
from jaxprox.engine.driver import most_lanes
from jaxprox.engine.pose import MAX_STEPS
from jaxprox.engine.problem import LossLike, Problem
from jaxprox.engine.report import report, report_unused, warn_unless_converged
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import prepare
from jaxprox.losses.base import as_loss
from jaxprox.paths.l0_fits import Fits
from jaxprox.paths.l0_paths import l0_paths
from jaxprox.paths.l0_steps import STRATEGIES
from jaxprox.paths.methods import Batch, Grid, PathMethod, at_value, sweep
from jaxprox.paths.path import Path, on_own_grid, pose_for_grid, read_grid
from jaxprox.paths.route import LONGEST_GRID, MODES, NUM, RATIO, check_grid_options, route_path
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.lanes import as_jax, join_trees, on_host, over_lanes, repeat_tree, stack_trees
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.progress import with_bar
from jaxprox.solvers.base import Solver
from jaxprox.subsets.best_subset import is_wide, require_effort
from jaxprox.subsets.flat_problem import Counting
from jaxprox.validation.folds import Folds, fold_lanes, make_folds
from jaxprox.validation.l0_folds import FOLD_EFFORT, improve_paths
from jaxprox.validation.metrics import Metric, read_metric
from jaxprox.validation.relaxed import SHARES, relax_path, require_relaxable
from jaxprox.validation.result import CrossValidation


def _second_grid(penalty: Penalty, second: Mapping[str, Any] | None) -> tuple[str | None, Any]:
    if second is None:
        return None, [None]
    known = [name for name, _, _ in parameters(penalty) if name != "lam"]
    if not isinstance(second, Mapping) or len(second) != 1 or next(iter(second)) not in known:
        raise ValueError(f"second must map one of {known} to its values, but is {second!r}.")
    ((name, values),) = second.items()
    values = np.asarray(as_numeric(values, "second"), float)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"second needs a non-empty 1-D grid, but has shape {values.shape}.")
    enforce(replace(penalty, **{name: values}))
    return name, values


def _sweep_lane(shared: tuple[Any, ...], lane: tuple[Varying, Any, Any]) -> Solution:
    (problem, name, method, mesh), (leaves, values, top) = shared, lane
    return sweep(method, with_lane(problem, leaves), Grid(name, values, top), mesh)


def _sweep_folds(
    method: PathMethod,
    problem: Problem,
    rows: list[Varying],
    grids: list[Grid],
    fits: int,
    mesh: Mesh | None,
    progress: bool,
) -> list[Solution]:
    """The paths of all settings and fits, as one batch. A mesh takes those, or each one's λ."""
    pairs = zip(rows, grids, strict=True)
    lanes, count = (
        join_trees([(own, *repeat_tree(grid[1:], fits)) for own, grid in pairs]),
        len(rows) * fits,
    )
    by_lam = mesh is not None and isinstance(method, Batch)
    shared = problem, grids[0].name, method, mesh if by_lam else None
    if by_lam:
        each = with_bar(range(count), progress)
        solved = stack_trees([_sweep_lane(shared, take(lanes, i)) for i in each])
    else:
        width = max(1, most_lanes(problem, {}) // len(grids[0].values))
        solved = over_lanes(_sweep_lane, shared, lanes, mesh, width=width, progress=progress)
    return [take(solved, np.s_[i : i + fits]) for i in range(0, count, fits)]


def _start_own_grid(
    problem: Problem, lanes: Varying, fits: int, num: int, ratio: float
) -> tuple[Varying, Grid]:
    """The lanes, started at the top of the path on all the data, and that path's grid."""
    started, grid = on_own_grid(with_lane(problem, take(lanes, 0)), num, ratio)
    return lanes | vary(x0=repeat_tree(on_host(started.x0), fits)), Grid("lam", *on_host(grid[1:]))


def _choose_setting(
    problem: Problem, method: str, results: list[Any], labels: list[dict[str, Any]], warn: bool
) -> CrossValidation:
    """The result of the setting with the lowest error. Each has a grid, solutions and errors."""
    each = [
        CrossValidation(
            report(Path.of(solved[0], grid), problem, {}, method, False),
            jax.device_put(errors),
            as_jax(label or None),
        )
        for (grid, solved, errors), label in zip(results, labels, strict=True)
    ]
    lowest = np.array([np.nan_to_num(errors.mean(0), nan=np.inf).min() for *_, errors in results])
    best = int(np.argmin(lowest))
    if warn:
        warn_unless_converged(results[best][1], problem.loss, problem.options.assisted)
    if not labels[0]:
        return each[0]
    return replace(each[best], second_errors=as_jax(lowest), second_results=tuple(each))


@on_any_mesh
def cross_validate(
    loss: LossLike,
    penalty: Penalty,
    lams: Any = None,
    x0: PyTree | None = None,
    solver: Solver | None = None,
    *,
    folds: Any = None,
    validation: LossLike | None = None,
    key: PRNGKeyArray | None = None,
    sizes: Any = None,
    second: Mapping[str, Any] | None = None,
    strategy: str = "decreasing",
    effort: int | None = 1,
    refine: bool = True,
    num: int = NUM,
    ratio: float = RATIO,
    mode: str = "auto",
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = MAX_STEPS,
    mesh: Mesh | None = None,
    progress: bool = False,
    warn: bool = True,
    metric: str | Metric | None = None,
    relax: bool = False,
) -> CrossValidation:
    """Choose λ by the error on held-out data, and fit all the data with it. Not for use in `jit`.

    Args:
        folds: A number (the default is 5), a fold label for each row, pairs of training and test
            rows, or a scikit-learn splitter. Random folds keep classes and events balanced.
        validation: In place of folds, a loss on other data.
        key: Draws the folds, and seeds the search.
        second: Another parameter and its grid, such as `{"l2": [0.01, 0.1]}`.
        strategy: For `L0` and `GroupL0`: `"decreasing"`, `"increasing"`, or `"adaptive"`, which
            starts from the better end and turns round when the error says so.
        effort: For those two: `best_subset`'s effort at the plausible λ, or `None` for none.
        refine: For those two: whether to solve from `x0` too at the best λ, and keep the fit
            with the lower training objective.
        mode: For those two, `"auto"` or `"wide"`, as in `best_subset`. Otherwise as in `path`.
        metric: `"deviance"`, `"squared"`, `"absolute"`, `"misclassification"`, `"auc"` or
            `"concordance"`; the errors of the last two are one less them. Or a function
            `metric(y, prediction, sample_weight=...)`, which is low for good predictions of the
            mean. The default is the loss.
        relax: Whether to blend each solution with the unpenalised fit on its support, and choose
            the blend too. `second["relax"]` is then the share of the penalised solution.

    The other arguments are those of `path`.
    """
    if folds is not None and validation is not None:
        raise ValueError("Give folds or validation, not both.")
    if strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {STRATEGIES}, but is {strategy!r}.")
    given, mesh = read_grid(penalty, lams, sizes), as_lane_mesh(mesh, loss)
    if given is not None and strategy == "adaptive":
        raise ValueError("strategy='adaptive' chooses its own grid, so leave out lams and sizes.")
    num = require_count(num, "num", LONGEST_GRID)
    effort = None if effort is None else require_effort(effort)
    options = {"solver": solver, "tol": tol, "stop": stop, "max_steps": max_steps}
    problem = pose_for_grid(loss, penalty, x0, given, **options)
    if is_traced((problem, key)) or is_staging():
        raise TypeError("cross_validate needs concrete values. Under jit, use path.")
    if validation is None:
        split = make_folds(as_loss(loss), 5 if folds is None else folds, key)
    else:
        split = Folds(as_loss(validation))
        eqx.filter_eval_shape(split.loss, problem.x0)  # a wrong shape is reported now
    split = split._replace(metric=read_metric(metric, split.loss)).padded()
    if validation is None:
        problem = replace(problem, loss=replace(split.loss, weights=split.training[0]))
    if relax:
        require_relaxable(problem)
    name, values = _second_grid(problem.penalty, second)
    if name is not None:  # at its largest, since `l1` is compiled out if it is zero
        problem = at_value(problem, name, values.max())
    problem = prepare(problem, centre=name not in ("lower", "upper", "weights"))
    labels: list[dict[str, Any]] = [{} if name is None else {name: value} for value in values]
    rows = [fold_lanes(problem, split, label) for label in labels]
    check_grid_options(isinstance(penalty, Counting), given, num, ratio)

    if isinstance(penalty, Counting):
        is_adaptive = strategy == "adaptive"
        method = PathMethod(strategy) if is_adaptive else route_path(problem, strategy, None)
        if mode in MODES:
            report_unused("with L0 or GroupL0", mode=(mode, "auto"))
        how = mesh, FOLD_EFFORT, mode not in MODES and is_wide(mode), split.errors
        settings = [
            Fits(problem, given.name if given else "lam", method, own, *how) for own in rows
        ]
        improve = functools.partial(improve_paths, seed_of(key), effort, refine, progress)
        results = l0_paths(settings, given, num, progress, improve)
        return _choose_setting(problem, method.name(problem), results, labels, warn)

    unused = {"strategy": (strategy, "decreasing"), "effort": (effort, 1), "refine": (refine, True)}
    report_unused("without L0 or GroupL0", **unused)
    method, results = route_path(problem, mode, mesh), []
    starts = [
        (own, given) if given else _start_own_grid(problem, own, split.fits, num, ratio)
        for own in rows
    ]
    rows, grids = map(list, zip(*starts, strict=True))
    swept = _sweep_folds(method, problem, rows, grids, split.fits, mesh, progress)
    for own, grid, solved in zip(rows, grids, swept, strict=True):
        blends = relax_path(problem, own, grid, solved) if relax else [solved]
        results += [(grid, blend, split.errors(blend.x)) for blend in blends]
    if relax:
        labels = [label | {"relax": share} for label in labels for share in SHARES]
    return _choose_setting(problem, method.name(problem), results, labels, warn)
