"""Rules for the first trial step of a line search.

Where the curvature along the last move is not positive, all the adaptive rules use `‖s‖/‖r‖`.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.component import Component, Parameter, parameter, require_count, static
from jaxprox.solvers.parts.points import Pair


class StepRule(Component):
    """Base class of step rules."""

    follows_curvature: ClassVar[bool] = True

    def init(self, step: Array) -> tuple[Array, Any]:
        """The very first trial, given the step that a probe suggests, and the rule's memory."""
        return step, None

    @abc.abstractmethod
    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        """The first trial after a move `pair` made with step `last`, and the new memory."""

    def fallback(self, memory: Any) -> Array | None:
        """A step to try after a rejection, if it is shorter than the one rejected."""
        return None


class Spectral(StepRule):
    """The long Barzilai–Borwein step `BB1 = ⟨s,s⟩/⟨s,r⟩`."""

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        return pair.safeguard(pair.long, last), memory


class Dual(StepRule):
    """The short Barzilai–Borwein step `BB2 = ⟨s,r⟩/⟨r,r⟩`."""

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        return pair.safeguard(pair.short, last), memory


class Hybrid(StepRule):
    """`BB2` if `BB1 < 2·BB2`, and otherwise `BB1 − BB2/2`."""

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        step = jnp.where(pair.long < 2 * pair.short, pair.short, pair.long - pair.short / 2)
        return pair.safeguard(step, last), memory


class DualOnRejection(StepRule):
    """`BB1`, and after the first rejection `BB2` if that is shorter."""

    def init(self, step: Array) -> tuple[Array, Any]:
        return step, jnp.full_like(step, jnp.inf)

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        return pair.safeguard(pair.long, last), pair.safeguard(pair.short, last)

    def fallback(self, memory: Any) -> Array:
        return memory


class Alternating(StepRule):
    """`BB1` and `BB2` in turn."""

    def init(self, step: Array) -> tuple[Array, Any]:
        return step, jnp.array(True)

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        return pair.safeguard(jnp.where(memory, pair.long, pair.short), last), ~memory


class Cyclic(StepRule):
    """`BB1`, renewed every `period` iterations."""

    period: Parameter = parameter(4, at_least=1, whole=True)

    def init(self, step: Array) -> tuple[Array, Any]:
        return step, (step, jnp.int32(0))

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        held, age = memory
        step = jnp.where(age == 0, pair.safeguard(pair.long, last), held)
        return step, (step, jnp.where(age + 1 < self.period, age + 1, 0))


class Adaptive(StepRule):
    """ABBmin: the least of the last `memory` values of `BB2` if `BB2/BB1 < ratio`, else `BB1`."""

    ratio: Parameter = parameter(0.8, above=0, at_most=1)
    memory: int = static(default=5)

    def __check_init__(self) -> None:
        require_count(self.memory, "Adaptive: memory")

    def init(self, step: Array) -> tuple[Array, Any]:
        return step, jnp.full(self.memory, jnp.inf, step.dtype)

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        recent = jnp.append(memory[1:], pair.safeguard(pair.short, last))
        step = jnp.where(pair.short < self.ratio * pair.long, jnp.min(recent), pair.long)
        return pair.safeguard(step, last), recent


class Stabilized(StepRule):
    """`BB1`, cut so that a move is no longer than `Δ` (Burdakov, Dai and Huang 2019).

    `Δ` is `radius`, or by default `share` of the shortest of the first three moves.
    """

    radius: Parameter = parameter(None, above=0)
    share: Parameter = parameter(0.2, above=0)

    def init(self, step: Array) -> tuple[Array, Any]:
        return step, (jnp.full_like(step, jnp.inf), jnp.int32(0))

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        shortest, count = memory
        counts = (count < 3) & (pair.ss > 0)
        shortest = jnp.where(counts, jnp.minimum(shortest, jnp.sqrt(pair.ss)), shortest)
        learned = jnp.where(count + counts < 3, jnp.inf, self.share * shortest)
        # `r − s/last` is a subgradient at the new point. With no penalty it is the gradient.
        slope = jnp.sqrt(jnp.maximum(pair.rr - 2 * pair.sr / last + pair.ss / last**2, 0))
        longest = (learned if self.radius is None else self.radius) / slope
        return jnp.minimum(pair.safeguard(pair.long, last), longest), (shortest, count + counts)


class Fixed(StepRule):
    """A given step: a number, a schedule, or an array whose last entry repeats.

    A schedule maps the iteration, from 0, to the step, as those of optax do.
    """

    step: Parameter = parameter(1.0, per=None, rank=1, above=0)
    schedule: Callable[[Array], Any] | None = None

    follows_curvature: ClassVar[bool] = False

    def __init__(self, step: Any = 1.0) -> None:
        self.step, self.schedule = (None, step) if callable(step) else (step, None)

    def at(self, iteration: Any) -> Array:
        if self.schedule is not None:
            return jnp.maximum(self.schedule(jnp.int32(iteration)), 0.0)
        steps = jnp.ravel(jnp.asarray(self.step))
        return steps[jnp.minimum(iteration, len(steps) - 1)]

    def init(self, step: Array) -> tuple[Array, Any]:
        return self.at(0).astype(step.dtype), jnp.int32(1)

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        return self.at(memory).astype(last.dtype), memory + 1


class Interpolated(StepRule):
    """For `ProjectedGradient` alone: a step in [0.1, 0.9] from quadratic interpolation of `f`.

    It costs one more value of `f` in each iteration, and assumes a well-scaled problem.
    """

    follows_curvature: ClassVar[bool] = False

    def init(self, step: Array) -> tuple[Array, Any]:
        first = jnp.full_like(step, 0.9)
        return first, first

    def propose(self, pair: Pair, last: Array, memory: Any) -> tuple[Array, Any]:
        return memory, memory

    def refined(self, step: Array, slope: Array, change: Array) -> Array:
        """The next step, from `⟨g, d⟩` and `f(x + step·d) − f(x)`."""
        vertex = -(step**2) * slope / (2 * (change - step * slope))
        return jnp.where(jnp.isnan(vertex), step, jnp.clip(vertex, 0.1, 0.9))
