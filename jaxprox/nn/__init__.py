"""Equinox layers whose output is the solution of a problem."""

from jaxprox.nn.choices import TopK, fenchel_young_loss
from jaxprox.nn.layers import QuadraticProgram, SolveLayer, SparseCoding
from jaxprox.nn.learnable import Learnable
from jaxprox.nn.learnable import _Fixed as _Fixed  # older pickles look for it here

__all__ = [
    "Learnable",
    "QuadraticProgram",
    "SolveLayer",
    "SparseCoding",
    "TopK",
    "fenchel_young_loss",
]
