"""Quasi-Newton methods on the forward-backward envelope. The penalty may be nonconvex."""

import abc
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.tolerances import rounding
from jaxprox.core.trees import from_reals, select, to_reals
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import Solver, State
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.metrics import LBFGS, Broyden
from jaxprox.solvers.parts.points import Pair, Point, bend, evaluated_if, proximal_trial
from jaxprox.solvers.parts.references import Reference

_SHORTEST = 2.0**-10  # after this `τ` comes 0


class _Memory(NamedTuple):
    gamma: Array
    tau: Array
    direction: Array  # from `x̄`
    target: Array  # that the envelope must reach
    pairs: Any
    origin: Array  # where the next pair starts
    residual: Array  # `ρ` there
    has_origin: Array
    history: Any = None  # of the envelope, for a nonmonotone search


class _Envelope(Solver):
    """A pass tries one point `w = x̄ + τ·direction`, and its image `w̄ = prox(w − γ·∇f(w), γ)`.

    The iterates that it reports are the images `x̄`, so that they are feasible and sparse.
    """

    metric: Any  # `LBFGS` or `Broyden`
    reference: Reference | None = None

    def __init__(
        self,
        memory: int = 5,
        *,
        directions: Literal["lbfgs", "broyden"] = "lbfgs",
        reference: Reference | None = None,
    ) -> None:
        if directions not in ("lbfgs", "broyden"):
            raise ValueError(f"directions must be 'lbfgs' or 'broyden', but is {directions!r}.")
        if not isinstance(reference, Reference | None):
            raise TypeError(f"reference must be like AverageOf(0.8), but is {reference!r}.")
        self.metric = LBFGS(memory) if directions == "lbfgs" else Broyden(memory)
        self.reference = reference

    @abc.abstractmethod
    def _origin(self, penalty: Penalty, w: Point, image: Point) -> tuple[Array, Array, int]:
        """The point that the quasi-Newton step starts at, `ρ` there, and the prox calls spent."""

    def _fresh_memory(self, state: State, gamma: Array) -> _Memory:
        """The memory of a run that begins at `state` with the step `gamma`."""
        zero, one = 0 * to_reals(state.x), jnp.ones_like(gamma)
        pairs = self.metric.init(zero, one)
        history = self.reference and self.reference.init(state.value)
        return _Memory(
            gamma, 0 * one, zero, jnp.inf * one, pairs, zero, zero, jnp.array(False), history
        )

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        return state.replace(memory=self._fresh_memory(state, 0.95 * state.step_size))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One trial of `w = x + τ·d`, for the quasi-Newton direction `d`, and its proximal step.

        If the forward-backward envelope at `w` does not fall enough, `τ` halves, and at last is 0.
        If `f` bends by more than the step `γ` allows, `γ` halves and the memory is cleared.
        """
        loss, old = as_loss(loss), state.memory
        gamma, plain = old.gamma, old.tau == 0
        w = otu.tree_add_scale(state.x, old.tau, from_reals(old.direction, state.x))
        w = evaluated_if(~plain, loss, w, state.point)
        image = proximal_trial(loss, penalty, w, gamma)
        pair = Pair.between(w, image)
        bent, quadratic = bend(loss, w, image, pair), pair.ss / (2 * gamma)
        envelope = image.value - bent + quadratic

        falls = plain | (envelope <= old.target + rounding(old.target))
        accepted = falls & image.is_finite & (bent <= 0.95 * quadratic * 1.001)

        origin, residual, calls = self._origin(penalty, w, image)
        pairs = self.metric.update(old.pairs, origin - old.origin, residual - old.residual)
        pairs = select(old.has_origin, pairs, old.pairs)
        direction = origin - self.metric.solve(pairs, residual) - to_reals(image.x)
        history = None
        if self.reference is not None:  # a new `γ` is a new envelope, with no history
            known = self.reference.update(old.history, envelope)
            history = select(old.has_origin, known, self.reference.init(envelope))
            envelope = self.reference(history)
        target, one = envelope - 0.0125 * pair.ss / gamma, jnp.ones_like(gamma)
        onward = _Memory(
            gamma, one, direction, target, pairs, origin, residual, jnp.array(True), history
        )
        shorter = old._replace(tau=jnp.where(old.tau > _SHORTEST, old.tau / 2, 0))
        again = select(falls, self._fresh_memory(state, gamma / 2), shorter)
        state = state.after(image, accepted, extra=~plain)
        return state.replace(
            memory=select(accepted, onward, again),
            stalled=(accepted & (pair.ss == 0)) | (gamma < 1e-30),
            stats=state.stats.plus(prox_calls=calls),
        )


class PANOC(_Envelope):
    """PANOC (Stella, Themelis, Sopasakis and Patrinos 2017), for any `h`.

    With `ρ(x) = x − x̄` and `H` an L-BFGS inverse of its Jacobian from `memory` pairs, it searches
    from `x − Hρ(x)` towards `x̄` until the envelope falls.

    Args:
        directions: `"broyden"` has an unsymmetric `H`, which starts again after `memory` pairs.
        reference: With `AverageOf()` or `MaxOf()` of the envelope, the search is nonmonotone.
    """

    def _origin(self, penalty: Penalty, w: Point, image: Point) -> tuple[Array, Array, int]:
        return to_reals(w.x), to_reals(otu.tree_sub(w.x, image.x)), 0


class ZeroFPR(_Envelope):
    """ZeroFPR (Themelis, Stella and Patrinos 2018), for any `h`.

    It is `PANOC` with the quasi-Newton step, and its pairs, taken at `x̄`.
    """

    def _origin(self, penalty: Penalty, w: Point, image: Point) -> tuple[Array, Array, int]:
        v = otu.tree_add_scale(image.x, -image.step_size, image.gradient)
        residual = otu.tree_sub(image.x, penalty.prox(v, image.step_size))
        return to_reals(image.x), to_reals(residual), 1
