"""Why a solve ended."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

RUNNING = -1  # the status of a solve that has not


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.status` holds these as integers, so that it can be batched."""

    converged = 0
    step_limit = 1
    stalled = 2
    capacity_full = 3
    non_finite = 4
    invalid_input = 5
    infeasible = 6
    unbounded = 7
    not_run = 8

    @property
    def message(self) -> str:
        """The status as a sentence, with what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.converged: "The stopping test holds.",
    Status.step_limit: ("The step limit was reached. Try a larger max_steps or a looser tol."),
    Status.stalled: (
        "The line search stalled. Try a looser tol or 64-bit floats, and check that the loss is "
        "smooth and its gradient right."
    ),
    Status.capacity_full: (
        "The support filled the capacity of the search, so a larger one may be better. Try a "
        "larger capacity."
    ),
    Status.non_finite: (
        "The objective or its gradient is not finite. Check the data for NaN and infinity, and "
        "try a start inside the domain of the loss."
    ),
    Status.invalid_input: (
        "A parameter is out of its range. Try the same values outside jit and vmap, one problem "
        "at a time, for an error that names it."
    ),
    Status.infeasible: (
        "The problem is infeasible: no point meets all the constraints. Check their signs and "
        "bounds, or turn one into a penalty."
    ),
    Status.unbounded: (
        "The problem is unbounded: the objective falls without limit. Add a bound, or a term that "
        "grows faster."
    ),
    Status.not_run: "This start never ran, as the search ended early.",
}


def first_status(*cases: tuple[ArrayLike, Status]) -> Array:
    """The status of the first case that holds, or `RUNNING`."""
    status = jnp.full((), RUNNING, jnp.int32)
    for holds, code in reversed(cases):
        status = jnp.where(holds, code.value, status)
    return status
