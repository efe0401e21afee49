"""Limited-memory BFGS on the coordinates that are off their kinks and bounds.

It is a two-metric projection (Bertsekas 1982), and for ℓ1 the orthant-wise method of Andrew and
Gao (2007). A trial costs one gradient, and no lane of a batch waits for another's search.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.tolerances import most_digits, rounding
from jaxprox.core.trees import flatten, select, unflatten
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.protocols import Coordinatewise
from jaxprox.runtime.reductions import max_abs, sums
from jaxprox.solvers.base import Solver, State, require
from jaxprox.solvers.newton.kinks import Kinks, has_kinks
from jaxprox.solvers.parts.line_search import is_futile, probed_start
from jaxprox.solvers.parts.points import evaluate

# Wolfe's two usual constants, and the factor on a length that fails the second.
_DECREASE, _STILL_STEEP, _GROWTH = 1e-4, 0.9, 4


class _Memory(NamedTuple):
    pairs: Array  # newest first: a move `s` and its change of gradient `r`, scaled to `‖s‖‖r‖ = 1`
    length: Array  # of the next trial, as a share of the quasi-Newton step


def takes_lbfgs(penalty: Penalty) -> bool:
    return has_kinks(penalty) and penalty.convex and isinstance(penalty, Coordinatewise)


def _direction(pairs: Array, free: Array, slope: Array, step: Array) -> Array:
    """`−H·slope` by the two-loop recursion, from the parts of the pairs that are `free`."""

    def inward(q: Array, pair: Array) -> tuple[Array, tuple[Array, Array]]:
        sq, sr = sums(pair[0] * q, jnp.where(free, pair[0] * pair[1], 0))
        weight = jnp.where(sr > most_digits(q), 1 / sr, 0)  # a pair must show a curvature
        return jnp.where(free, q - weight * sq * pair[1], 0), (weight, sq)

    def outward(d: Array, each: tuple[Array, ...]) -> tuple[Array, None]:
        pair, weight, sq = each
        return jnp.where(free, d + weight * (sq - jnp.sum(pair[1] * d)) * pair[0], 0), None

    q, found = jax.lax.scan(inward, -slope, pairs)
    return jax.lax.scan(outward, step * q, (pairs, *found), reverse=True)[0]


class ProjectedLBFGS(Solver):
    """What `multistart` runs on a function of the user's own, if `takes_lbfgs` says that it can."""

    memory: int = static(default=10)

    def check(self, loss: Loss, penalty: Penalty) -> None:
        require(self, penalty, takes_lbfgs(penalty), "L1, ElasticNet, a box or no penalty")

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        v = flatten(state.x)
        pairs = jnp.zeros((self.memory, 2, len(v)), v.dtype)
        return state.replace(memory=_Memory(pairs, jnp.ones((), v.dtype)))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One trial along the L-BFGS direction, with each coordinate stopped at its kink or bound.

        It is accepted by Armijo's rule. A rejected length is cut to the vertex of a parabola, and
        the next is longer if the slope is still steep.
        """
        x, gradient, (pairs, length) = flatten(state.x), flatten(state.gradient), state.memory
        kinks = Kinks(cast(Coordinatewise, penalty).on(state.x), jnp.ones_like(x))
        face = kinks.face(x, gradient, 1.0)
        # What a gradient step takes to a wall goes there. Else the others could jam beside it.
        plain = -state.step_size * face.slope
        free = face.free & (kinks.walls(face, x, plain)[0] > 1)
        d = jnp.where(free, _direction(pairs, free, free * face.slope, state.step_size), plain)
        reach, wall = kinks.walls(face, x, d)
        z = jnp.where(reach <= length, wall, x + length * d)
        trial = evaluate(loss, penalty, unflatten(z, state.x), state.step_size)

        s, r = z - x, flatten(trial.gradient) - gradient
        least = kinks.face(z, gradient + r, 1.0).slope
        r += face.diagonal * s
        fall, ss, sr, rr = sums(-face.slope * s, s * s, s * r, face.free * r * r)
        rise, noise = trial.value - state.value, rounding(state.value)
        # Where the values are lost in rounding, the trapezium rule on the slopes must show a fall.
        rise = jnp.where(jnp.abs(rise) <= noise, sr / 2 - fall, rise)
        accepted = trial.is_finite & (fall >= 0) & (rise <= -_DECREASE * fall)

        step = jnp.where((sr > 0) & (sr / rr < jnp.inf), sr / rr, state.step_size)
        trial = trial._replace(step_size=step, stationarity=max_abs(least))
        longer = jnp.where(sr < (1 - _STILL_STEEP) * fall, _GROWTH * jnp.maximum(length, 1), 1)
        pair = jnp.stack([s, r]) * jnp.where(ss * rr > 0, jax.lax.rsqrt(jnp.sqrt(ss * rr)), 0)
        onward = _Memory(jnp.concatenate([pair[None], pairs[:-1]]), longer)
        parabola = jnp.nan_to_num(fall / (2 * (rise + fall)))
        shorter = _Memory(pairs, length * jnp.clip(parabola, 0.1, 0.5))
        return state.after(trial, accepted).replace(
            memory=select(accepted, onward, shorter),
            stalled=(ss == 0) | is_futile(state, trial, length),
        )
