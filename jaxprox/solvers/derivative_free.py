"""Derivative-free block coordinate descent ("BCDC-Dfree"; Amaral 2025)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox._component import Parameter, parameter, static
from jaxprox._trees import (
    epsilon,
    flatten,
    gather,
    is_complex,
    max_abs,
    only_if,
    scatter,
    unflatten,
    with_precision,
)
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import State, Stats, feasible_start, require
from jaxprox.solvers.blocks import Blockwise, block_prox

_DIFFERENCES = {"forward": (1, 0), "backward": (0, -1), "central": (1, -1)}


class _Memory(NamedTuple):
    members: Array
    sigma: Array
    size: Array  # of the gradient at the start
    bent: Array  # the curvature there
    sweeps: Array


class DerivativeFreeBCD(Blockwise):
    """Block proximal steps on finite differences. `f` is never differentiated: see `BlackBox`.

    A sweep is accepted if `F` falls by `αε²/σ`, and otherwise `σ` doubles. The method has its own
    stopping test, `σ‖s‖∞ < ε` or `F ≤ target`. The residual is `σ‖s‖∞` in units that put `ε` at
    the default `tol`, which is 1e-7, or 3e-3 in float32.

    The penalty is convex and separable, or a `Ball` or a `HalfSpace`. Blocks that cannot move alone
    on the boundary of those two may still move together, so there each sweep ends with a joint
    step.

    Args:
        eps: `ε`. The default is a share of the gradient's size that the dtype can reach.
        sigma: `σ₀`. The default is 1, or less for an objective of lower curvature.
        decrease: `α`.
        curvature: `β`, for the model Hessian `Bᵢ = βI`.
        difference: `"forward"`, `"backward"` or `"central"`.
        target: A value of `F` that is good enough.

    `blocks`, `order` and `key` are as for `BlockGradient`.
    """

    difference: str = static()
    eps: Parameter = parameter(above=0)
    sigma: Parameter = parameter(above=0)
    decrease: Parameter = parameter(above=0, below=1)
    curvature: Parameter = parameter(at_least=0)
    target: Parameter = parameter(may_be_infinite=True)

    _own_tol: ClassVar[dict[int, float]] = {32: 3e-3, 64: 1e-7}

    def __init__(
        self,
        blocks: Any = None,
        order: Any = "cyclic",
        *,
        eps: Any = None,
        sigma: Any = None,
        decrease: Any = 0.5,
        curvature: Any = 0.0,
        difference: str = "forward",
        target: Any = -float("inf"),
        key: Any = None,
    ) -> None:
        if difference not in _DIFFERENCES:
            raise ValueError(
                f"difference must be one of {tuple(_DIFFERENCES)}, not {difference!r}."
            )
        super().__init__(blocks, order, key=key)
        self.eps, self.sigma, self.decrease, self.curvature = eps, sigma, decrease, curvature
        self.difference, self.target = difference, target

    def check(self, loss: Loss, penalty: Penalty) -> None:
        splits = penalty.convex and (penalty.separable or hasattr(penalty, "_section"))
        require(self, penalty, splits, "a convex separable penalty, a ball or a half-space")

    def _slopes(
        self, f: Any, x: Array, smooth: Array, index: Array, spacing: Any
    ) -> tuple[Array, Array]:
        """The differences along the coordinates `index`, and the values of `f` spent."""
        sides = _DIFFERENCES[self.difference]
        floor = epsilon(x) ** (1 / 3 if all(sides) else 1 / 2)

        def along(j: Array) -> Array:
            width = jnp.maximum(spacing, floor * jnp.maximum(jnp.abs(x[j]), 1))
            high, low = (x[j] + side * width for side in sides)
            above, below = (
                f(x.at[j].set(end)) if side else smooth
                for side, end in zip(sides, (high, low), strict=True)
            )
            return (above - below) / (high - low)

        slopes = jax.lax.map(lambda j: only_if(j < len(x), lambda: along(j), 0 * smooth), index)
        return slopes, jnp.sum(index < len(x)) * sum(map(abs, sides))

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        loss = as_loss(loss)
        like, outside = feasible_start(loss, penalty, x0)
        if is_complex(like):
            raise TypeError("DerivativeFreeBCD needs a real x. BlockGradient takes a complex one.")
        x, smooth = flatten(like), loss(like)
        self = with_precision(self, x.dtype)

        def f(v: Array) -> Array:
            return loss(unflatten(v, like))

        slopes, spent = self._slopes(f, x, smooth, jnp.arange(len(x)), 0)
        d = epsilon(x) ** 0.2 * (max_abs(x) + 1) * jnp.cos(jnp.arange(len(x), dtype=x.dtype) ** 2)
        bent = jnp.nan_to_num(jnp.abs(f(x + d) - 2 * smooth + f(x - d)) / jnp.sum(d**2), posinf=0)
        size = jnp.maximum(max_abs(slopes), bent * max_abs(x))
        size = jnp.where(size > 0, size, jnp.where(bent > 0, bent, 1))
        sigma = jnp.minimum(1, jnp.maximum(bent, size / (max_abs(x) + 1)) / 8)
        sigma = sigma if self.sigma is None else self.sigma
        return State(
            like,
            (smooth + penalty(like)).astype(x.dtype),
            unflatten(slopes, like),
            1 / sigma,
            jnp.full_like(sigma, jnp.inf),
            stats=Stats().plus(0, spent + 3, outside),
            smooth=smooth,
            memory=_Memory(self._members(like, penalty), sigma, size, bent, jnp.int32(0)),
        )

    def step(self, loss: Loss, penalty: Any, state: State) -> State:
        self, loss, old = with_precision(self, state.value.dtype), as_loss(loss), state.memory
        start, step = flatten(state.x), 1 / (old.sigma + self.curvature)
        local = jnp.maximum(max_abs(state.gradient), old.bent * max_abs(start))
        tol = self._own_tol[8 * start.dtype.itemsize]
        eps = tol * jnp.clip(local, 1e-3 * old.size, old.size)
        eps = eps if self.eps is None else self.eps
        spacing = eps / (old.sigma * len(start) ** 0.5)

        def f(v: Array) -> Array:
            return loss(unflatten(v, state.x))

        def visit(carry: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], Array]:
            x, smooth, gradient, push, spent = carry
            slopes, cost = self._slopes(f, x, smooth, index, spacing)
            v = gather(x, index) - step * slopes
            if penalty.separable:
                z = block_prox(penalty, state.x, x, index, v, step)
            else:
                z = penalty._on(state.x)._section(x, index)._prox(v, step)
            # This is `σ‖s‖∞`, in a form that a step lost in rounding does not make zero.
            own = max_abs(jnp.where(index < len(x), slopes + (v - z) / step, 0)) * step * old.sigma
            x = scatter(x, index, z)
            return (
                x,
                f(x),
                scatter(gradient, index, slopes),
                jnp.maximum(push, own),
                spent + cost + 1,
            ), own

        sequence = self._sequence(old.members, old.sweeps, flatten(state.gradient))
        carry: tuple[Array, ...] = (
            start,
            state.smooth,
            flatten(state.gradient),
            0 * step,
            jnp.array(0),
        )
        carry = jax.lax.scan(visit, carry, old.members[sequence])[0]
        joint = not penalty.separable and len(old.members) > 1
        x, smooth, gradient, push, spent = (
            visit(carry, jnp.arange(len(start)))[0] if joint else carry
        )

        z = unflatten(x, state.x)
        value = smooth + penalty(z)
        residual = jnp.where(value <= self.target, 0, tol * push / eps)
        falls = state.value - value >= self.decrease * eps**2 / old.sigma
        accepted = jnp.isfinite(value) & (falls | (residual <= tol))
        trial = state.point._replace(
            x=z,
            value=value,
            smooth=smooth,
            gradient=unflatten(gradient, z),
            step_size=step,
            stationarity=residual,
        )
        return state.after(trial, accepted).replace(
            memory=old._replace(
                sigma=jnp.where(accepted, 1, 2) * old.sigma, sweeps=old.sweeps + accepted
            ),
            stalled=jnp.all(x == start) | (old.sigma > 1e30),
            stats=state.stats.plus(0, spent, len(old.members) + joint),
        )
