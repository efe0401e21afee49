"""The standard errors of a least-squares fit."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.inputs import canonical
from jaxprox.core.tolerances import ROUNDINGS, half_digits, third_of_digits, vanishing
from jaxprox.core.trees import epsilon, flatten, is_complex, real_dtype, unflatten
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.losses.residuals import Residuals
from jaxprox.losses.with_args import with_args
from jaxprox.runtime import linalg
from jaxprox.runtime.programs import program
from jaxprox.solvers.second_order.gauss_newton import column_norms


def held_parameters(problem: Problem, x: PyTree) -> Array:
    """Those that the prox puts back after a nudge up or down: on a bound, or at a sparse zero."""
    v, penalty = flatten(x), problem.penalty.split().direct
    if penalty is None:
        return jnp.zeros(v.shape, bool)
    step = real_dtype(x).type(vanishing(x))
    nudge = third_of_digits(x) * jnp.abs(v) + jnp.finfo(step.dtype).tiny / vanishing(x)
    up, down = (penalty.local_prox(unflatten(v + d, x), step, x) for d in (nudge, -nudge))
    return (flatten(up) == v) | (flatten(down) == v)


@program
def _standard_errors(loss: Residuals, x: PyTree, held: Any, absolute: bool) -> PyTree:
    both = loss.linearised(x)
    free = jnp.ones(both.shape[1] - 1, bool) if held is None else ~held
    factor = linalg.triangular_factor(jnp.where(jnp.append(free, True)[None], both, 0))
    lengths = column_norms(factor)
    norms = jnp.where(lengths[:-1] > 0, lengths[:-1], 1)
    _, values, Vt = linalg.svd(factor[:-1, :-1] / norms[None])
    is_seen = values > ROUNDINGS * epsilon(x) * values[0]
    errors = column_norms(Vt / jnp.where(is_seen, values, jnp.inf)[:, None]) / norms
    is_unknown = column_norms(jnp.where(is_seen[:, None], 0, Vt)) > half_digits(x)
    if not absolute:
        spare = loss.count(x) - jnp.sum(is_seen)
        errors *= lengths[-1] / jnp.sqrt(spare.astype(errors.dtype))
        is_unknown |= spare <= 0
    errors = jnp.where(is_unknown, jnp.inf, errors)
    return unflatten(jnp.where(free & jnp.isfinite(lengths).all(), errors, jnp.nan), x)


def standard_errors(
    loss: Residuals, solution: Solution, *, args: tuple[Any, ...] = (), absolute: bool = False
) -> PyTree:
    """The standard error of each parameter of a fit, shaped like its `x`.

    They are the roots of the diagonal of `s²(JᵀJ)⁻¹`, where `J` is the Jacobian of the weighted
    residuals `r` in the free parameters, and `s² = ‖r‖²/(m − rank J)`. That is the linear
    approximation, which SciPy's `curve_fit` and lmfit report too. Two results are not numbers:

    - NaN for a parameter on a bound, or at a zero of a sparse penalty. The others' errors are those
      with it fixed. No other effect of a penalty or a constraint is counted.
    - Infinity for one that the data cannot identify, as `a` and `b` in `a·b`. All are infinite if
      there are no more residuals than parameters, since `s` is then unknown.

    Args:
        loss: The `Residuals` that was fitted.
        solution: The fit, or a batch of fits of this one loss.
        args: Those that the solve was given.
        absolute: Whether the weights are `1/σ²` exactly, and not only in proportion. Then `s` is 1.
    """
    if not isinstance(loss, Residuals):
        raise TypeError(f"standard_errors needs Residuals, but loss is a {type(loss).__name__}.")
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, but is a {type(solution).__name__}.")
    if solution.value.ndim:
        return jax.vmap(lambda one: standard_errors(loss, one, args=args, absolute=absolute))(
            solution
        )
    if is_complex(solution.x):
        raise TypeError(
            "standard_errors needs real parameters. Fit the two parts of a complex one."
        )
    loss = with_args(loss, args, solution.aux is not None).hoisted(solution.x)
    return _standard_errors(canonical(loss), solution.x, solution._held, bool(absolute))
