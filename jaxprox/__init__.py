"""Minimise `f(x) + h(x)` in JAX, where `h` may be nonconvex or discontinuous."""

import importlib
import types

from jaxprox import _moved, datasets, nn, optax
from jaxprox.engine.checkpoint import Checkpoint
from jaxprox.engine.minimize import minimize, minimize_batch, multistart
from jaxprox.engine.solution import ConvergenceWarning, Solution, Status, Trace
from jaxprox.engine.unroll import unroll
from jaxprox.losses.base import Loss
from jaxprox.losses.black_box import BlackBox
from jaxprox.losses.cox import Cox
from jaxprox.losses.dispersed import Gamma, NegativeBinomial, Tweedie
from jaxprox.losses.glm import Huber, Logistic, Poisson
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import LinearModel
from jaxprox.losses.multinomial import Multinomial
from jaxprox.losses.operators import Operator, SubsampledIRFFT
from jaxprox.losses.quadratic import Quadratic
from jaxprox.paths.lam_max import lam_max
from jaxprox.paths.path import Path, path
from jaxprox.penalties.affine import Affine, HalfSpace, Hyperplane
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.custom import CustomPenalty, CustomSet
from jaxprox.penalties.grouped import GroupL0, GroupL1
from jaxprox.penalties.l0 import L0
from jaxprox.penalties.per_leaf import PerLeaf
from jaxprox.penalties.protocols import Sparsifying
from jaxprox.penalties.separable import L1, MCP, SCAD, ElasticNet, Zero
from jaxprox.penalties.sets import Ball, Box, NonNegative
from jaxprox.penalties.simplex import L1Ball, Simplex, SparseSimplex
from jaxprox.solvers.base import Solver, State, Stats
from jaxprox.solvers.coordinate.block_gradient import BlockGradient
from jaxprox.solvers.coordinate.coordinate_descent import CoordinateDescent
from jaxprox.solvers.coordinate.derivative_free import DerivativeFreeBCD
from jaxprox.solvers.coordinate.regularized_bcd import RegularizedBCD
from jaxprox.solvers.first_order.anpg import ANPG, NonmonotoneAPG
from jaxprox.solvers.first_order.fista import FISTA, ProximalGradient
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.first_order.projected_gradient import ProjectedGradient
from jaxprox.solvers.first_order.variable_metric import VariableMetricNPG
from jaxprox.solvers.first_order.variable_step import VariableStepAPG
from jaxprox.solvers.newton.solver import ActiveSetNewton
from jaxprox.solvers.parts.metrics import BFGS, LBFGS, ExactHessian
from jaxprox.solvers.parts.references import AverageOf, MaxOf
from jaxprox.solvers.parts.steps import (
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
from jaxprox.solvers.second_order.accelerated_quasi_newton import AcceleratedQuasiNewton
from jaxprox.solvers.second_order.envelope import PANOC, ZeroFPR
from jaxprox.solvers.second_order.quasi_newton import ProximalQuasiNewton
from jaxprox.solvers.second_order.trdh import TRDH
from jaxprox.subsets.best_subset import best_subset
from jaxprox.subsets.local_search import local_search
from jaxprox.subsets.optimality import Move, Optimality, optimality
from jaxprox.validation.cross_validate import cross_validate
from jaxprox.validation.result import CrossValidation

__all__ = [
    "ANPG",
    "AcceleratedQuasiNewton",
    "ActiveSetNewton",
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
    "Cox",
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
    "Gamma",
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
    "LinearModel",
    "Logistic",
    "Loss",
    "MCP",
    "MaxOf",
    "Move",
    "Multinomial",
    "NPG",
    "NegativeBinomial",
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
    "Sparsifying",
    "Spectral",
    "State",
    "Stats",
    "Status",
    "SubsampledIRFFT",
    "TRDH",
    "Trace",
    "Tweedie",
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

_moved.keep_old_names()


def __getattr__(name: str) -> types.ModuleType:
    """`plot` and `sklearn` need extras, so they are imported on first use."""
    if name not in ("plot", "sklearn"):
        raise AttributeError(f"module 'jaxprox' has no attribute {name!r}")
    try:
        return importlib.import_module(f"jaxprox.{name}")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{error}. Install the extra jaxprox[{name}].") from error
