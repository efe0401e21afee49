"""What a route returns: a way to propose solutions, and to give them their derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored
from jaxprox.core.inputs import canonical
from jaxprox.core.trees import is_traced, replace, stop_gradient
from jaxprox.engine.batching.devices import Layout, solve_lanes
from jaxprox.engine.batching.varying import Varying, with_lane
from jaxprox.engine.derivatives.implicit import differentiable
from jaxprox.engine.derivatives.smoothed import attach_smoothed, lagrangian
from jaxprox.engine.iteration.stopping import Stationarity, default_tol
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve, with_frames
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.sparsity.separable import Zero
from jaxprox.runtime.programs import cold_program
from jaxprox.solvers.base import Stats
from jaxprox.solvers.first_order.npg import NPG


@cold_program
def _normal(problem: Problem, varying: Varying, x: PyTree, stats: Stats) -> Any:
    """`−∇f(x)`, as the `duals` of each lane, and the counts with that gradient."""

    def of_lane(own: Varying, x: PyTree) -> Any:
        return (jax.tree.map(jnp.negative, with_lane(problem, own).loss.value_and_grad(x)[1]),)

    return (jax.vmap(of_lane) if varying else of_lane)(varying, x), stats.plus(1, 1)


def _with_duals(problem: Problem, varying: Varying, solution: Solution) -> Solution:
    """The multiplier of a lone convex set, of those that have no rows, is `−∇f`."""
    h = problem.penalty
    lone = len(h.summands) == 1 and type(h).multiplier is Penalty.multiplier and h.has_prox
    lacks_gradient = problem.solver.by_values or problem.solver.splits
    if not (lone and h.is_set and h.convex) or isinstance(h, Zero) or lacks_gradient:
        return solution
    duals, stats = _normal(problem, varying, solution.x, solution.stats)
    return replace(solution, duals=duals, stats=stats)


class Method(Stored):
    """The trials of the problem's solver. Other methods derive from it, and change what differs."""

    def name(self, problem: Problem) -> str:
        """What `Solution.method` says."""
        name, solver = type(problem.solver).__name__, problem.solver
        return f"Auto({name})" if problem.options.assisted and not solver.is_scale_free else name

    def propose(self, problem: Problem, varying: Varying, layout: Layout) -> Solution:
        """The solution, or that of each lane, with its status and with no derivatives."""
        return solve_lanes(problem, varying, layout)

    def attach(
        self, problem: Problem, varying: Varying, found: Solution, smoothing: Any = None
    ) -> Solution:
        """`found` with its derivatives, if the problem is traced: implicit ones, or smoothed."""
        if not is_traced((problem, varying)):
            return found
        if smoothing is None:
            return differentiable(problem, varying, found)
        return attach_smoothed(problem, varying, found, smoothing, self)

    def solve(self, problem: Problem, varying: Varying, layout: Layout, smoothing: Any) -> Solution:
        """`propose` and `attach`, which share the frames, and the multipliers."""
        if is_traced((problem, varying)) and smoothing is None:
            problem, varying = with_frames(problem, varying)
        found = self.propose(*stop_gradient((problem, varying)), layout)
        return _with_duals(problem, varying, self.attach(problem, varying, found, smoothing))

    def solve_near(self, problem: Problem, near: Solution) -> Solution:
        """A tilted problem of a smoothed gradient, from its `x0`, which is `near.x`."""
        problem = problem.with_options(trace_length=0)
        try:
            problem.solver.check(problem.loss, problem.penalty)
        except TypeError:  # it needs a form of penalty that the tilt has spoilt
            problem = replace(problem, solver=canonical(NPG())).with_options(assisted=True)
        if not problem.solver.own_tolerances and not isinstance(problem.options.test, Stationarity):
            tol = jnp.asarray(default_tol(near.value))
            problem = problem.with_options(test=Stationarity(), tol=tol)
        return solve(problem)

    def lagrangian(self, problem: Problem, found: Solution) -> Array:
        """A number with the derivatives of the problem's least value, in all its parameters."""
        return lagrangian(problem, found)


def solve_one(problem: Problem) -> Solution:
    """An inner solve, with its derivatives."""
    return Method().attach(problem, {}, solve(stop_gradient(problem)))
