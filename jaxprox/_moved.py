"""Pickles name the module of each class, so a released module that has moved keeps its old name."""

import functools
import importlib
import sys
import types
from typing import Any

# For each old package and new one, the modules that went from the first to the second.
_FOLDERS = {
    ("solvers", "solvers.parts"): "metrics points references steps",
    ("solvers", "solvers.first_order"): (
        "anpg fista npg projected_gradient variable_metric variable_step"
    ),
    ("solvers", "solvers.second_order"): "accelerated_quasi_newton envelope quasi_newton trdh",
    ("solvers", "solvers.coordinate"): (
        "block_gradient coordinate_descent derivative_free regularized_bcd"
    ),
    ("engine", "engine.iteration"): "gap loop rounds stopping",
    ("penalties", "penalties.sparsity"): "bounded grouped l0 separable slope sparse_group within",
    ("penalties", "penalties.constraints"): "affine box_section polyhedron sets simplex",
    ("penalties", "penalties.structured"): "pinball spectral total_variation",
    ("penalties", "penalties.combining"): "per_leaf sums",
}
_MOVED = {
    "_closure": "core.closure",
    "solvers.parts.broyden": "solvers.parts.metrics",
    "losses.added": "losses.base",
    "penalties.combining.around": "penalties.combining.transformed",
    "selection.optimality": "subsets.optimality",
    "selection.path": "paths.path",
    "selection.validated": "validation.result",
    "solvers.search": "solvers.parts.line_search",
} | {
    f"{old}.{name}": f"{new}.{name}"
    for (old, new), names in _FOLDERS.items()
    for name in names.split()
}


_SPLIT_OFF = {"Sum": "jaxprox.penalties.combining.adding"}  # classes that left their module
_RENAMED = {"Around": "Transformed"}


def _found_in(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk `sys.modules` must not import anything
        raise AttributeError(name)
    return getattr(importlib.import_module(_SPLIT_OFF.get(name, module)), _RENAMED.get(name, name))


def keep_old_names() -> None:
    sys.modules["jaxprox.selection"] = types.ModuleType("jaxprox.selection")
    sys.modules["jaxprox.selection"].__path__ = []
    for old, new in _MOVED.items():
        sys.modules[f"jaxprox.{old}"] = module = types.ModuleType(f"jaxprox.{old}")
        vars(module)["__getattr__"] = functools.partial(_found_in, f"jaxprox.{new}")
