"""NPG whose matrix products are rounded, so that they can run on tensor cores.

Only the step `s = z − x` is multiplied in the fast type: `Az = Ax + As`, and the gradient changes
by `Aᵀ` times the change in the slopes. So the error is relative to the step, and nothing cancels in
the line search. Products of whole points would lose the differences between collinear columns.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import static
from jaxprox.core.trees import replace, select
from jaxprox.losses.base import Loss
from jaxprox.losses.matrices import Dense
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import State
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.points import Point

FAST_TYPES = ("bfloat16", "float16", "tf32")


class _WithRounded(Dense):
    rounded: Any = None


def _product(matrix: Array, vector: Array) -> Array:
    """With float32 sums. The vector is first scaled into the range of float16."""
    size = max_abs(vector)
    own = (vector / jnp.where(size > 0, size, 1)).astype(matrix.dtype)
    precision = "tensorfloat32" if matrix.dtype == vector.dtype else "default"
    return size * jnp.matmul(matrix, own, precision=precision, preferred_element_type=vector.dtype)


class RoundedNPG(NPG):
    """For a loss on a dense real matrix, in float32. It only finds a start for a full solve."""

    kind: str = static(default="bfloat16")

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def adapted_loss(self, loss: Any) -> Loss:
        A = loss.operator.matrix
        return replace(
            loss, A=_WithRounded(A, None, A if self.kind == "tf32" else A.astype(self.kind))
        )

    def init(self, loss: Any, penalty: Penalty, x0: PyTree) -> State:
        state = super().init(loss, penalty, x0)
        return state.replace(memory=(state.memory, loss.operator(state.x)))

    def step(self, loss: Any, penalty: Penalty, state: State) -> State:
        (memory, image), A = state.memory, loss.A.rounded
        step = memory[0].step
        aim = state.x - step * state.gradient
        z = penalty.prox(aim, step)
        moved = image + _product(A, z - state.x)
        gradient = state.gradient + _product(A.T, loss.slopes(moved) - loss.slopes(image))
        smooth, least = loss.at_image(moved), max_abs(gradient + (aim - z) / step)
        trial = Point(z, smooth + penalty(z), smooth, gradient, step, least)
        new = self.decided(penalty, state.replace(memory=memory), trial)
        return new.replace(memory=(new.memory, select(new.accepted, moved, image)))
