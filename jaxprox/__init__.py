"""Minimise `f(x) + h(x)` in JAX, where `h` may be nonconvex or discontinuous."""

from jaxprox import datasets
from jaxprox.engine.minimize import minimize, minimize_batch, multistart
from jaxprox.engine.solution import ConvergenceWarning, Solution, Status, Trace
from jaxprox.losses.base import Loss
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.l0 import L0
from jaxprox.penalties.separable import L1, MCP, SCAD, ElasticNet, Zero
from jaxprox.solvers.base import Solver, State, Stats
from jaxprox.solvers.npg import NPG
from jaxprox.solvers.references import AverageOf, MaxOf
from jaxprox.solvers.steps import Spectral

__all__ = [
    "AverageOf",
    "ConvergenceWarning",
    "ElasticNet",
    "L0",
    "L1",
    "LeastSquares",
    "Loss",
    "MCP",
    "MaxOf",
    "NPG",
    "Penalty",
    "SCAD",
    "Solution",
    "Solver",
    "Spectral",
    "State",
    "Stats",
    "Status",
    "Trace",
    "Zero",
    "datasets",
    "minimize",
    "minimize_batch",
    "multistart",
]
