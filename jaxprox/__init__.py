"""Minimise `f(x) + h(x)` in JAX, where `h` may be nonconvex or discontinuous."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxprox import _moved
from jaxprox.core.status import Status
from jaxprox.engine.checkpoint import Checkpoint
from jaxprox.engine.derivatives.smoothed import Relative
from jaxprox.engine.errors import standard_errors
from jaxprox.engine.minima import Minima
from jaxprox.engine.minimize import minimize, minimize_batch
from jaxprox.engine.solution import ConvergenceWarning, Solution, Trace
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
from jaxprox.losses.residuals import Residuals
from jaxprox.paths.lam_max import lam_max
from jaxprox.paths.path import Path, path
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.per_leaf import PerLeaf
from jaxprox.penalties.constraints.sets import Ball, Box, NonNegative, SecondOrderCone, Sphere
from jaxprox.penalties.constraints.simplex import L1Ball, Simplex, SparseSimplex
from jaxprox.penalties.custom import CustomPenalty, CustomSet
from jaxprox.penalties.protocols import Coordinatewise, Sparsifying
from jaxprox.penalties.sparsity.grouped import GroupL0, GroupL1
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.penalties.sparsity.separable import L1, MCP, SCAD, ElasticNet, Zero
from jaxprox.runtime.profile import DeviceProfile, device_profile
from jaxprox.runtime.programs import enable_cache
from jaxprox.solvers.auto import Auto
from jaxprox.solvers.base import Solver, State, Stats
from jaxprox.solvers.first_order.annealed import AnnealedADMM
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.newton.solver import ActiveSetNewton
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
    Stabilized,
)
from jaxprox.solvers.second_order.levenberg_marquardt import LevenbergMarquardt
from jaxprox.starts.multistart import multistart
from jaxprox.subsets.best_subset import best_subset

if TYPE_CHECKING:
    from jaxprox import datasets, nn, optax
    from jaxprox.engine.unroll import unroll
    from jaxprox.penalties.constraints.affine import Affine, HalfSpace, Hyperplane
    from jaxprox.penalties.constraints.box_section import BoxSection
    from jaxprox.penalties.constraints.polyhedron import Polyhedron
    from jaxprox.penalties.sparsity.slope import Slope
    from jaxprox.penalties.sparsity.sparse_group import SparseGroupL1
    from jaxprox.penalties.structured.entropy import Entropy
    from jaxprox.penalties.structured.pinball import Pinball
    from jaxprox.penalties.structured.spectral import NuclearNorm, PositiveSemidefinite, Rank
    from jaxprox.penalties.structured.total_variation import TotalVariation
    from jaxprox.solvers.coordinate.block_gradient import BlockGradient
    from jaxprox.solvers.coordinate.coordinate_descent import CoordinateDescent
    from jaxprox.solvers.coordinate.derivative_free import DerivativeFreeBCD
    from jaxprox.solvers.coordinate.regularized_bcd import RegularizedBCD
    from jaxprox.solvers.first_order.anpg import ANPG, NonmonotoneAPG
    from jaxprox.solvers.first_order.fista import FISTA, ProximalGradient
    from jaxprox.solvers.first_order.projected_gradient import ProjectedGradient
    from jaxprox.solvers.first_order.variable_metric import VariableMetricNPG
    from jaxprox.solvers.first_order.variable_step import VariableStepAPG
    from jaxprox.solvers.parts.metrics import BFGS, LBFGS, ExactHessian
    from jaxprox.solvers.second_order.accelerated_quasi_newton import AcceleratedQuasiNewton
    from jaxprox.solvers.second_order.envelope import PANOC, ZeroFPR
    from jaxprox.solvers.second_order.quasi_newton import ProximalQuasiNewton
    from jaxprox.solvers.second_order.trdh import TRDH
    from jaxprox.solvers.splitting.augmented_lagrangian import AugmentedLagrangian
    from jaxprox.solvers.splitting.primal_dual import PrimalDual, ThreeOperator
    from jaxprox.subsets.local_search import local_search
    from jaxprox.subsets.optimality import Move, Optimality, optimality
    from jaxprox.subsets.proofs.certify import Certificate, certify
    from jaxprox.validation.criteria import Selection, select
    from jaxprox.validation.cross_validate import cross_validate
    from jaxprox.validation.result import CrossValidation
    from jaxprox.validation.stability import selection_frequencies

__version__ = "0.2.0"

__all__ = [
    "ANPG",
    "AcceleratedQuasiNewton",
    "ActiveSetNewton",
    "Adaptive",
    "Affine",
    "Alternating",
    "AnnealedADMM",
    "AugmentedLagrangian",
    "Auto",
    "AverageOf",
    "BFGS",
    "Ball",
    "BlackBox",
    "BlockGradient",
    "Box",
    "BoxSection",
    "Certificate",
    "Checkpoint",
    "ConvergenceWarning",
    "CoordinateDescent",
    "Coordinatewise",
    "Cox",
    "CrossValidation",
    "CustomPenalty",
    "CustomSet",
    "Cyclic",
    "DerivativeFreeBCD",
    "DeviceProfile",
    "Dual",
    "DualOnRejection",
    "ElasticNet",
    "Entropy",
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
    "LevenbergMarquardt",
    "LinearModel",
    "Logistic",
    "Loss",
    "MCP",
    "MaxOf",
    "Minima",
    "Move",
    "Multinomial",
    "NPG",
    "NegativeBinomial",
    "NonNegative",
    "NonmonotoneAPG",
    "NuclearNorm",
    "Operator",
    "Optimality",
    "PANOC",
    "Path",
    "Penalty",
    "PerLeaf",
    "Pinball",
    "Poisson",
    "Polyhedron",
    "PositiveSemidefinite",
    "PrimalDual",
    "ProjectedGradient",
    "ProximalGradient",
    "ProximalQuasiNewton",
    "Quadratic",
    "Rank",
    "RegularizedBCD",
    "Relative",
    "Residuals",
    "SCAD",
    "SecondOrderCone",
    "Selection",
    "Simplex",
    "Slope",
    "Solution",
    "Solver",
    "SparseGroupL1",
    "SparseSimplex",
    "Sparsifying",
    "Spectral",
    "Stabilized",
    "Sphere",
    "State",
    "Stats",
    "Status",
    "SubsampledIRFFT",
    "TRDH",
    "ThreeOperator",
    "TotalVariation",
    "Trace",
    "Tweedie",
    "VariableMetricNPG",
    "VariableStepAPG",
    "Zero",
    "ZeroFPR",
    "best_subset",
    "certify",
    "cross_validate",
    "datasets",
    "device_profile",
    "enable_cache",
    "lam_max",
    "local_search",
    "minimize",
    "minimize_batch",
    "multistart",
    "nn",
    "optax",
    "optimality",
    "path",
    "select",
    "selection_frequencies",
    "standard_errors",
    "unroll",
]

# Most programs need few of these, so they are imported on first use.
_LATER = {
    "engine.unroll": "unroll",
    "penalties.constraints.affine": "Affine HalfSpace Hyperplane",
    "penalties.constraints.box_section": "BoxSection",
    "penalties.structured.entropy": "Entropy",
    "penalties.structured.pinball": "Pinball",
    "penalties.constraints.polyhedron": "Polyhedron",
    "penalties.sparsity.slope": "Slope",
    "penalties.sparsity.sparse_group": "SparseGroupL1",
    "penalties.structured.spectral": "NuclearNorm PositiveSemidefinite Rank",
    "penalties.structured.total_variation": "TotalVariation",
    "solvers.coordinate.block_gradient": "BlockGradient",
    "solvers.coordinate.coordinate_descent": "CoordinateDescent",
    "solvers.coordinate.derivative_free": "DerivativeFreeBCD",
    "solvers.coordinate.regularized_bcd": "RegularizedBCD",
    "solvers.first_order.anpg": "ANPG NonmonotoneAPG",
    "solvers.first_order.fista": "FISTA ProximalGradient",
    "solvers.first_order.projected_gradient": "ProjectedGradient",
    "solvers.first_order.variable_metric": "VariableMetricNPG",
    "solvers.first_order.variable_step": "VariableStepAPG",
    "solvers.parts.metrics": "BFGS LBFGS ExactHessian",
    "solvers.second_order.accelerated_quasi_newton": "AcceleratedQuasiNewton",
    "solvers.second_order.envelope": "PANOC ZeroFPR",
    "solvers.second_order.quasi_newton": "ProximalQuasiNewton",
    "solvers.second_order.trdh": "TRDH",
    "solvers.splitting.augmented_lagrangian": "AugmentedLagrangian",
    "solvers.splitting.primal_dual": "PrimalDual ThreeOperator",
    "subsets.local_search": "local_search",
    "subsets.optimality": "Move Optimality optimality",
    "subsets.proofs.certify": "Certificate certify",
    "validation.criteria": "Selection select",
    "validation.cross_validate": "cross_validate",
    "validation.result": "CrossValidation",
    "validation.stability": "selection_frequencies",
}
_HOMES = {name: module for module, names in _LATER.items() for name in names.split()}
_EDGES = ("datasets", "nn", "optax", "plot", "sklearn")

_moved.keep_old_names()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxprox.{_HOMES[name]}"), name)
    if name not in _EDGES:
        raise AttributeError(f"module 'jaxprox' has no attribute {name!r}")
    try:
        return importlib.import_module(f"jaxprox.{name}")
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{error}. Install the extra jaxprox[{name}].") from error


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
