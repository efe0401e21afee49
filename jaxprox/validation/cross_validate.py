"""Chooses λ, or the support size, on held-out data."""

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
from jaxprox.engine.batching.axes import Varying, start_leaves, with_lane
from jaxprox.engine.batching.devices import as_lane_mesh
from jaxprox.engine.batching.tiles import default_width
from jaxprox.engine.problem import LossLike, Problem
from jaxprox.engine.report import reported
from jaxprox.engine.route import report_unused
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import prepare
from jaxprox.losses.base import as_loss
from jaxprox.losses.padding import padded
from jaxprox.paths.l0_grid import STRATEGIES
from jaxprox.paths.over_grid import Grid, at, sweep
from jaxprox.paths.path import (
    Path,
    make_grid_problem,
    on_own_grid,
    read_grid,
)
from jaxprox.paths.route import (
    LONGEST_GRID,
    MODES,
    NUM,
    RATIO,
    check_grid_options,
    method_name,
    route_path,
)
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.lanes import as_jax, joined, on_host, over_lanes, repeated, stacked
from jaxprox.runtime.meshes import on_any_mesh
from jaxprox.runtime.progress import shown
from jaxprox.solvers.base import Solver
from jaxprox.subsets.best_subset import is_wide, require_effort
from jaxprox.subsets.flat_problem import Counting
from jaxprox.validation.folds import Folds, fold_lanes, make_folds
from jaxprox.validation.l0_folds import SubsetPaths
from jaxprox.validation.metrics import Metric, read_metric
from jaxprox.validation.relaxed import SHARES, relaxed, require_relaxable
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


def _swept(shared: tuple[Any, ...], lane: tuple[Varying, Any, Any]) -> Solution:
    (problem, name, mode, mesh), (leaves, values, top) = shared, lane
    return sweep(with_lane(problem, leaves), Grid(name, values, top), mode, mesh, False)


def _by_sweeps(
    problem: Problem,
    folds: Folds,
    rows: list[Varying],
    grids: list[Grid],
    mode: str,
    mesh: Mesh | None,
    progress: bool,
) -> list[Solution]:
    """The paths of all settings and fits, as one batch. A mesh takes those, or each one's λ."""
    lanes = joined(
        [(own, *repeated(grid[1:], folds.fits)) for own, grid in zip(rows, grids, strict=True)]
    )
    by_lam, count = mesh is not None and mode == "batch", len(rows) * folds.fits
    shared = problem, grids[0].name, mode, mesh if by_lam else None
    if not by_lam:
        width = default_width(problem, {}) // len(grids[0].values)
        solved = over_lanes(_swept, shared, lanes, mesh, width=max(width, 1), progress=progress)
    else:
        solved = stacked([_swept(shared, take(lanes, i)) for i in shown(range(count), progress)])
    return [take(solved, np.s_[i : i + folds.fits]) for i in range(0, count, folds.fits)]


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
    max_steps: Any = 5000,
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
    base = make_grid_problem(
        loss, penalty, x0, given, solver=solver, tol=tol, stop=stop, max_steps=max_steps
    )
    if is_traced((base, key)) or is_staging():
        raise TypeError("cross_validate needs concrete values. Under jit, use path.")
    if validation is None:
        split = make_folds(base.loss, 5 if folds is None else folds, key)
    else:
        split = Folds(as_loss(validation))
        eqx.filter_eval_shape(split.loss, base.x0)  # a wrong shape is reported now
    split = split._replace(metric=read_metric(metric, split.loss)).padded()
    if relax:
        require_relaxable(base)
    name, values = _second_grid(base.penalty, second)
    problem = replace(base, loss=split.loss if validation is None else padded(base.loss))
    if validation is None:
        problem = replace(problem, loss=replace(problem.loss, weights=split.training[0]))
    if name is not None:  # at its largest, since `l1` is compiled out if it is zero
        problem = at(problem, name, values.max())
    problem = prepare(problem, centre=name not in ("lower", "upper", "weights"))
    rows = [fold_lanes(problem, split, name, value) for value in values]
    labels: list[dict[str, Any]] = [{} if name is None else {name: value} for value in values]

    if isinstance(penalty, Counting):
        way = "adaptive" if strategy == "adaptive" else route_path(problem, strategy, None)
        check_grid_options(problem, way, given is not None, num, ratio)
        if mode in MODES:
            report_unused("with L0 or GroupL0", mode=(mode, "auto"))
        paths = SubsetPaths(
            split, mode not in MODES and is_wide(mode), problem, rows, given, way, mesh
        )
        paths.follow(num, progress)
        if effort is not None:
            paths.deepen(seed_of(key), effort, progress)
        if refine:
            paths.refine()
        results = [
            (*paths.results(s), np.transpose([stop.errors for stop in paths.in_order(s)]))
            for s in range(len(rows))
        ]
    else:
        unused = {
            "strategy": (strategy, "decreasing"),
            "effort": (effort, 1),
            "refine": (refine, True),
        }
        report_unused("without L0 or GroupL0", **unused)
        way = route_path(problem, mode, mesh)
        check_grid_options(problem, way, given is not None, num, ratio)
        grids = [given] * len(rows) if given else []
        for own in [] if given else rows:
            started, grid = on_own_grid(with_lane(problem, take(own, 0)), num, ratio)
            own |= start_leaves(repeated(on_host(started.x0), split.fits))
            grids.append(Grid("lam", *on_host(grid[1:])))
        results = []
        swept = _by_sweeps(problem, split, rows, grids, way, mesh, progress)
        for own, grid, solved in zip(rows, grids, swept, strict=True):
            for blend in relaxed(problem, own, grid, solved) if relax else [solved]:
                results.append((grid, blend, split.errors(blend.x)))
        labels = (
            [label | {"relax": share} for label in labels for share in SHARES] if relax else labels
        )

    each = [
        CrossValidation(
            reported(Path.of(take(solved, 0), grid), base, False, method_name(problem, way)),
            jax.device_put(errors),
            as_jax(label or None),
        )
        for (grid, solved, errors), label in zip(results, labels, strict=True)
    ]
    lowest = np.array([np.nan_to_num(errors.mean(0), nan=np.inf).min() for *_, errors in results])
    best = int(np.argmin(lowest))
    reported(results[best][1], base, warn)
    if not labels[0]:
        return each[0]
    return replace(each[best], second_errors=as_jax(lowest), second_results=tuple(each))
