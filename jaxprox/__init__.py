"""Minimise `f(x) + h(x)` in JAX, where `h` may be nonconvex or discontinuous."""

from jaxprox import datasets
from jaxprox.engine.minimize import minimize, minimize_batch, multistart
from jaxprox.engine.solution import ConvergenceWarning, Solution, Status, Trace
from jaxprox.losses.base import Loss
from jaxprox.losses.glm import Huber, Logistic, Poisson
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.operators import Operator, SubsampledIRFFT
from jaxprox.losses.quadratic import Quadratic
from jaxprox.penalties.affine import Affine, HalfSpace, Hyperplane
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.custom import CustomPenalty, CustomSet
from jaxprox.penalties.grouped import GroupL0, GroupL1
from jaxprox.penalties.l0 import L0
from jaxprox.penalties.per_leaf import PerLeaf
from jaxprox.penalties.separable import L1, MCP, SCAD, ElasticNet, Zero
from jaxprox.penalties.sets import Ball, Box, NonNegative
from jaxprox.penalties.simplex import L1Ball, Simplex, SparseSimplex
from jaxprox.selection.best_subset import best_subset
from jaxprox.selection.local_search import local_search
from jaxprox.selection.optimality import Move, Optimality, optimality
from jaxprox.selection.scale import lam_max
from jaxprox.solvers.base import Solver, State, Stats
from jaxprox.solvers.coordinate_descent import CoordinateDescent
from jaxprox.solvers.npg import NPG
from jaxprox.solvers.references import AverageOf, MaxOf
from jaxprox.solvers.steps import Spectral

__all__ = [
    "Affine",
    "AverageOf",
    "Ball",
    "Box",
    "ConvergenceWarning",
    "CoordinateDescent",
    "CustomPenalty",
    "CustomSet",
    "ElasticNet",
    "GroupL0",
    "GroupL1",
    "HalfSpace",
    "Huber",
    "Hyperplane",
    "L0",
    "L1",
    "L1Ball",
    "LeastSquares",
    "Logistic",
    "Loss",
    "MCP",
    "MaxOf",
    "Move",
    "NPG",
    "NonNegative",
    "Operator",
    "Optimality",
    "Penalty",
    "PerLeaf",
    "Poisson",
    "Quadratic",
    "SCAD",
    "Simplex",
    "Solution",
    "Solver",
    "SparseSimplex",
    "Spectral",
    "State",
    "Stats",
    "Status",
    "SubsampledIRFFT",
    "Trace",
    "Zero",
    "best_subset",
    "datasets",
    "lam_max",
    "local_search",
    "minimize",
    "minimize_batch",
    "multistart",
    "optimality",
]
