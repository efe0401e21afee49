"""Solves a QP: ADMM guesses the active set, and Newton's method makes the answer exact.

ADMM's matrix depends only on `Q` and `C`. Under `vmap` the lanes that share those factor it once,
and a pass is two matrix products. Each Newton step factors the system of a lane's own active set,
and is made only for the lanes that are not yet solved. It is a step on the augmented Lagrangian,
with an exact line search, as in QPALM (Hermans, Themelis and Patrinos 2022), so it cannot cycle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.roots import increasing_root
from jaxprox.core.status import RUNNING, Status, first_status
from jaxprox.core.trees import epsilon, matmul, reduced, select, sums
from jaxprox.qp.active_set import ActiveSet, corrected, inverse_factor, multipliers
from jaxprox.qp.form import QP, Scaling, typical
from jaxprox.qp.verdict import judged
from jaxprox.runtime.profile import profile
from jaxprox.runtime.rare import while_wanted

_PASSES = 45  # of ADMM
_RELAXATION, _CORRECTIONS = 1.7, 12
_PATIENCE = 12  # moves of the multipliers in a row that bring no better point
_CACHED = 2**17  # the numbers in the factors of the lanes that a CPU steps together


class Answer(NamedTuple):
    """What `solve` finds. The derivatives reuse the last four."""

    x: Array
    y: Array
    status: Array
    residual: Array
    steps: Array
    active: ActiveSet
    scaling: Any
    rho: Array
    inverse: Array


def _guess(qp: QP, x: Array, y: Array, is_warm: bool) -> tuple[Array, ...]:
    """Relaxed ADMM: a point, its multipliers and rows, and a scale for `ρ`.

    If `Q` is not semidefinite the start is kept, since it chooses among the local minima.
    """
    floor = epsilon(x) ** 0.6
    prices = jnp.concatenate([qp.q, qp.below, qp.above])
    force = reduced([jnp.where(prices < jnp.inf, prices, 0)], [])[0][0]
    reach = typical(jnp.abs(jnp.where(qp.upper < jnp.inf, qp.upper, qp.lower)))
    scale = jnp.where((jnp.trace(qp.Q) != 0) | (force == 0), 1, force / reach / 16)
    crowding = min(max(len(y) / len(x), 1), 2.5)  # with more rows, more of them are active
    firmness, passes = (
        1.3 * crowding**1.5 * qp.firmness,
        int(_PASSES * crowding / (1 + 3 * is_warm)),
    )
    both = jnp.stack([firmness, 0 * firmness][: 2 if qp.root is None else 1])
    factors = jax.vmap(lambda weights: inverse_factor(qp, weights, floor))(both)
    inverse = matmul(factors[0], factors[0].T)
    rho, free = scale * firmness, -matmul(qp.cost, inverse) / scale
    gains = jax.vmap(qp.times)(inverse).T * firmness[:, None]
    below, above = qp.below / rho, qp.above / rho

    def pulled(w: Array) -> Array:
        return jnp.clip(w - jnp.clip(w, qp.lower, qp.upper), -below, above)

    def one_pass(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w = carry[1]
        x = free + matmul(w - 2 * pulled(w), gains)
        return x, w + _RELAXATION * (qp.times(x) - (w - pulled(w)))

    z = qp.times(x)
    found, w = jax.lax.fori_loop(0, passes, one_pass, (x, z + y / rho))
    sound = jnp.isfinite(factors[-1, -1, -1] + found[0])
    return *select(sound, (found, rho * pulled(w), w - pulled(w)), (x, y, z)), scale


class _Walk(NamedTuple):
    x: Array
    y: Array
    z: Array  # the rows that the next active set is read from: `Cx`, but at first ADMM's own
    rho: Array
    shift: Array  # what makes a nonconvex `Q` definite
    inner: Array  # steps since the multipliers moved
    idle: Array
    answer: Answer


def _line_search(qp: QP, now: _Walk, d: Array, wanted: Array) -> tuple[Array, Array]:
    """The minimiser of the augmented Lagrangian along `d`, and its rows."""
    z, dz = qp.times(now.x), qp.times(d)
    y = multipliers(qp, z, now.y, now.rho)
    first, bent = sums((qp.gradient(now.x) + qp.adjoint(y)) * d, d * qp.curve(d))

    def slope(t: Array) -> tuple[Array, Array, Array]:
        there = z, now.y + now.rho * t * dz, now.rho
        stiff, pull = sums(
            jnp.where(ActiveSet.at(qp, *there).held, dz * dz, 0), (multipliers(qp, *there) - y) * dz
        )
        return first + t * bent + pull, bent + now.rho * stiff, -1e-3 * first

    moves, one = wanted & (first < 0), jnp.ones_like(first)
    t = increasing_root(slope, one, one, 0, moves, 24)
    # Far out on a ray, rounding would hide that it is one.
    reach, stride = reduced([now.x, d], [])[0]
    t = jnp.minimum(t, jnp.maximum(4, 0.25 * reach / stride))
    return select(moves, (now.x + t * d, z + t * dz), (now.x, z))


def _newton_step(qp: QP, now: _Walk, tol: Array, max_steps: Any) -> _Walk:
    eps, old, (m, n) = epsilon(now.x), now.answer, (len(now.y), len(now.x))
    active, running = ActiveSet.at(qp, now.z, now.y, now.rho), old.status == RUNNING
    weights, bounds = jnp.where(active.held, now.rho, 0), active.bounds(qp)
    inverse = inverse_factor(qp, weights, now.shift, running)
    found = corrected(
        qp,
        weights,
        inverse,
        lambda x: (qp.gradient(x), qp.times(x) - bounds),
        now.x,
        jnp.where(active.held, now.y, active.prices(qp)),
        jnp.where(running, jnp.minimum(10 * tol, 0.3 * eps**0.5), jnp.inf),
        _CORRECTIONS,
    )
    seen = judged(qp, active, now.rho, found)
    residual = jnp.maximum(seen.rows, seen.gradient)

    # If the corrections stayed on the active set, they were steps of the method of multipliers.
    by_rows = seen.stays & (seen.rows > seen.gradient)
    x, z = _line_search(qp, now, found.first, running & ~by_rows & (residual > tol))
    changes = ActiveSet.at(qp, z, now.y, now.rho).differs(qp, active)
    (move, reach), (changed,) = reduced([z - now.z, z], [changes])
    solved = (changed == 0) | (move <= 4 * eps * reach)
    outer = seen.factored & (by_rows | solved | (now.inner >= 20 + n))
    y = jnp.where(outer, multipliers(qp, z, now.y, now.rho), now.y)
    x, y, z = select(by_rows, (found.x, seen.y, qp.times(found.x)), (x, y, z))

    # A large `ρ` meets the rows sooner, and a small one leaves more digits for the rest.
    rho = now.rho * jnp.where(outer, jnp.where(seen.stays & ~by_rows, 0.2, 5), 1)
    stiffness = jnp.where(seen.stiffness < jnp.inf, seen.stiffness, 1)
    rho = jnp.minimum(rho, jnp.maximum(now.rho, eps**-0.6 * jnp.maximum(stiffness, 1)))
    rho = jnp.maximum(rho, jnp.minimum(now.rho, stiffness))
    shift = jnp.where(seen.factored, now.shift / 4, jnp.maximum(16 * now.shift, eps**0.5))

    steps, better = old.steps + 1, residual < old.residual
    idle = jnp.where(residual < 0.9 * old.residual, 0, now.idle + outer)
    status = first_status(
        (residual <= tol, Status.converged),
        (seen.infeasible, Status.infeasible),
        (seen.unbounded, Status.unbounded),
        (steps >= max_steps, Status.step_limit),
        ((idle > _PATIENCE + n // 4) | (steps > 100 + 10 * n + m), Status.stalled),
    )
    best = old._replace(x=found.x, y=seen.y, residual=residual, active=active)
    answer = select(better, best, old)._replace(
        status=status, steps=steps, rho=now.rho, inverse=inverse
    )
    return _Walk(x, y, z, rho, shift, jnp.where(outer, 0, now.inner + 1), idle, answer)


def _snapped(qp: QP, active: ActiveSet, x: Array) -> Array:
    """`x` with each held row that has one coordinate, such as a bound, met to the last digit."""
    count, bounds = len(qp.matrix), active.bounds(qp)
    entries = qp.matrix != 0
    entries, ones = entries.astype(x.dtype), jnp.ones_like(x)
    held = active.held[:count] & (matmul(entries, ones) == 1)
    values = jnp.where(held, bounds[:count] / matmul(qp.matrix, ones), 0)
    hits, values = matmul(jnp.stack([held.astype(x.dtype), values]), entries)
    x = jnp.where(hits > 0, values / hits, x)
    for held, bound in zip(*map(qp.by_coordinate, (active.held, bounds)), strict=True):
        x = jnp.where(held, bound, x)
    lower = jnp.where(qp.below == jnp.inf, qp.lower, -jnp.inf)
    upper = jnp.where(qp.above == jnp.inf, qp.upper, jnp.inf)
    for low, high in zip(*map(qp.by_coordinate, (lower, upper)), strict=True):
        x = jnp.clip(x, low, high)
    return x


def solve(given: QP, x0: Array, y0: Any, tol: Any, max_steps: Any) -> Answer:
    """The solution, with no derivatives. `y0` is `None`, or the multipliers of a warm start."""
    scaling, tol = Scaling.of(given), jnp.asarray(tol, x0.dtype)
    qp, n, per_row = scaling.applied(given), len(x0), scaling.rows * scaling.cost
    x, y = x0 / scaling.columns, jnp.zeros_like(qp.lower) if y0 is None else y0 / per_row
    numbers = jnp.concatenate([given.gradient(x0), y])
    faults = jnp.where(
        jnp.isfinite(given.times(jnp.ones_like(x0))) & given.is_sound, 0, jnp.inf
    ).astype(x.dtype)
    (invalid, largest), _ = reduced([jnp.pad(faults, (0, n)), numbers], [])
    status = first_status(
        (invalid > 0, Status.invalid_input),
        (~(largest < jnp.inf), Status.non_finite),
        (max_steps <= 0, Status.step_limit),
    )
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    none = ActiveSet(jnp.zeros(y.shape, bool), jnp.zeros(y.shape, jnp.int8))
    blank = Answer(x, y, status, zero + jnp.inf, count, none, None, zero, jnp.zeros_like(qp.Q))
    x, y, z, scale = _guess(qp, x, y, y0 is not None)

    def step(now: _Walk) -> tuple[Array, _Walk]:
        new = _newton_step(qp, now, tol, max_steps)
        return new.answer.status == RUNNING, new

    start = _Walk(x, y, z, scale * epsilon(x) ** -0.4, zero, count, count, blank)
    layout = profile()
    width = min(layout.tile // 2, _CACHED // n**2) if layout.cheap_loops else layout.tile
    found = while_wanted(step, status == RUNNING, start, max(width, 1)).answer
    x = jnp.where(found.steps > 0, _snapped(given, found.active, found.x * scaling.columns), x0)
    return found._replace(x=x, y=found.y * per_row, scaling=scaling)
