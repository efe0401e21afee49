"""Rules for the first trial step of a line search."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array

from jaxprox._component import Component
from jaxprox._trees import flatten, sums
from jaxprox.solvers.base import State

_FLAT_GROWTH = 10.0


class Pair(eqx.Module):
    """The inner products of a move `s = Δx` and its change of gradient `r = Δg`."""

    ss: Array
    sr: Array
    rr: Array

    @classmethod
    def between(cls, old: State, new: State) -> "Pair":
        s = flatten(otu.tree_sub(new.x, old.x))
        r = flatten(otu.tree_sub(new.gradient, old.gradient))
        return cls(*sums(*((jnp.conj(a) * b).real for a, b in ((s, s), (s, r), (r, r)))))

    @property
    def long(self) -> Array:
        """The Barzilai–Borwein step `BB1`."""
        return self.ss / self.sr

    def safeguard(self, step: Array, last: Array) -> Array:
        """`step` where the curvature is positive, and a stand-in elsewhere.

        That is `‖s‖/‖r‖` for negative curvature, the last step for an empty pair, and a longer
        one where `f` is linear.
        """
        geometric = jnp.where(self.rr > 0, jnp.sqrt(self.ss / self.rr), _FLAT_GROWTH * last)
        chosen = jnp.where(self.sr > 0, step, geometric)
        return jnp.where((self.ss > 0) & (chosen > 0), chosen, last)


class StepRule(Component):
    """Base class of step rules."""

    def init(self, step: Array) -> tuple[Array, Any]:
        """The very first trial, given the step that a probe suggests, and the rule's memory."""
        return step, None

    @abc.abstractmethod
    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        """The first trial after a move `pair` made with step `last`, and the new memory."""


class Spectral(StepRule):
    """The long Barzilai–Borwein step `⟨s,s⟩/⟨s,r⟩`."""

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        return pair.safeguard(pair.long, last), memory
