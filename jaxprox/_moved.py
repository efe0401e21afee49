"""Pickles name the module of each class, so a released module that has moved keeps its old name."""

import functools
import importlib
import sys
import types
from typing import Any

_MOVED = {
    "selection.optimality": "subsets.optimality",
    "selection.path": "paths.path",
    "selection.validated": "validation.result",
} | {
    f"solvers.{name}": f"solvers.{family}.{name.replace('search', 'line_search')}"
    for family, names in {
        "parts": "metrics points references search steps",
        "first_order": "anpg fista npg projected_gradient variable_metric variable_step",
        "second_order": "accelerated_quasi_newton envelope quasi_newton trdh",
        "coordinate": "block_gradient coordinate_descent derivative_free regularized_bcd",
    }.items()
    for name in names.split()
}


def _found_in(module: str, name: str) -> Any:
    if name.startswith("__"):  # tools that walk `sys.modules` must not import anything
        raise AttributeError(name)
    return getattr(importlib.import_module(module), name)


def keep_old_names() -> None:
    sys.modules["jaxprox.selection"] = types.ModuleType("jaxprox.selection")
    sys.modules["jaxprox.selection"].__path__ = []
    for old, new in _MOVED.items():
        sys.modules[f"jaxprox.{old}"] = module = types.ModuleType(f"jaxprox.{old}")
        vars(module)["__getattr__"] = functools.partial(_found_in, f"jaxprox.{new}")
