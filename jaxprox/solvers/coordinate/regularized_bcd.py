"""Block descent on regularised Taylor models (Amaral and others 2022)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter, require_count, static
from jaxprox.core.trees import flatten, is_complex, select, unflatten, with_precision
from jaxprox.losses.base import Loss, as_loss
from jaxprox.losses.linear import by_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.bounds import bounds_of
from jaxprox.penalties.protocols import Coordinatewise
from jaxprox.runtime.reductions import inner, max_abs
from jaxprox.solvers.base import State, require
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.block_view import BlockPoint, BlockView, Cursor, image_of, sweep_counts
from jaxprox.solvers.parts.blocks import Blockwise
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.model import TaylorModel, solve_model
from jaxprox.solvers.parts.points import bend, evaluate

_INNER_STEPS = 100  # trials on one block's model. A worse minimiser only raises `σ`.


class _Memory(NamedTuple):
    sigmas: Array
    sweeps: Array
    urgency: Array


def _project_gradient(box: Any, x: Array, gradient: Array) -> Array:
    """The gradient, less what pushes against a bound."""
    lower, upper = bounds_of(box, x)
    return jnp.where((x <= lower) & (gradient > 0) | (x >= upper) & (gradient < 0), 0, gradient)


class RegularizedBCD(Blockwise):
    """For a smooth, possibly nonconvex `f` of a real `x` on a box, or with no penalty.

    On each block it minimises the Taylor model of order `p = degree` plus `σ‖s‖^(p+1)`, and raises
    that block's `σ` until `f` falls by `α‖s‖^(p+1)`. `σ` starts at zero and never falls.

    Args:
        degree: `p`. Each degree above 2 doubles the cost of the model.
        decrease: `α`.
        grow: `τ`, the factor on `σ`.
        min_sigma: The first `σ` after zero.
        accuracy: `θ`. The model is solved until its projected gradient is at most `θ‖s‖^p`.

    `blocks`, `order` and `key` are as for `BlockGradient`.
    """

    degree: int = static()
    decrease: Parameter = parameter(above=0)
    grow: Parameter = parameter(above=1)
    min_sigma: Parameter = parameter(above=0)
    accuracy: Parameter = parameter(above=0)

    def __init__(
        self,
        blocks: Any = None,
        order: Any = "cyclic",
        *,
        degree: int = 2,
        decrease: Any = 1e-8,
        grow: Any = 4.0,
        min_sigma: Any = 1e-8,
        accuracy: Any = 1.0,
        key: Any = None,
    ) -> None:
        degree = require_count(degree, "RegularizedBCD: degree")
        super().__init__(blocks, order, key=key)
        self.degree, self.decrease, self.grow = degree, decrease, grow
        self.min_sigma, self.accuracy = min_sigma, accuracy

    def check(self, loss: Loss, penalty: Penalty) -> None:
        is_box = isinstance(penalty, Coordinatewise) and penalty.is_set
        require(self, penalty, is_box, "a box")

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0, feasible=True)
        if is_complex(state.x):
            raise TypeError("RegularizedBCD needs a real x. BlockGradient takes a complex one.")
        sigmas = jnp.zeros(len(self._members(state.x, penalty)), state.value.dtype)
        return state.replace(memory=_Memory(sigmas, jnp.int32(0), flatten(state.gradient)))

    def _minimiser(
        self, view: BlockView, here: BlockPoint, box: Any, sigma: Array
    ) -> tuple[Array, Array]:
        """The model's minimiser, and the Hessian products spent."""
        if self.degree == 1:
            v = here.x - jnp.where(here.gradient == 0, 0, here.gradient / (2 * sigma))
            return box.prox(v, sigma), jnp.int32(0)

        def done(state: State) -> Array:
            bound = self.accuracy * jnp.linalg.norm(state.x - here.x) ** self.degree
            return (state.value <= 0) & (state.stationarity <= bound)

        model = TaylorModel(here.x, here.gradient, sigma, lambda y: view(y).gradient, self.degree)
        solved = solve_model(NPG(), model, box, here.x, done, _INNER_STEPS)
        return solved.x, solved.stats.gradients

    def step(self, loss: Loss, penalty: Any, state: State) -> State:
        """One sweep, which minimises a regularised Taylor model in each block's box.

        A block's `σ` grows until its move `s` lowers `f` by `decrease·‖s‖^(degree + 1)`.
        """
        self = with_precision(self, state.value.dtype)
        loss, old, flat = by_columns(as_loss(loss)), state.memory, penalty.on(state.x)
        members = self._members(state.x, penalty)

        def visit(carry: tuple[Cursor, Array], block: Array) -> tuple[tuple[Cursor, Array], Array]:
            cursor, sigmas = carry
            view = BlockView(loss, state.x, cursor, members[block])
            here, box = view(), flat.at(jnp.where(view.real, view.index, 0))
            stay = here._replace(gradient=None)

            def attempt(search: tuple[Any, ...]) -> tuple[Any, ...]:
                sigma, work = search[:2]
                y, products = self._minimiser(view, here, box, sigma)
                trial, pair = view.trial(here, jnp.where(view.real, y, 0))
                change = inner(here.gradient, trial.x - here.x) + bend(loss, here, trial, pair)
                passes = change <= -self.decrease * pair.ss ** ((self.degree + 1) / 2)
                passes &= jnp.isfinite(trial.smooth) & jnp.isfinite(change)
                raised = jnp.maximum(self.min_sigma, self.grow * sigma)
                work += jnp.stack([jnp.int32(1), products])
                return jnp.where(passes, sigma, raised), work, passes, trial

            start = sigmas[block], jnp.zeros(2, jnp.int32), False, stay
            sigma, work, passes, trial = jax.lax.while_loop(
                lambda search: ~search[2] & (search[1][0] < here.trials), attempt, start
            )
            return (view.moved(select(passes, trial, stay)), sigmas.at[block].set(sigma)), work

        start = Cursor(flatten(state.x), state.smooth, image_of(loss, state.x)), old.sigmas
        sequence = self._sequence(members, old.sweeps, old.urgency)
        (cursor, sigmas), work = jax.lax.scan(visit, start, sequence)
        point = evaluate(loss, penalty, unflatten(cursor.whole, state.x), state.step_size)
        urgency = _project_gradient(flat, cursor.whole, flatten(point.gradient))
        trials, products = jnp.sum(work, axis=0)
        gradients, values = sweep_counts(cursor.image, len(work), trials)
        return state.after(point._replace(stationarity=max_abs(urgency)), True).replace(
            memory=_Memory(sigmas, old.sweeps + 1, urgency),
            stalled=jnp.all(cursor.whole == flatten(state.x)),
            stats=state.stats.plus(gradients + products, values, trials + products),
        )
