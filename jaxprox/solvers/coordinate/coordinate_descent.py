"""Cyclic coordinate descent with a partially greedy order (PGCCD; Hazimeh and Mazumder 2020)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import epsilon
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import by_columns, has_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.protocols import Coordinatewise
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Solver, State, require

_SETTLED = 10  # sweeps with one support, after which the others are left out


class _Memory(NamedTuple):
    steps: Array  # `1/c_j`
    order: Array
    unchanged: Array  # sweeps since the support changed
    wanted: Array  # the coordinates that are nonzero, or would become so


class CoordinateDescent(Solver):
    """Minimises in one coordinate at a time. An iteration is a sweep.

    It takes `LeastSquares`, where each update is exact, or `Logistic` or `Huber`, where it
    minimises a quadratic bound. `A` is stored, there is one response, and the penalty is a built-in
    separable one. It converges to a coordinate-wise minimum.

    The quarter of the coordinates most correlated with the first residual come first. Once the
    support has stood for ten sweeps, only it and the coordinates that would enter are swept. A
    sweep and the test after it each count as one gradient and one prox call.
    """

    def check(self, loss: Loss, penalty: Penalty) -> None:
        if not has_columns(loss) or loss.max_curvature is None:
            raise TypeError(
                "CoordinateDescent needs LeastSquares, Logistic or Huber, with a stored matrix and "
                "one response. Try NPG or BlockGradient."
            )
        flat = isinstance(penalty, Coordinatewise)
        require(self, penalty, flat and penalty.separable, "a built-in separable penalty")

    def adapted_loss(self, loss: Loss) -> Loss:
        return by_columns(loss)

    def init(self, loss: Any, penalty: Penalty, x0: PyTree) -> State:
        state = State.start(loss, penalty, x0)
        if state.x.ndim != 1:
            raise ValueError(f"CoordinateDescent needs a vector, but x has shape {state.x.shape}.")
        curvature, p = loss.hessian_diagonal(state.x, peak=True), len(state.x)
        # The loss ignores a zero column, so a very long step minimises the penalty alone.
        least = epsilon(state.x) * jnp.where(jnp.max(curvature) > 0, jnp.max(curvature), 1)
        steps = 1 / jnp.where(curvature > 0, curvature, least)
        rank = jnp.argsort(jnp.argsort(-jnp.abs(state.gradient) * jnp.sqrt(steps)))
        order = jnp.argsort(jnp.minimum(rank, -(-p // 4))).astype(jnp.int32)
        memory = _Memory(steps, order, jnp.int32(0), jnp.ones(p, bool))
        return state.replace(step_size=jnp.min(steps), memory=memory)

    def step(self, loss: Any, penalty: Any, state: State) -> State:
        """One sweep of `xⱼ ← prox(xⱼ − aⱼ·∂f/∂xⱼ, aⱼ)`, with `Ax` kept up to date.

        Once the support has settled, it visits only the coordinates that are nonzero or would move.
        """
        memory, flat, A = state.memory, penalty.on(state.x), loss.operator.by_columns()
        visited = (memory.wanted | (memory.unchanged < _SETTLED))[memory.order]
        queue = memory.order[jnp.nonzero(visited, size=len(visited))[0]]

        def update(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, image = carry
            j = queue[place]
            slope = A.column_product(j, loss.slopes(image))
            new = flat.at(j).prox(x[j] - memory.steps[j] * slope, memory.steps[j])
            return x.at[j].set(new), A.plus_column(image, j, new - x[j])

        x, _ = jax.lax.fori_loop(0, jnp.sum(visited), update, (state.x, A(state.x)))
        smooth, gradient = loss.value_and_grad(x)
        v = x - memory.steps * gradient
        alone = flat.prox(v, memory.steps)  # where each coordinate would go next
        same = jnp.all((x != 0) == (state.x != 0))
        return state.replace(
            x=x,
            value=smooth + penalty(x),
            gradient=gradient,
            stationarity=max_abs(gradient + (v - alone) / memory.steps),
            stalled=jnp.all(x == state.x),
            stats=state.stats.plus(2, 1, 2),
            memory=memory._replace(
                unchanged=jnp.where(same, memory.unchanged + 1, 0), wanted=(x != 0) | (alone != 0)
            ),
        )
