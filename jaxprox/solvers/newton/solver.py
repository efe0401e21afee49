"""Newton steps on the active set of a working set."""

from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxprox.core.component import require_count, static
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import gather, is_complex, replace, scatter, unflatten
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel, has_columns
from jaxprox.losses.matrices import Dense, Matrix
from jaxprox.losses.restricted import Restricted, Stacked, Submatrix, is_dense
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Solver, State, require
from jaxprox.solvers.newton.descent import descend
from jaxprox.solvers.newton.kinks import GroupKinks, has_kinks, kinks_of
from jaxprox.solvers.newton.system import System
from jaxprox.solvers.newton.working_set import choose_working_set

CAPACITY = 256  # coordinates, whose Gram matrix and its inverse stay in a CPU's cache
# A working set is solved to this share of the subgradient, in at most so many steps. Then a full
# gradient is worth more than further digits.
_FORCING, _INNER_STEPS = 1e-5, 40


def _takes(loss: Loss) -> bool:
    return has_columns(loss) or isinstance(loss, LinearModel) and isinstance(loss.operator, Dense)


def is_for_newton(loss: Any, penalty: Penalty, x: PyTree) -> bool:
    fits = _takes(loss) and has_kinks(penalty) and not is_complex(x)
    return fits and x.ndim == loss.target.ndim


def _by_columns(loss: Any) -> Any:
    A = loss.operator
    return replace(loss, A=A.by_columns()) if isinstance(A, Matrix) else loss


def of_one_vector(loss: Any) -> Any:
    """The loss as `Submatrix.of` needs it, with `x` flattened."""
    loss = _by_columns(loss)
    return loss if loss.target.ndim == 1 else replace(loss, A=Stacked(loss.A, loss.target.shape[1]))


class ActiveSetNewton(Solver):
    """Newton's method on the coordinates that are off their kinks and bounds.

    It takes a loss on a stored matrix, with `L1`, `ElasticNet`, `GroupL1`, `MCP`,
    `SCAD`, a box or no penalty. Its steps do not depend on the sizes of the columns, so it runs on
    centred and scaled ones, as the default solver does.

    An iteration takes one full gradient, picks a working set of the coordinates in use and those
    nearest to entering, and solves on it. A larger support is solved a working set at a time.

    Args:
        capacity: The size of the working set. The default is 256, or for a large sparse matrix all
            the columns, which are then not copied.
    """

    capacity: int | None = static(default=None)

    is_scale_free: ClassVar[bool] = True
    nests: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.capacity is not None:
            require_count(self.capacity, "ActiveSetNewton: capacity")

    def check(self, loss: Loss, penalty: Penalty) -> None:
        if not _takes(loss):
            raise TypeError(
                "ActiveSetNewton needs a loss on a stored matrix (dense, for several responses)."
            )
        require(self, penalty, has_kinks(penalty), "L1, ElasticNet, GroupL1, MCP, SCAD or a box")

    def adapted_loss(self, loss: Loss) -> Loss:
        return _by_columns(loss)

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = State.start(loss, penalty, x0)
        if is_complex(state.x) or state.x.ndim != cast(LinearModel, loss).target.ndim:
            raise TypeError(
                "ActiveSetNewton needs a real x, shaped as the loss's own. NPG takes any."
            )
        return state.replace(step_size=1.0)

    def step(self, loss: Any, penalty: Penalty, state: State) -> State:
        """Choose a working set, take Newton steps on it, and measure the whole gradient."""
        loss, kinks = of_one_vector(loss), kinks_of(penalty, state.x)
        x, gradient = state.x.ravel(), state.gradient.ravel()
        A, p = loss.operator, len(x)
        capacity = self.capacity or (CAPACITY if is_dense(A) or p <= 4 * CAPACITY else p)
        if isinstance(kinks, GroupKinks):
            capacity = max(capacity, 2 * kinks.flat.groups.largest)
        face = kinks.face(x, gradient, 1.0)
        index = choose_working_set(A, kinks, face, x, gradient, min(capacity, p))
        offset = A(scatter(x, index, 0)) if capacity < p else 0
        system = System.of(Restricted(loss, Submatrix.of(A, index), offset), kinks.on_table(index))
        target = max(_FORCING, half_digits(x)) * max_abs(face.slope)
        found = descend(system, system.blank(), gather(x, index), target, _INNER_STEPS)
        z = scatter(x, index, found.x)
        gradient = A.adjoint(loss.slopes(found.image), x)
        smooth = loss.at_image(found.image)
        return state.replace(
            x=unflatten(z, state.x),
            value=smooth + penalty(unflatten(z, state.x)),
            smooth=smooth,
            gradient=unflatten(gradient, state.x),
            stationarity=max_abs(kinks.face(z, gradient, 1.0).slope),
            stalled=jnp.all(z == x) | (found.steps == found.failures) & found.stuck,
            stats=state.stats.plus(1 + found.products, 1 + found.steps, found.steps),
        )
