"""The relaxed Lasso (Meinshausen 2007): a solution blended with the plain fit on its support."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.trees import replace, take
from jaxprox.engine.batching.varying import (
    Varying,
    with_lane,
)
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.working import Working
from jaxprox.losses.linear import has_columns
from jaxprox.losses.padding import rounded_up
from jaxprox.losses.restricted import Restricted
from jaxprox.paths.methods import Grid, at_value
from jaxprox.penalties.sparsity.grouped import GroupL1
from jaxprox.penalties.sparsity.separable import Weighted
from jaxprox.runtime.lanes import over_lanes, repeat_tree
from jaxprox.runtime.programs import program
from jaxprox.solvers.newton.working_set import fit_support

SHARES = np.array([1, 0.75, 0.5, 0.25, 0])  # of the penalised solution, glmnet's `gamma`


def require_relaxable(problem: Problem) -> None:
    if not (has_columns(problem.loss) and isinstance(problem.penalty, Weighted | GroupL1)):
        raise TypeError(
            "relax=True needs one response on a stored matrix, with L1, ElasticNet, GroupL1, MCP "
            "or SCAD."
        )


@program
def _blends(shared: tuple[Any, ...], lane: tuple[Varying, Array, Array]) -> tuple[Array, Array]:
    (given, name, capacity), (leaves, values, xs) = shared, lane
    given = with_lane(given, leaves)
    own, frame = Working.of(given)
    loss: Any = own.loss
    target = 0.1 * own.options.tol * loss.gradient_scale(own.x0)

    def blend_at(point: tuple[Array, Array]) -> tuple[Array, Array]:
        value, x = point
        index = jnp.nonzero(x, size=capacity, fill_value=len(x))[0]
        v = frame.inward(x)
        plain = frame.outward(fit_support(Restricted.of(loss, v, index), None, v, index, target)[0])
        xs = plain[None] + jnp.outer(SHARES.astype(x.dtype), x - plain)
        penalty = at_value(given, name, value).penalty
        return xs, jax.vmap(lambda x: given.loss(x) + penalty(x))(xs)

    return jax.lax.map(blend_at, (values, xs))


def relax_path(problem: Problem, rows: Varying, grid: Grid, solved: Solution) -> list[Solution]:
    """The solutions, which have an axis of fits and one of values, at each of `SHARES`."""
    capacity = rounded_up(max(1, int(np.count_nonzero(solved.x, axis=-1).max())), 16)
    lanes = rows, repeat_tree(grid.values, len(solved.value)), solved.x
    blends = over_lanes(_blends, (problem, grid.name, capacity), lanes)
    each = (take(blends, np.s_[:, :, i]) for i in range(len(SHARES)))
    return [replace(solved, x=x, value=value) for x, value in each]
