"""What the splitting methods share: multipliers, and the test on both residuals."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import epsilon, is_real_vector, ratio
from jaxprox.penalties.combining.sums import is_constraining, row_sizes, rows_of
from jaxprox.runtime.reductions import OUTLYING, largest_in_scale, max_abs
from jaxprox.solvers.base import Solver, State
from jaxprox.solvers.splitting.terms import Terms

_GAP_SHARE = 0.01  # the gap may be 100 times `tol`
_ROW_SHARE = 0.03  # and a row may be broken by 30 times `tol` of its own size


class Splitting(Solver):
    """A solver that takes a penalty term by term. Its `memory` has the multipliers, as `duals`."""

    own_tolerances: ClassVar[dict[int, float]] = {32: 1e-5, 64: 1e-9}
    splits: ClassVar[bool] = True
    is_scale_free: ClassVar[bool] = True

    def multipliers(self, state: State) -> list[Array]:
        return state.memory.duals


def value_and_infeasibility(
    terms: Terms,
    v: Array,
    smooth: Array,
    nearest: list[Array],
    duals: list[Array],
    norms: list[Array],
    reach: Array,
    steps: list[Array],
) -> tuple[Array, Array]:
    """`F`, and how far each `Kv` is from `nearest`, where its multiplier is a subgradient.

    That distance is measured against `‖K‖·reach`, and by what it costs against `F`. Each row of
    a constraint is also measured in its own units, which are the sizes of its terms and its bound,
    and how far its multiplier holds it back in one of the `steps` of the multipliers' prox.
    """
    value, worst = smooth + terms.direct.value(v), jnp.zeros_like(smooth)
    usual = jnp.minimum(reach, OUTLYING * largest_in_scale(jnp.abs(v)))
    gap, size = worst, jnp.abs(smooth) + jnp.abs(value - smooth)
    for term, u, y, norm, step in zip(terms.links, nearest, duals, norms, steps, strict=True):
        image, there = term.forward(v), term.value(u)
        here = there if is_constraining(term.penalty) else term.value(image)
        value, size = value + here, size + jnp.abs(here)
        worst = jnp.maximum(worst, ratio(max_abs(image - u), norm * reach))
        if is_constraining(term.penalty) and term.penalty.separable:
            bound = jnp.abs(u - term.forward(jnp.zeros_like(v)))
            own = row_sizes(term.times, v, 1) + step * jnp.abs(y)
            own += jnp.where(bound > 0, bound, half_digits(v) * norm * usual)
            worst = jnp.maximum(worst, _ROW_SHARE * max_abs(ratio(image - u, own)))
        elif term.penalty.is_set and term.penalty.is_polyhedral and is_real_vector(term.like):
            for rows in (rows for some in rows_of(term.penalty, image) for rows in some):
                if rows.matrix is not None:
                    worst = jnp.maximum(worst, _ROW_SHARE * rows.broken(image))
        swing = len(y) * max_abs(y) * max_abs(image) + jnp.sum(jnp.abs(y)) * norm * reach
        noise = 4 * epsilon(v) * swing
        gap += jnp.maximum(jnp.abs(here - there - jnp.sum(y * (image - u))) - noise, 0)
    # A problem whose objective is zero has only its residuals to go by.
    return value, jnp.maximum(worst, jnp.where(size > 0, _GAP_SHARE * gap / size, 0))
