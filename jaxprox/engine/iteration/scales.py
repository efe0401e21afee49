"""The sizes against which the Newton check measures a gain and a gradient.

None of them changes if a constant is added to `f`, or a huge cost is put on a held coordinate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.tolerances import GAIN
from jaxprox.core.trees import arbitrary, epsilon, from_reals, ratio, to_reals
from jaxprox.engine.iteration.curvature import Derivatives
from jaxprox.engine.iteration.stopping import Stationarity
from jaxprox.engine.problem import Problem
from jaxprox.engine.variables.frame import Frame
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearModel
from jaxprox.runtime.reductions import maxima_and_sums, sums

_PULL_SHARE = 1 / 30  # the subgradient may be 30 times `tol` of the penalty's pull
_UNEVEN = 30  # by chance, one direction may feel this many times less of the loss than there is


def column_norms(problem: Problem) -> Array | None:
    """Those of the loss's matrix in the working variables, if it has a stored one."""
    return None if problem.frame is None else problem.frame.norms


class Probed(NamedTuple):
    """What a few products with the Hessian `H` tell of the loss near a point."""

    curvature: Array  # the largest entry of `Hd`, for a random `d` with entries near ±1
    bent: Array  # `0.01·dᵀHd` for a `d` as large as `x`: a size for `F` where that vanishes
    extent: Array  # the largest entries of `x`
    steepest: Array  # and of the gradient


def probe_loss(problem: Problem, at: Derivatives, point: Array) -> Probed:
    """A function with no columns to go by also adds `10·dᵀHd` to `bent`, for a `d` of at most 1."""
    signs = np.random.default_rng(0).choice(np.array([-1, 1], point.dtype), len(point))
    uneven = 1 + arbitrary(point) / 2  # equal sizes could lie along a softmax's flat direction
    probes = [uneven, point] + [jnp.clip(point, -1, 1)] * (column_norms(problem) is None)
    signed = jnp.stack(probes) * signs[None]
    images = jax.vmap(at.H)(signed)
    (curvature, extent, steepest), energies = maxima_and_sums(
        [images[0], point, at.gradient], [signed[i] * images[i] for i in range(1, len(probes))]
    )
    shares = (share * jnp.abs(energy) for share, energy in zip((0.01, 10), energies, strict=False))
    bent = sum((jnp.where(one < jnp.inf, one, 0) for one in shares), jnp.zeros_like(extent))
    return Probed(curvature, bent, extent, steepest)


class Slopes(NamedTuple):
    """The sizes of a subgradient of `F`, from one pass over it."""

    worst: Array  # its largest entry
    by_column: Array  # the same, with each entry over the norm of its column
    pull: Array  # the largest entry of the penalty's part, off the zeros of `x`
    work: Array  # `Σ|xⱼ·∂f/∂xⱼ|` over the coordinates that can move


def measure_slopes(
    problem: Problem, x: PyTree, gradient: Array, subgradient: Array, move: Array
) -> Slopes:
    """`move` is some direction in the face of `x`."""
    point, norms, own = to_reals(x), column_norms(problem), subgradient
    if norms is not None:
        per_column = Frame(unit=jnp.where(norms > 0, 1 / norms, 0)).units(x)
        own = to_reals(otu.tree_mul(from_reals(subgradient, x), per_column))
    tops, totals = maxima_and_sums(
        [subgradient, own, jnp.where(point != 0, subgradient - gradient, 0)],
        [jnp.where(move != 0, jnp.abs(gradient * point), 0)],
    )
    return Slopes(*tops, *totals)


def _felt_slopes(loss: LinearModel, images: list[Array], move: Array) -> list[Array]:
    """`Σ wᵢℓ′²` at each image, unless most of it is in rows that a `move` of `Ax` does not change.

    Those are masked rows, which only held coordinates touch. Then each row counts by its move.
    """
    weights, shares = loss.by_rows(jnp.ones_like(move.real)), jnp.abs(move) ** 2
    squares = [jnp.where(weights > 0, jnp.abs(loss.slopes(at)) ** 2 / weights, 0) for at in images]
    moved = [jnp.where(shares > 0, one * shares, 0) for one in squares]
    mass, total, *both = sums(weights, weights * shares, *squares, *moved)
    pairs = zip(both, (ratio(one, total / mass) for one in both[len(images) :]), strict=False)
    return [jnp.where(plain > _UNEVEN * felt, felt, plain) for plain, felt in pairs]


def objective_scales(
    loss: Loss, x: PyTree, parts: tuple[Array, Array], bent: Array, work: Array, move: Array
) -> tuple[Array, Array]:
    """The size of `F` on its face, and the *energy* against which a gain is measured.

    `parts` are `f` and `h` at `x`, and `move` is some direction in the face. The size vanishes at
    an exact fit, so the energy also has `bent`, and for separable classes a share of the loss at
    zero.
    """
    own, floor = 0.01 * bent + work, jnp.zeros_like(bent)
    if isinstance(loss, LinearModel):
        image = loss.operator(x)
        zero = jnp.zeros_like(image)
        here, at_zero = _felt_slopes(loss, [image, zero], loss.operator(from_reals(move, x)))
        own = here / loss.pearson(image)[1]
        floor = 0.01 * jnp.fmin(jnp.abs(loss.at_image(zero)), at_zero)
    size = jnp.fmin(jnp.abs(parts[0] + parts[1]), own + jnp.abs(parts[1])).astype(bent.dtype)
    return size, (GAIN * size + bent + floor).astype(bent.dtype)


def gradient_errors(
    problem: Problem, x: PyTree, slopes: Slopes, local: Array, energy: Array
) -> tuple[Array, Array, Array]:
    """The subgradient, by three measures. `local` is a size for gradients, if the loss has none.

    - Entry by entry, each in its own column's units, even if the penalty allowed no rescaling.
    - Over the pull of the penalty, however large the gradient was at zero. Until that is small the
      support, on which the derivatives rest, need not have settled.
    - As the residual of the stationarity test.
    """
    worst, test = slopes.worst, problem.options.test
    entrywise, by_pull, residual = 0 * local, 0 * local, jnp.full_like(local, jnp.inf)
    if isinstance(test, Stationarity):
        known = test.size_for_data(problem.loss, x)
        residual = ratio(worst, local if known is None else jnp.where(known > 0, known, local))
        can_fall = (slopes.pull > worst) & (residual > 2 * epsilon(x))
        by_pull = jnp.where(can_fall, _PULL_SHARE * worst / slopes.pull, 0)
    if column_norms(problem) is not None:
        entrywise = ratio(slopes.by_column, jnp.sqrt(2 * energy))
    return entrywise.astype(worst.dtype), by_pull, residual.astype(worst.dtype)
