"""Starts for a wide least-squares problem, drawn from an approximate Bayesian posterior.

With many small effects and `p > n`, local searches settle on supports that fit the noise. Vector
approximate message passing (Rangan, Schniter and Fletcher 2019) weighs all supports at once. Its
prior is zero, or `±mean` with some spread, and is learned on the way by expectation maximisation.
It only proposes starts, so a wrong prior costs a little time and nothing else.
"""

from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.random import uniform
from jaxprox.core.trees import matmul
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import has_columns
from jaxprox.losses.matrices import Dense
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime import linalg
from jaxprox.subsets.flat_problem import PlainProblem, SubsetProblem

# The passes, which are enough for the prior to settle, and the share of each new message: undamped
# ones oscillate on correlated columns.
_ITERATIONS, _DAMPING = 100, 0.7
_MAX_ROWS = 2048  # it takes the eigenvalues of an `n × n` matrix
_FIRST_GUESSES = ((1.0, 0.5), (1.0, 0.9), (0.7, 0.9))  # density over the pilot's; mean²/power


class _Message(NamedTuple):
    """A noisy view of `x`: its centre, and the variance of each coordinate about it."""

    centre: Array
    variance: Array


class _Prior(NamedTuple):
    density: Array
    mean: Array
    spread: Array


def applies(problem: SubsetProblem) -> TypeGuard[PlainProblem]:
    loss = problem.loss
    if not (
        isinstance(loss, LeastSquares) and has_columns(loss) and isinstance(problem.penalty, L0)
    ):
        return False
    A = loss.operator
    return isinstance(A, Dense) and len(A.matrix) < min(A.matrix.shape[1], _MAX_ROWS)


def _without(seen: _Message, mean: Array, share: Array) -> _Message:
    """What a posterior with this mean, and this share of the variance, adds to what it was told."""
    share = jnp.clip(share, 1e-6, 1 - 1e-4)
    return _Message((mean - share * seen.centre) / (1 - share), seen.variance * share / (1 - share))


def _denoise(seen: _Message, prior: _Prior) -> tuple[_Message, _Prior, Array, Array]:
    """The message back, the updated prior, and each coordinate's inclusion and mean."""
    size, total = jnp.abs(seen.centre), prior.spread + seen.variance
    flipped = jnp.exp(-2 * size * prior.mean / total)  # odds that the sign is the other one
    evidence = size**2 / seen.variance - (size - prior.mean) ** 2 / total
    odds = prior.density / (2 - 2 * prior.density) * jnp.sqrt(seen.variance / total)
    inclusion = jax.nn.sigmoid(0.5 * evidence + jnp.log(odds * (1 + flipped)))
    same, other = inclusion / (1 + flipped), inclusion * flipped / (1 + flipped)
    near, far = ((prior.mean * seen.variance + s * size * prior.spread) / total for s in (1, -1))
    mean = same * near - other * far
    power = jnp.sum(
        same * near**2 + other * far**2 + inclusion * prior.spread * seen.variance / total
    )
    held = jnp.sum(inclusion)
    centre = jnp.sum(same * near + other * far) / held
    learned = _Prior(held / len(size), centre, jnp.maximum(power / held - centre**2, 0))
    share = jnp.minimum((power - jnp.sum(mean**2)) / (len(size) * seen.variance), 0.95)
    mean = jnp.sign(seen.centre) * mean
    return _without(seen, mean, share), learned, inclusion, mean


def posterior_starts(problem: PlainProblem, pilot: Array, seed: Array, count: int) -> Array:
    """`count` starts. `pilot` is a solution that suggests the density, and fits free columns."""
    loss = problem.loss
    counted = problem.penalty.budget.counted(pilot)
    rows, free = jnp.sqrt(loss.row_weights()), jnp.where(counted, 0, pilot)
    A, b = loss.operator.matrix * rows[:, None], rows * (loss.b - loss.operator(free))
    norms, size = jnp.linalg.norm(A, axis=0), jnp.linalg.norm(b)
    unit = jnp.where(counted & (norms > 0), 1 / norms, 0)
    A = A * unit[None]
    squares, U = linalg.eigh(matmul(A, A.T))
    A, b, squares = matmul(U.T, A), matmul(b / size, U), jnp.maximum(squares, 0)
    n, p = jnp.sum(rows > 0).astype(A.dtype), A.shape[1]

    def infer(guess: Array) -> tuple[Array, Array]:
        def iterate(i: Array, carry: tuple) -> tuple:
            told, seen, prior, noise, _ = carry
            gain = told.variance / (squares * told.variance + noise)
            error, explained = b - matmul(A, told.centre), gain * squares
            mean = told.centre + matmul(gain * error, A)
            noise = jnp.sum((error * (1 - explained)) ** 2 + noise * explained) / n
            fresh = _without(told, mean, 1 - jnp.sum(explained) / p)
            weight = jnp.where(i, _DAMPING, 1)
            seen = jax.tree.map(lambda new, old: weight * new + (1 - weight) * old, fresh, seen)
            told, prior, *beliefs = _denoise(seen, prior)
            return told, seen, prior, jnp.maximum(noise, 1e-6 / n), beliefs

        held = guess[0] * jnp.clip(jnp.count_nonzero(pilot).astype(A.dtype), 1, n // 2 + 1)
        prior = _Prior(held / p, jnp.sqrt(guess[1] / held), (1 - guess[1]) / held)
        vague = _Message(jnp.zeros_like(pilot), jnp.full((), 1 / p, pilot.dtype))
        start = (vague, vague, prior, 0.1 / n * jnp.ones((), pilot.dtype), [vague.centre] * 2)
        return jax.lax.fori_loop(0, _ITERATIONS, iterate, start)[-1]

    beliefs = jax.vmap(infer)(jnp.array(_FIRST_GUESSES, pilot.dtype))
    inclusion, mean = (a[jnp.arange(count) % len(_FIRST_GUESSES)] for a in beliefs)
    drawn = uniform(seed, mean.shape) < inclusion
    starts = jnp.where(drawn, mean / inclusion, 0).at[: len(_FIRST_GUESSES)].set(beliefs[1])
    return jnp.nan_to_num(starts * (size * unit)[None]) + free[None]
