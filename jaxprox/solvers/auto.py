"""The default solver."""

from jaxtyping import PyTree

from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import Solver, State
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.splitting.augmented_lagrangian import AugmentedLagrangian
from jaxprox.solvers.splitting.primal_dual import PrimalDual, ThreeOperator, takes_three_operators

_NPG = NPG()  # building a solver checks it, which takes a millisecond


class Auto(Solver):
    """The method that suits the problem, with the engine's help. `Solution.method` names it.

    A solver that you name runs as published. Under `Auto` it gets centred and scaled columns,
    Newton steps when it is slow, padded rows that spare compilation, and a shortened tall table in
    a batch. With no solver named, `multistart` has methods of its own for ℓ0 and for functions.

    Args:
        solver: The one to help, as in `Auto(NPG(shrink=0.5))`. By default the problem chooses.
    """

    solver: Solver | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.solver, Solver | None) or isinstance(self.solver, Auto):
            raise TypeError(f"Auto wraps another Solver, such as NPG(), but got {self.solver!r}.")

    def iterative(self, penalty: Penalty) -> Solver:
        """The solver whose trials it makes."""
        if self.solver is not None or penalty.has_prox:
            return self.solver or _NPG
        if not penalty.convex:
            return AugmentedLagrangian()
        return ThreeOperator() if takes_three_operators(penalty) else PrimalDual()

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        return self.iterative(penalty).init(loss, penalty, x0)

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        return self.iterative(penalty).step(loss, penalty, state)

    def renewed(self, loss: Loss, penalty: Penalty, state: State) -> State:
        return self.iterative(penalty).renewed(loss, penalty, state)
