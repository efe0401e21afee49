"""Solves a QP: ADMM guesses the active set, and Newton's method makes the answer exact.

Each Newton step factors the system of a lane's own active set, and is made only for the lanes that
are not yet solved. It is a step on the augmented Lagrangian, with an exact line search, as in QPALM
(Hermans, Themelis and Patrinos 2022), so it cannot cycle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.roots import increasing_root
from jaxprox.core.status import RUNNING, Status, first_status
from jaxprox.core.tolerances import half_digits, rounding, third_of_digits
from jaxprox.core.trees import arbitrary, select
from jaxprox.qp.active_set import (
    ActiveSet,
    Corrected,
    correct_to_bounds,
    inverse_factor,
    multipliers,
)
from jaxprox.qp.form import QP, Scaling
from jaxprox.qp.guess import guess, penalty_scale, usual_sizes
from jaxprox.qp.pins import HEADROOM, Pins, Walls, snap_to_bounds
from jaxprox.qp.verdict import Errors, is_ray, measure_errors, proves_infeasible
from jaxprox.runtime.profile import profile
from jaxprox.runtime.reductions import max_abs, maxima_and_sums, sums
from jaxprox.runtime.tiles import while_wanted

T = TypeVar("T")

CORRECTIONS = 12  # the most in one Newton step; the next goes on from there
PATIENCE = 12  # moves of the multipliers in a row that bring no better point
_CACHED = 2**17  # the numbers in the factors of the lanes that a CPU steps together


class Answer(NamedTuple):
    """What `solve` finds. The derivatives reuse the last four."""

    x: Array
    y: Array
    status: Any
    residual: Any
    steps: Any
    cap: Any  # on the costs, when it was found
    active: ActiveSet
    scaling: Any
    rho: Array
    inverse: Array


class _Walk(NamedTuple):
    x: Array
    y: Array
    z: Array  # the rows that the next active set is read from: `Cx`, but at first ADMM's own
    rho: Array
    shift: Array  # what makes a nonconvex `Q` definite
    cap: Array  # on the costs that press on a bound; 0 once there is a ray, for every cost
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
    reach, stride = maxima_and_sums([now.x, d], [])[0]
    t = jnp.minimum(t, jnp.maximum(4, 4 * reach / stride))
    return select(moves, (now.x + t * d, z + t * dz), (now.x, z))


def _move_walk(
    qp: QP, now: _Walk, active: ActiveSet, found: Corrected, seen: Errors, wanted: Array
) -> _Walk:
    """The next point, multipliers and `ρ`, once the system of `active` has given `found`."""
    there, factored = qp.times(found.x), jnp.isfinite(found.first[0])
    stays = ~jnp.any(ActiveSet.at(qp, there, found.y, now.rho).differs(qp, active))

    # If the corrections stayed on the active set, they were steps of the method of multipliers.
    by_rows = stays & (seen.rows > seen.gradient)
    x, z = _line_search(qp, now, found.first, wanted & ~by_rows)
    changes = ActiveSet.at(qp, z, now.y, now.rho).differs(qp, active)
    (move, reach), (changed,) = maxima_and_sums([z - now.z, z], [changes])
    solved = (changed == 0) | (move <= rounding(reach) / 2)
    outer = factored & (by_rows | solved | (now.inner >= 20 + len(x)))
    y = jnp.where(outer, multipliers(qp, z, now.y, now.rho), now.y)
    x, y, z = select(by_rows, (found.x, seen.y, there), (x, y, z))

    # A large `ρ` meets the rows sooner, and a small one leaves more digits for the rest.
    rho = now.rho * jnp.where(outer, jnp.where(stays & ~by_rows, 0.2, 5), 1)
    most = 4 / half_digits(x) * jnp.maximum(seen.stiffness, max_abs(jnp.diagonal(qp.Q)).clip(max=1))
    rho = jnp.clip(rho, jnp.minimum(now.rho, seen.stiffness), jnp.maximum(now.rho / 5, most))
    shift = jnp.where(factored, now.shift / 4, jnp.maximum(16 * now.shift, half_digits(x)))
    counts = jnp.where(outer, 0, now.inner + 1), now.idle + outer
    return _Walk(x, y, z, rho, shift, now.cap, *counts, now.answer)


def _newton_step(
    given: QP, walls: Walls, reach: Array, now: _Walk, tol: Array, max_steps: Any
) -> _Walk:
    """Solve the system of the present active set, measure that point, and move toward it.

    A point that is stationary, or a ray, ends the solve, except in these cases:

    | Found | But | So |
    |---|---|---|
    | Stationary | The system needed a shift, so it may be no minimum | Nudge it, with no shift |
    | Either | A cost was cut, and its coordinate has left its bound | Raise the cap |
    | A ray | No feasible point is in hand | Start again from zero, with no costs |
    """
    old, (m, n) = now.answer, (len(now.y), len(now.x))
    qp, has_ray, running = walls.capped(given, now.cap), now.cap == 0, old.status == RUNNING
    active = ActiveSet.at(qp, now.z, now.y, now.rho)
    weights, least = jnp.where(active.held, now.rho, 0), now.rho * third_of_digits(now.x)
    inverse = inverse_factor(qp, weights, now.shift, least, running)
    start = now.x, jnp.where(active.held, now.y, active.prices(qp))
    goal = jnp.where(running, jnp.minimum(10 * tol, 0.3 * half_digits(now.x)), jnp.inf)
    bounds = jnp.where(active.held, active.bounds(qp), 0)
    found = correct_to_bounds(
        qp, active.on_held, now.rho, inverse, bounds, start, goal, CORRECTIONS
    )
    seen = measure_errors(qp, walls.pins, active, now.rho, found, reach)
    residual = jnp.maximum(seen.rows, seen.gradient)
    stationary = residual <= tol
    new = _move_walk(qp, now, active, found, seen, running & ~stationary)

    ray, is_shifted = is_ray(qp, found.dx, seen.x) & ~has_ray, now.shift > half_digits(now.x)
    strays = walls.strays(given, qp, active) & ~has_ray
    nudge = third_of_digits(now.x) * jnp.maximum(max_abs(seen.x), 1) * arbitrary(now.x)
    x = jnp.where(stationary & is_shifted, seen.x + nudge, new.x)
    cap = now.cap * jnp.where(strays, jnp.where(stationary | ray, HEADROOM, 1), ~ray)
    x, y, z = (jnp.where(ray & ~strays, 0, v) for v in (x, new.y, new.z))
    residual = jnp.where(strays | is_shifted | has_ray | ray, jnp.maximum(residual, 1), residual)

    steps, better = old.steps + 1, residual < old.residual
    idle = jnp.where((residual < 0.9 * old.residual) | (cap != now.cap), 0, new.idle)
    status = first_status(
        (proves_infeasible(qp, found.dy, found.x), Status.infeasible),
        (residual <= tol, Status.stalled),  # there is no more to do, and the engine confirms it
        (has_ray & (seen.rows <= tol), Status.unbounded),
        (steps >= max_steps, Status.step_limit),
        ((idle > PATIENCE + n // 4) | (steps > 100 + 10 * n + m), Status.stalled),
    )
    best = old._replace(x=seen.x, y=seen.y, residual=residual, active=active, cap=now.cap)
    answer = select(better, best, old)._replace(
        status=status, steps=steps, rho=now.rho, inverse=inverse
    )
    shift = jnp.where(stationary, 0, new.shift)
    return _Walk(x, y, z, new.rho, shift, cap, new.inner, idle, answer)


def step_bytes(qp: QP) -> int:
    """The workspace of a Newton step: the weighted rows, their system, its factor and inverse."""
    return (qp.matrix.size + 3 * qp.Q.size) * qp.q.dtype.itemsize


def tile_width(qp: QP, parts: int = 2) -> int:
    """How many lanes take a Newton step together. A CPU cuts its usual tile into `parts`."""
    layout, n = profile(), len(qp.q)
    width = min(layout.tile // parts, _CACHED // n**2) if layout.cheap_loops else layout.tile
    return layout.lanes_within_memory(width, step_bytes(qp))


def status_at_start(qp: QP, x: Array, y: Array, max_steps: Any) -> Array:
    """`RUNNING`, unless a row is unsound, a number is not finite, or no step is allowed."""
    numbers = jnp.concatenate([qp.gradient(x), y])
    is_sound = jnp.isfinite(qp.times(jnp.ones_like(x))) & qp.is_sound
    faults = jnp.pad(jnp.where(is_sound, 0, jnp.inf).astype(x.dtype), (0, len(x)))
    (invalid, largest), _ = maxima_and_sums([faults, numbers], [])
    return first_status(
        (invalid > 0, Status.invalid_input),
        (~(largest < jnp.inf), Status.non_finite),
        (max_steps <= 0, Status.step_limit),
    )


def unless_idle(max_steps: Any, walk: Callable[[], T], blank: T) -> T:
    """`walk()`. If `max_steps` is the Python number 0, that is not even compiled."""
    return blank if isinstance(max_steps, int) and not max_steps else walk()


def solve(given: QP, x0: Array, y0: Any, tol: Any, max_steps: Any) -> Answer:
    """The solution, with no derivatives. `y0` is `None`, or the multipliers of a warm start."""
    scaling, tol = Scaling.of(given), jnp.asarray(tol, x0.dtype)
    qp, per_row = scaling.applied(given.without_token_bounds()), scaling.rows * scaling.cost
    x, y = x0 / scaling.columns, jnp.zeros_like(qp.lower) if y0 is None else y0 / per_row
    status = status_at_start(given, x0, y, max_steps)
    force, reach = usual_sizes(qp)
    qp, cap = qp.without_idle_rows(reach), HEADROOM * force
    walls = Walls.of(qp, Pins.of(qp))
    scale, cut = penalty_scale(qp, force, reach), walls.capped(qp, cap)
    if y0 is not None:
        y -= walls.pins.balancing(walls.sides * y > 0, qp.q - cut.q)
    zero, count, rho = jnp.zeros_like(cap), jnp.int32(0), jnp.minimum(scale, force / reach)
    none = ActiveSet.none(len(y))
    blank = Answer(x, y, status, zero + jnp.inf, count, cap, none, None, zero, jnp.zeros_like(qp.Q))

    def step(now: _Walk) -> tuple[Array, _Walk]:
        new = _newton_step(qp, walls, reach, now, tol, max_steps)
        return new.answer.status == RUNNING, new

    def walk() -> Answer:
        point, pulls, rows = guess(cut, x, y, scale, y0 is not None)
        firm = rho / third_of_digits(x)
        start = _Walk(point, pulls, rows, firm, zero, cap, count, count, blank)
        return while_wanted(step, status == RUNNING, start, tile_width(qp)).answer

    found = unless_idle(max_steps, walk, blank)
    snapped = snap_to_bounds(given, found.active, found.x * scaling.columns)
    rest = qp.q - walls.capped(qp, found.cap).q
    whole = (found.y + walls.pins.balancing(walls.pressed(qp, found.active), rest)) * per_row
    return found._replace(x=jnp.where(found.steps > 0, snapped, x0), y=whole, scaling=scaling)
