"""Chooses λ, or the support size, on held-out data."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxprox._component import enforce, parameters, require_count
from jaxprox._inputs import as_numeric
from jaxprox._programs import cold_program
from jaxprox._trees import is_staging, is_traced, replace, take
from jaxprox.engine.devices import as_lane_mesh
from jaxprox.engine.problem import LossLike, Problem
from jaxprox.engine.report import reported
from jaxprox.engine.solution import Solution
from jaxprox.engine.working import prepare
from jaxprox.losses.base import as_loss
from jaxprox.paths.l0_grid import STRATEGIES
from jaxprox.paths.over_grid import Grid, at, sweep
from jaxprox.paths.path import (
    Path,
    make_grid_problem,
    on_own_grid,
    read_grid,
    sweep_mode,
    uses_moves,
)
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import Solver
from jaxprox.subsets.best_subset import require_effort
from jaxprox.subsets.flat_problem import Counting
from jaxprox.validation.folds import Folds, make_folds
from jaxprox.validation.l0_folds import SubsetPath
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


@cold_program
def _head(solutions: Solution, count: int) -> Solution:
    return take(solutions, slice(count))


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
    num: int = 100,
    ratio: float = 0.01,
    mode: str = "auto",
    tol: Any = None,
    stop: str = "stationarity",
    max_steps: Any = 5000,
    mesh: Mesh | None = None,
    progress: bool = False,
    warn: bool = True,
) -> CrossValidation:
    """Choose λ by the error on held-out data, and fit all the data with it. Not for use in `jit`.

    Args:
        folds: A number (the default is 5), a fold label for each row, pairs of training and test
            rows, or a scikit-learn splitter. Random folds keep the classes of `Logistic` balanced.
        validation: In place of folds, a loss on other data.
        key: Draws the folds, and seeds the search.
        second: Another parameter and its grid, such as `{"l2": [0.01, 0.1]}`.
        strategy: For `L0` and `GroupL0`: `"decreasing"`, `"increasing"`, or `"adaptive"`, which
            starts from the better end and turns round when the error says so.
        effort: For those two: `best_subset`'s effort at the most promising λ, or `None` for none.
        refine: For those two: whether to solve from `x0` too at the best λ, and keep the better.

    The other arguments are those of `path`.
    """
    if folds is not None and validation is not None:
        raise ValueError("Give folds or validation, not both.")
    if strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {STRATEGIES}, but is {strategy!r}.")
    given, mesh = read_grid(penalty, lams, sizes), as_lane_mesh(mesh)
    if given is not None and strategy == "adaptive":
        raise ValueError("strategy='adaptive' chooses its own grid, so leave out lams and sizes.")
    num, key = require_count(num, "num"), jax.random.key(0) if key is None else key
    effort = None if effort is None else require_effort(effort)
    base = make_grid_problem(
        loss, penalty, x0, given, solver=solver, tol=tol, stop=stop, max_steps=max_steps
    )
    if is_traced((base, key)) or is_staging():
        raise TypeError("cross_validate needs concrete values. Under jit, use path.")
    if validation is None:
        split = make_folds(base.loss, 5 if folds is None else folds, key)
    else:
        split = Folds(None, [as_loss(validation)])
        eqx.filter_eval_shape(split.held_out[0], base.x0)  # a wrong shape is reported now

    # Both return the grid, the solutions on all the data and then by fold, and the errors.
    def by_subsets(problem: Problem) -> tuple[Grid, Solution, np.ndarray]:
        walk = SubsetPath(problem, split, given, uses_moves(problem, solver, strategy))
        walk.trace(strategy, num, progress)
        if effort is not None:
            walk.deepen(key, effort, mesh, progress)
        if refine:
            walk.refine()
        return walk.results()

    def by_sweep(problem: Problem) -> tuple[Grid, Solution, np.ndarray]:
        problem, grid = (problem, given) if given else on_own_grid(problem, num, ratio)
        problem = replace(problem, loss=split.loss(problem.loss, 0))
        chosen = sweep_mode(problem, solver, mode, mesh)
        solved = sweep(problem, grid, split.training, chosen, mesh, progress)
        return grid, solved, split.errors(solved.x)

    name, values = _second_grid(base.penalty, second)
    run = by_subsets if isinstance(penalty, Counting) else by_sweep
    results = [run(prepare(base if name is None else at(base, name, value))) for value in values]
    lowest = [np.nan_to_num(errors.mean(0), nan=np.inf).min() for *_, errors in results]
    best = int(np.argmin(lowest))
    grid, solved, errors = results[best]
    on_all = _head(reported(solved, base.loss, warn), len(grid.values))
    result = CrossValidation(Path.of(on_all, grid), jnp.asarray(errors))
    if name is None:
        return result
    return replace(
        result, second={name: jnp.asarray(values[best])}, second_errors=jnp.array(lowest)
    )
