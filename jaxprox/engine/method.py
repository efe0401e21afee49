"""What a route returns: a way to propose solutions, and to give them their derivatives."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Stored
from jaxprox.core.inputs import canonical
from jaxprox.core.trees import is_traced, replace, stop_gradient, take
from jaxprox.engine.batching.devices import Layout, solve_lanes
from jaxprox.engine.batching.varying import Varying, lane_count, vary
from jaxprox.engine.derivatives.implicit import differentiable
from jaxprox.engine.derivatives.smoothed import attach_smoothed, lagrangian
from jaxprox.engine.duals import with_duals
from jaxprox.engine.iteration.stopping import Stationarity, default_tol
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import solve, with_frames
from jaxprox.solvers.first_order.npg import NPG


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
        solution = self.attach(problem, varying, found, smoothing)
        return with_duals(problem, varying, solution, smoothing)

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


class FromMultipliers(Method):
    """`PrimalDual`'s trials, from the multipliers of an earlier solution if that `converged`."""

    y0: list[Array]
    converged: Array

    def propose(self, problem: Problem, varying: Varying, layout: Layout) -> Solution:
        y0 = stop_gradient([jnp.where(self.converged[..., None], y, 0) for y in self.y0])
        if varying and self.converged.shape == (lane_count(varying),):
            varying, y0 = varying | vary(solver={"_start": y0}), take(y0, 0)
        problem = replace(problem, solver=replace(problem.solver, _start=y0))
        return super().propose(problem, varying, layout)


def solve_one(problem: Problem) -> Solution:
    """An inner solve, with its derivatives."""
    return Method().attach(problem, {}, solve(stop_gradient(problem)))
