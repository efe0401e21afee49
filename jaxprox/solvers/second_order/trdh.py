"""The trust-region method with a diagonal Hessian of Leconte and Orban (2024)."""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import flatten, is_complex, select, unflatten
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bounds import bounds_of, clip
from jaxprox.penalties.protocols import Coordinatewise
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Solver, State, require
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.points import Pair, bend, evaluate

_UPDATES = ("spectral", "psb", "andrei")


class _Memory(NamedTuple):
    diagonal: Array
    radius: Array


def _model_minimum(
    flat: Coordinatewise, x: Array, g: Array, d: Array, radius: Array
) -> tuple[Array, ...]:
    """The `z` that minimises `⟨g,s⟩ + ½Σdᵢsᵢ² + h(z)` over `s = z − x`, `‖s‖∞ ≤ radius`.

    `h` is quadratic in `|z|` piece by piece. So the candidates are zero, the two ends, and each
    piece's stationary points. Also returns a subgradient of `h`, infinite where the region binds,
    and how far the model falls.
    """
    pull = d * x - g
    candidates = [x - radius, x + radius]
    for slope, curvature in flat.pieces():
        stiffness = d + curvature
        candidates += [
            jnp.where(stiffness > 0, (pull - side * slope) / stiffness, x - radius)
            for side in (1, -1)
        ]
    box = bounds_of(flat, x)
    z = jnp.stack(
        [jnp.zeros_like(x), *(clip(jnp.clip(c, x - radius, x + radius), *box) for c in candidates)]
    )

    def cost(z: Array) -> Array:
        # Over a short move the values of `h` cancel, but its slope at the midpoint does not.
        by_slope = jax.jvp(flat.terms, ((x + z) / 2,), (z - x,))[1]
        short = jnp.abs(z - x) < half_digits(x) * jnp.abs(x)
        change = jnp.where(short, by_slope, flat.terms(z) - flat.terms(x))
        value = (z - x) * (g + 0.5 * d * (z - x)) + change
        return jnp.where((z >= x - radius) & (z <= x + radius), value, jnp.inf)

    costs = jax.vmap(cost)(z)
    z = jnp.take_along_axis(z, jnp.argmin(costs, axis=0)[None], axis=0)[0]
    normal = jnp.where((z > x - radius) & (z < x + radius), pull - d * z, jnp.inf)
    return z, normal, -jnp.sum(jnp.min(costs, axis=0))


class TRDH(Solver):
    """A trust region in the infinity norm, with a diagonal model that may be indefinite.

    It takes a real `x` and a built-in separable penalty. Bounds go in the penalty: `Box`, or `L0`
    with `lower` and `upper`.

    Args:
        update: The diagonal: `"spectral"`, `"psb"` or `"andrei"`.
        indefinite_only: Whether to be iTRDH, which leaves out the proximal gradient step that
            measures stationarity, and reads it from the model.
    """

    update: Literal["spectral", "psb", "andrei"] = static(default="spectral")
    indefinite_only: bool = static(default=False)

    def __check_init__(self) -> None:
        if self.update not in _UPDATES:
            raise ValueError(f"TRDH: update must be one of {_UPDATES}, but is {self.update!r}.")

    def check(self, loss: Loss, penalty: Penalty) -> None:
        known = isinstance(penalty, Coordinatewise) and penalty.separable
        require(self, penalty, known, "a built-in separable penalty")

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        if is_complex(state.x):
            raise TypeError("TRDH needs a real x. NPG takes a complex one.")
        x = flatten(state.x)
        return state.replace(memory=_Memory(jnp.full_like(x, 1 / state.step_size), max_abs(x) + 1))

    def _update_diagonal(self, d: Array, s: Array, pair: Pair) -> Array:
        """The diagonal after the move `s`: `1/BB1`, or the least change that has its curvature."""
        if self.update == "spectral":
            return jnp.full_like(d, 1 / pair.long)
        squares = s**2 / pair.ss
        gap = pair.sr / pair.ss - jnp.sum(d * squares)
        if self.update == "psb":
            return d + squares * gap / jnp.sum(squares**2)
        return d + squares * (gap + 1) / jnp.sum(squares**2) - 1

    def step(self, loss: Loss, penalty: Any, state: State) -> State:
        loss, (d, radius), flat = as_loss(loss), state.memory, penalty.on(state.x)
        x = flatten(state.x)
        z, normal, predicted = _model_minimum(flat, x, flatten(state.gradient), d, radius)
        step = jnp.where(max_abs(d) > 0, 1 / max_abs(d), state.step_size)
        trial = evaluate(loss, penalty, unflatten(z, state.x), step, unflatten(normal, state.x))
        s, pair = z - x, Pair.between(state, trial)
        missed = bend(loss, state, trial, pair) - jnp.sum(d * s**2) / 2
        ratio = jnp.where(missed <= 0, 1, 1 - missed / jnp.maximum(predicted, 0))
        accepted = trial.is_finite & (ratio >= math.sqrt(half_digits(x)))  # the published η₁

        wider = jnp.where(ratio >= 0.9, jnp.maximum(radius, 3 * max_abs(s)), radius)
        onward = _Memory(jnp.where(pair.ss > 0, self._update_diagonal(d, s, pair), d), wider)
        if not self.indefinite_only:
            g, uniform = flatten(trial.gradient), jnp.full_like(d, 1 / step)
            trial = trial._replace(
                stationarity=max_abs(g + _model_minimum(flat, z, g, uniform, wider)[1])
            )
        state = state.after(trial, accepted)
        # Halving the radius changes nothing until it cuts the step, so it starts from there.
        return state.replace(
            memory=select(accepted, onward, _Memory(d, jnp.minimum(radius, max_abs(s)) / 2)),
            stalled=pair.ss == 0,
            stats=state.stats.plus(prox_calls=not self.indefinite_only),
        )
