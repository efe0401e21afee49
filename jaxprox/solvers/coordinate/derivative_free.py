"""Derivative-free block coordinate descent ("BCDC-Dfree"; Amaral 2025)."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, Parameter, parameter, static
from jaxprox.core.tolerances import half_digits, rounding, second_difference_step, third_of_digits
from jaxprox.core.trees import (
    arbitrary,
    flatten,
    gather,
    is_complex,
    matmul,
    only_if,
    scatter,
    unflatten,
    with_precision,
)
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.sparsity.grouped import Grouped
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import State, Stats, feasible_start, require
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.block_view import BlockPenalty, BlockView, Cursor, image_of
from jaxprox.solvers.parts.blocks import Blockwise
from jaxprox.solvers.parts.model import QuadraticModel, solve_model
from jaxprox.solvers.parts.points import Point

_DIFFERENCES = {"forward": (1, 0), "backward": (0, -1), "central": (1, -1)}
_TIMID = 0.01  # the curvature along a sweep, over σ, at which σ halves
_INNER_STEPS, _INNER_SHARE = 200, 1e-3  # the model is solved to this share of its first residual


class _Memory(NamedTuple):
    sigma: Array
    size: Array  # of the gradient at the start
    bent: Array  # the curvature there
    sweeps: Array


class _Sweep(NamedTuple):
    cursor: Cursor
    gradient: Array
    push: Array  # the largest `σ‖s‖∞` so far
    stats: Stats
    moved: Array


class DerivativeFreeBCD(Blockwise):
    """Block proximal steps on finite differences. `f` is never differentiated: see `BlackBox`.

    A sweep is accepted if `F` falls by `αε²/σ`, and otherwise `σ` doubles. It halves again
    when it is a hundred times the curvature, as after a far start. The method has its own
    stopping test, `σ‖s‖∞ < ε` or `F ≤ target`. The residual is `σ‖s‖∞` in units that put `ε` at
    the default `tol`, which is 1e-7, or 3e-3 in float32. Unless you give `eps`, the engine then
    checks the point by a Newton step on central differences.

    The penalty is any convex one. If it couples the blocks, as a simplex does, those that cannot
    move alone may still move together, so each sweep ends with a joint step. The default blocks
    of a penalty on groups are its groups.

    Args:
        eps: `ε`. The default is a share of the gradient's size that the dtype can reach.
        sigma: `σ₀`. The default is 1, or less for an objective of lower curvature.
        decrease: `α`.
        hessian: A positive semidefinite matrix whose diagonal blocks are the `Bᵢ`, or a number `β`
            for `Bᵢ = βI`. With a matrix, NPG solves each block's model.
        difference: `"forward"`, `"backward"` or `"central"`.
        target: A value of `F` that is good enough.

    `blocks`, `order` and `key` are as for `BlockGradient`.
    """

    difference: str = static()
    eps: Parameter = parameter(above=0)
    sigma: Parameter = parameter(above=0)
    decrease: Parameter = parameter(above=0, below=1)
    hessian: Parameter = parameter(per=None, rank=2)
    target: Parameter = parameter(may_be_infinite=True)

    own_tolerances: ClassVar[dict[int, float]] = {32: 3e-3, 64: 1e-7}

    def __init__(
        self,
        blocks: Any = None,
        order: Any = "cyclic",
        *,
        eps: Any = None,
        sigma: Any = None,
        decrease: Any = 0.5,
        hessian: Any = 0.0,
        difference: str = "forward",
        target: Any = -float("inf"),
        key: Any = None,
    ) -> None:
        if difference not in _DIFFERENCES:
            raise ValueError(
                f"difference must be one of {tuple(_DIFFERENCES)}, not {difference!r}."
            )
        super().__init__(blocks, order, key=key)
        self.eps, self.sigma, self.decrease, self.hessian = eps, sigma, decrease, hessian
        self.difference, self.target = difference, target

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        diagonal = self.hessian.diagonal(0, -2, -1) if self.hessian.ndim > 1 else self.hessian
        yield diagonal >= 0, "hessian must be non-negative on its diagonal"

    def check(self, loss: Loss, penalty: Penalty) -> None:
        require(self, penalty, penalty.convex, "a convex penalty")

    def meets_own_goal(self, value: Array) -> Array:
        return (value <= self.target) | (self.eps is not None)

    def _slopes(self, view: BlockView, spacing: Any) -> tuple[Array, Array]:
        """The differences along the block's coordinates, and the values of `f` spent."""
        sides, (x, smooth, _) = _DIFFERENCES[self.difference], view.cursor
        floor = third_of_digits(x) if all(sides) else half_digits(x)

        def along(j: Array) -> Array:
            width = jnp.maximum(spacing, floor * jnp.maximum(jnp.abs(x[j]), 1))
            ends = [x[j] + side * width for side in sides]
            above, below = (
                view.value_along(j, end) if side else smooth
                for side, end in zip(sides, ends, strict=True)
            )
            return (above - below) / (ends[0] - ends[1])

        def if_real(j: Array) -> Array:
            return only_if(j < len(x), lambda: along(j), 0 * smooth)

        return jax.lax.map(if_real, view.index), jnp.sum(view.real) * sum(map(abs, sides))

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        """The state at `x0`, with a gradient by differences.

        A second difference along one direction gives a curvature. That and the slopes set the size
        against which the stopping test measures, and the first `σ` unless one is given.
        """
        loss = as_loss(loss)
        like, outside = feasible_start(loss, penalty, x0)
        if is_complex(like):
            raise TypeError("DerivativeFreeBCD needs a real x. BlockGradient takes a complex one.")
        x, smooth = flatten(like), loss(like)
        self = with_precision(self, x.dtype)
        if self.hessian.shape not in ((), 2 * x.shape):
            raise ValueError(f"hessian has shape {self.hessian.shape}, but x has {len(x)} entries.")

        view = BlockView(loss, like, Cursor(x, smooth, image_of(loss, like)), jnp.arange(len(x)))
        slopes, spent = self._slopes(view, 0)
        d = 4 * second_difference_step(x) * (max_abs(x) + 1) * arbitrary(x)
        ahead, behind = (loss(unflatten(x + side * d, like)) for side in (1, -1))
        bent = jnp.nan_to_num(jnp.abs(ahead - 2 * smooth + behind) / jnp.sum(d**2), posinf=0)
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
            memory=_Memory(sigma, size, bent, jnp.int32(0)),
        )

    def _minimiser(
        self, view: BlockView, penalty: BlockPenalty, slopes: Array, sigma: Array
    ) -> tuple[Array, Array, Any]:
        """The minimiser of a block's model, `σ‖s‖∞`, and the prox calls spent.

        For a matrix the second is that of the step with `Bᵢ = 0`.
        """
        step = 1 / (sigma if self.hessian.ndim else sigma + self.hessian)
        v = view.start - step * slopes
        z = penalty.prox(v, step)
        # In this form, a step that is lost in rounding does not count as zero.
        push = max_abs(jnp.where(view.real, slopes + (v - z) / step, 0)) * step * sigma
        if not self.hessian.ndim:
            return z, push, 1
        B = gather(gather(self.hessian, view.index).T, view.index)
        model = QuadraticModel(view.start, slopes, lambda s: matmul(B + B.T, s) / 2 + sigma * s)

        def done(inner: State) -> Array:
            return inner.stationarity <= _INNER_SHARE * push

        solved = solve_model(NPG(), model, penalty, view.start, done, _INNER_STEPS)
        return solved.x, push, 1 + solved.stats.prox_calls

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One sweep, which minimises a model with differenced slopes and weight `σ` in each block.

        It is accepted if `F` falls by `decrease·eps²/σ`, or the stopping test holds. If not, `σ`
        doubles, which also shortens the differences.
        """
        self, loss, old = with_precision(self, state.value.dtype), as_loss(loss), state.memory
        start, image = flatten(state.x), image_of(loss, state.x)
        local = jnp.maximum(max_abs(state.gradient), old.bent * max_abs(start))
        tol = self.own_tolerances[8 * start.dtype.itemsize]
        eps = tol * jnp.clip(local, 1e-3 * old.size, old.size) if self.eps is None else self.eps

        by_groups = isinstance(penalty, Grouped) and self.layout is None and self.labels is None
        coupled = not (penalty.separable or by_groups)

        def visit(sweep: _Sweep, index: Array) -> tuple[_Sweep, None]:
            view = BlockView(loss, state.x, sweep.cursor, index)
            slopes, spent = self._slopes(view, eps / (old.sigma * len(start) ** 0.5))
            guess = sweep.gradient if coupled and len(index) < len(start) else None
            own = BlockPenalty(penalty, state.x, sweep.cursor.whole, index, guess)
            z, push, calls = self._minimiser(view, own, slopes, old.sigma)
            cursor, gradient = view.moved(view.value(z)), scatter(sweep.gradient, index, slopes)
            stats = sweep.stats.plus(0, spent + 1, calls)
            moved = sweep.moved | jnp.any(cursor.whole != sweep.cursor.whole)
            return _Sweep(cursor, gradient, jnp.maximum(sweep.push, push), stats, moved), None

        cursor = Cursor(start, state.smooth if image is None else loss(state.x), image)
        sweep = _Sweep(cursor, flatten(state.gradient), 0 * eps, state.stats, jnp.array(False))
        members = self._members(state.x, penalty)
        sequence = self._sequence(members, old.sweeps, sweep.gradient)
        sweep = jax.lax.scan(visit, sweep, members[sequence])[0]
        if coupled and len(members) > 1:
            sweep = visit(sweep, jnp.arange(len(start)))[0]

        z, smooth = unflatten(sweep.cursor.whole, state.x), sweep.cursor.smooth
        value = smooth + penalty(z)
        residual = jnp.where(value <= self.target, 0, tol * sweep.push / eps)
        falls = state.value - value >= self.decrease * eps**2 / old.sigma
        level = (value <= state.value + rounding(state.value)) | (self.eps is not None)
        accepted = jnp.isfinite(value) & (falls | (residual <= tol) & level)
        trial = Point(z, value, smooth, unflatten(sweep.gradient, z), 1 / old.sigma, residual)
        # A `σ` that rose on the way from a far start comes down again once `f` looks linear to it.
        move = sweep.cursor.whole - start
        bent = smooth - cursor.smooth - jnp.sum(sweep.gradient * move)
        timid = jnp.abs(bent) + rounding(smooth) < _TIMID * old.sigma * jnp.sum(move**2)
        least = 0 if self.sigma is None else self.sigma
        sigma = (
            jnp.where(accepted, jnp.where(timid & (old.sigma >= 2 * least), 0.5, 1), 2) * old.sigma
        )
        return state.after(trial, accepted).replace(
            memory=old._replace(sigma=sigma, sweeps=old.sweeps + accepted),
            stalled=~sweep.moved | (old.sigma > 1e30),
            stats=sweep.stats,
        )
