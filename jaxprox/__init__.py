"""Minimise `f(x) + h(x)` in JAX, where `h` may be nonconvex or discontinuous."""

import importlib
import types

from jaxprox import datasets, nn, optax
from jaxprox.engine.checkpoint import Checkpoint
from jaxprox.engine.minimize import minimize, minimize_batch, multistart
from jaxprox.engine.solution import ConvergenceWarning, Solution, Status, Trace
from jaxprox.engine.unroll import unroll
from jaxprox.losses.base import Loss
from jaxprox.losses.black_box import BlackBox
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
from jaxprox.selection.cross_validate import cross_validate
from jaxprox.selection.local_search import local_search
from jaxprox.selection.optimality import Move, Optimality, optimality
from jaxprox.selection.path import Path, path
from jaxprox.selection.scale import lam_max
from jaxprox.selection.validated import CrossValidation
from jaxprox.solvers.accelerated_quasi_newton import AcceleratedQuasiNewton
from jaxprox.solvers.anpg import ANPG, NonmonotoneAPG
from jaxprox.solvers.base import Solver, State, Stats
from jaxprox.solvers.block_gradient import BlockGradient
from jaxprox.solvers.coordinate_descent import CoordinateDescent
from jaxprox.solvers.derivative_free import DerivativeFreeBCD
from jaxprox.solvers.envelope import PANOC, ZeroFPR
from jaxprox.solvers.fista import FISTA, ProximalGradient
from jaxprox.solvers.metrics import BFGS, LBFGS, ExactHessian
from jaxprox.solvers.npg import NPG
from jaxprox.solvers.projected_gradient import ProjectedGradient
from jaxprox.solvers.quasi_newton import ProximalQuasiNewton
from jaxprox.solvers.references import AverageOf, MaxOf
from jaxprox.solvers.regularized_bcd import RegularizedBCD
from jaxprox.solvers.steps import (
    Adaptive,
    Alternating,
    Cyclic,
    Dual,
    DualOnRejection,
    Fixed,
    Hybrid,
    Interpolated,
    Spectral,
)
from jaxprox.solvers.trdh import TRDH
from jaxprox.solvers.variable_metric import VariableMetricNPG
from jaxprox.solvers.variable_step import VariableStepAPG

__all__ = [
    "ANPG",
    "AcceleratedQuasiNewton",
    "Adaptive",
    "Affine",
    "Alternating",
    "AverageOf",
    "BFGS",
    "Ball",
    "BlackBox",
    "BlockGradient",
    "Box",
    "Checkpoint",
    "ConvergenceWarning",
    "CoordinateDescent",
    "CrossValidation",
    "CustomPenalty",
    "CustomSet",
    "Cyclic",
    "DerivativeFreeBCD",
    "Dual",
    "DualOnRejection",
    "ElasticNet",
    "ExactHessian",
    "FISTA",
    "Fixed",
    "GroupL0",
    "GroupL1",
    "HalfSpace",
    "Huber",
    "Hybrid",
    "Hyperplane",
    "Interpolated",
    "L0",
    "L1",
    "L1Ball",
    "LBFGS",
    "LeastSquares",
    "Logistic",
    "Loss",
    "MCP",
    "MaxOf",
    "Move",
    "NPG",
    "NonNegative",
    "NonmonotoneAPG",
    "Operator",
    "Optimality",
    "PANOC",
    "Path",
    "Penalty",
    "PerLeaf",
    "Poisson",
    "ProjectedGradient",
    "ProximalGradient",
    "ProximalQuasiNewton",
    "Quadratic",
    "RegularizedBCD",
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
    "TRDH",
    "Trace",
    "VariableMetricNPG",
    "VariableStepAPG",
    "Zero",
    "ZeroFPR",
    "best_subset",
    "cross_validate",
    "datasets",
    "lam_max",
    "local_search",
    "minimize",
    "minimize_batch",
    "multistart",
    "nn",
    "optax",
    "optimality",
    "path",
    "unroll",
]


def __getattr__(name: str) -> types.ModuleType:
    """`plot` and `sklearn` need extras, so they are imported on first use."""
    if name not in ("plot", "sklearn"):
        raise AttributeError(f"module 'jaxprox' has no attribute {name!r}")
    try:
        return importlib.import_module(f"jaxprox.{name}")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{error}. Install the extra jaxprox[{name}].") from error
