"""Solves a convex sum: ADMM guesses, and Newton's method on the graph of the terms finishes.

Each step factors `∇²f + ρ·Cᵀ(I − J)C`, for the Jacobian `J` of the prox, and solves the linearised
conditions for `x` and the multipliers together. That *whole step* is taken if it halves the errors.
If not, the same factor gives a step on the augmented Lagrangian with an exact line search, as in
SSNAL (Li, Sun and Toh 2018), which converges from any start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.convex.form import Face, Form
from jaxprox.convex.sizes import Sizes
from jaxprox.convex.terms import Stack
from jaxprox.convex.verdict import Seen, has_fled, measure, proves_infeasible
from jaxprox.core.roots import increasing_root
from jaxprox.core.status import RUNNING, Status, first_status
from jaxprox.core.tolerances import half_digits, rounding, third_of_digits
from jaxprox.core.trees import arbitrary, epsilon, matmul, select
from jaxprox.qp.active_set import ActiveSet, correct_to_bounds, solved_by
from jaxprox.qp.form import QP, Scaling
from jaxprox.qp.guess import guess, penalty_scale
from jaxprox.qp.method import CORRECTIONS, PATIENCE, status_at_start, tile_width, unless_idle
from jaxprox.qp.pins import HEADROOM, Pins, Walls
from jaxprox.runtime.reductions import inner, max_abs, maxima_and_sums, sums
from jaxprox.runtime.tiles import while_wanted

_FIRMNESS = 30.0  # `ρ` over the stiffness, at first. More would misjudge how the terms curve.
_NEAR = 0.1  # a relative error beyond this says nothing of which point is better
_SOLVED = 0.1  # the multipliers move once `x` has this share of their gain left to make
_TILE_PARTS = 8  # a few lanes take ten times the usual steps, each at the cost of a whole tile


class Answer(NamedTuple):
    """What `solve` finds. The derivatives reuse the last three."""

    x: Array
    y: Array
    status: Any
    residual: Any
    steps: Any
    cap: Any  # on the costs, when it was found
    active: ActiveSet
    stiffness: Array
    scaling: Any = None


class _Walk(NamedTuple):
    x: Array
    y: Array  # the multipliers of the augmented Lagrangian
    z: Array  # `Cx`, or else rows that are on the graph with `y`
    is_on_graph: Array
    squares: Array  # the errors of the last whole step that was taken
    rho: Array
    stiffness: Array  # the size of the forces over that of `x`
    shift: Array  # what makes the Hessian of a nonconvex loss definite, over the first `ρ`
    cap: Array  # on the costs that press on a bound; 0 once there is a ray, for every cost
    idle: Array
    answer: Answer


class _Here(NamedTuple):
    """The problem as it is linearised at a walk's point, whose rows are `z` on the graph."""

    qp: QP
    gradient: Array
    face: Face
    inverse: Array
    y: Array
    z: Array
    slope: Array  # `∇f + Cᵀy`
    missed: Array  # `z − Cx`
    stiffness: Array

    @classmethod
    def of(cls, form: Form, usual: Sizes, now: _Walk, wanted: Array) -> "_Here":
        qp, gradient = form.model(now.x), form.gradient(now.x)
        face = Face.at(form, now.z, now.y, now.rho)
        held, is_curved = face.active.held, jnp.arange(len(now.y)) < form.curved
        # A point that is known to be on the graph keeps the digits that a large `ρ` would round.
        y = jnp.where(now.is_on_graph & (is_curved | held), now.y, face.y)
        z = jnp.where(held, face.active.bounds(qp), now.z + (now.y - y) / now.rho)
        errors = gradient + qp.adjoint(y), z - qp.times(now.x)
        stiffness = usual.stiffness(qp, gradient, now.x, now.y)
        inverse = face.factor(qp, now.shift * _FIRMNESS * stiffness, wanted)
        return cls(qp, gradient, face, inverse, y, z, *errors, stiffness)


def _whole_step(form: Form, pins: Pins, usual: Sizes, now: _Walk, here: _Here, goal: Array) -> Seen:
    """The solution of the linearised conditions, with its errors."""
    system, misses = here.qp._replace(q=here.slope), here.face.misses
    origin, none = (now.x, here.y), (jnp.zeros_like(now.x), jnp.zeros_like(here.y))
    found = correct_to_bounds(
        system,
        misses,
        now.rho,
        here.inverse,
        misses(here.missed, 0),
        none,
        goal,
        CORRECTIONS,
        origin,
    )
    work = abs(inner(found.x, here.gradient)) + abs(inner(found.x, here.qp.curve(found.x)))
    found = found._replace(x=now.x + found.x, y=here.y + found.y)
    return measure(form, here.qp.Q, pins, here.face, here.inverse, found, usual, work)


def _line_search(
    form: Form, x: Array, anchor: Array, here: _Here, wanted: Array
) -> tuple[Array, Array]:
    """The minimiser of the augmented Lagrangian at the multipliers `anchor`, along Newton's step.

    With it come the multipliers that the full step predicts, which balance the gradient.
    """
    qp, z, rho = here.qp, here.qp.times(x), here.face.rho
    y = form.multipliers(z, anchor, rho)
    downhill = -here.gradient - qp.adjoint(y)
    d = solved_by(here.inverse, downhill)
    dz = qp.times(d)
    (reach, stride), (fall, bent) = maxima_and_sums([x, d], [downhill * d, qp.curve(d) * d])
    longest = jnp.maximum(4, 4 * reach / stride)  # far out on a ray, rounding would hide it
    # The slope is to lose all but 1% of itself. Where rounding hides that, Wolfe's 90% will do.
    noise = epsilon(x) * inner(jnp.where(y == 0, 0, abs(anchor) + rho * abs(z)), abs(dz))
    error = jnp.clip(noise, 0.01 * fall, 0.9 * fall)

    def rise(t: Array) -> Array:
        own = (
            t * bent if form.smooth is None else inner(form.gradient(x + t * d) - here.gradient, d)
        )
        return own + inner(form.multipliers(z, anchor + rho * t * dz, rho) - y, dz)

    def slope(t: Array) -> tuple[Array, Array, Array]:
        value, curvature = jax.jvp(rise, (t,), (jnp.ones_like(t),))
        return jnp.where((t >= longest) & (value < fall), 0, value - fall), curvature, error

    moves, one = wanted & (fall > 0), jnp.ones_like(fall)
    t = jnp.minimum(increasing_root(slope, one, one, 0, moves, 60), longest)
    t *= 1 if form.smooth is None else 1 - third_of_digits(t)  # short of the edge of a domain
    return jnp.where(moves, x + t * d, x), y + rho * here.face.across(dz)


def _move_walk(
    form: Form, now: _Walk, here: _Here, seen: Seen, wanted: Array
) -> tuple[_Walk, Array]:
    """The next point, multipliers and `ρ`, and the direction in which the multipliers grow."""
    half = matmul(here.slope, here.inverse)
    (length, stride), (gain, left) = maxima_and_sums(
        [now.x, seen.x - now.x], [half * half, here.slope**2]
    )
    moved, apart = sums((here.y - now.y) ** 2, here.missed**2)
    each = seen.squares, now.squares, (left, apart)
    new, last, present = (a[0] / now.stiffness + a[1] * now.stiffness for a in each)
    # The errors of a term such as ℓ1 stay small however far `x` is, so the step must be short too.
    halves = (new <= jnp.minimum(last, present) / 4) & (stride <= 2 * length)
    nearer = jnp.maximum(seen.rows, seen.gradient) < jnp.fmin(now.answer.residual, _NEAR) / 2
    whole = (halves | nearer) & (now.shift <= half_digits(now.x))

    solved = ~now.is_on_graph & (gain <= _SOLVED * moved / now.rho)
    x, growth = _line_search(form, now.x, jnp.where(solved, here.y, now.y), here, wanted & ~whole)
    stuck = ~now.is_on_graph & (max_abs(x - now.x) <= rounding(length) / 2) & (gain < jnp.inf)
    outer = ~whole & (solved | stuck)
    y = jnp.where(outer, here.y, now.y)

    # `ρ` grows when the multipliers move, and follows a loss whose curvature changes.
    change = here.stiffness / now.stiffness
    renews = outer | whole | (change < 1 / 4) | (change > 4)
    stiffness = jnp.where(renews, here.stiffness, now.stiffness)
    rho = now.rho * jnp.where(change < 1 / 4, change, jnp.where(outer, 5, 1))
    most = jnp.maximum(now.rho / 5, 4 / half_digits(x) * stiffness)
    rho = jnp.clip(rho, _FIRMNESS / 4 * stiffness, most)
    shift = jnp.where(gain < jnp.inf, now.shift / 4, jnp.maximum(16 * now.shift, half_digits(x)))
    taken = seen.x, seen.y, seen.z, seen.squares
    x, y, z, squares = select(whole, taken, (x, y, here.qp.times(x), now.squares))
    rest = rho, stiffness, shift, now.cap, now.idle + outer, now.answer
    return _Walk(x, y, z, whole, squares, *rest), growth


def _newton_step(
    given: Form, walls: Walls, usual: Sizes, now: _Walk, tol: Array, max_steps: Any
) -> _Walk:
    """Measure the whole step, and move. A shift, a cut cost and a ray are treated as in a QP."""
    old, (m, n) = now.answer, (len(now.y), len(now.x))
    form, has_ray, running = given.capped(walls, now.cap), now.cap == 0, old.status == RUNNING
    here = _Here.of(form, usual, now, running)
    goal = jnp.where(running, jnp.minimum(10 * tol, 0.3 * half_digits(now.x)), jnp.inf)
    seen, active = _whole_step(form, walls.pins, usual, now, here, goal), here.face.active
    residual = jnp.maximum(seen.rows, seen.gradient)
    stationary, is_shifted = residual <= tol, now.shift > half_digits(now.x)
    new, growth = _move_walk(form, now, here, seen, running & ~stationary)

    ray = has_fled(here.qp, here.gradient, now.x, usual) & ~has_ray
    strays = walls.strays(given.qp, form.qp, active) & ~has_ray
    nudge = third_of_digits(now.x) * jnp.maximum(max_abs(seen.x), 1) * arbitrary(now.x)
    x = jnp.where(stationary & is_shifted, seen.x + nudge, new.x)
    # A clipped gradient is that of no function, so off its bound there is nothing to wait for.
    widens = stationary | ray | (form.smooth is not None)
    cap = now.cap * jnp.where(strays, jnp.where(widens, HEADROOM, 1), ~ray)
    x, y, z = (jnp.where(ray, 0, v) for v in (x, new.y, new.z))
    residual = jnp.where(strays | is_shifted | has_ray | ray, jnp.maximum(residual, 1), residual)

    steps, gains = old.steps + 1, residual < 0.9 * jnp.fmin(old.residual, _NEAR)
    # So near the goal, steps that gain nothing are lost in rounding.
    idle = jnp.where(gains | (cap != now.cap), 0, new.idle + (old.residual < 10 * tol))
    length = jnp.maximum(max_abs(now.x), usual.reach)
    most = (100 + 10 * n + m) * (1 if form.smooth is None else 10)  # a loss may have valleys
    status = first_status(
        (residual <= tol, Status.stalled),  # there is no more to do, and the engine confirms it
        (proves_infeasible(form, here.z, growth, length), Status.infeasible),
        (has_ray & (seen.rows <= tol), Status.unbounded),
        (steps >= max_steps, Status.step_limit),
        ((idle > PATIENCE + n // 4) | (steps > most), Status.stalled),
    )
    point = select(residual < _NEAR, (seen.x, seen.allowed), (now.x, here.y))
    best = Answer(*point, status, residual, steps, now.cap, active, here.stiffness)
    better = (residual < old.residual) | ~(old.residual < _NEAR)
    return new._replace(
        x=x,
        y=y,
        z=z,
        is_on_graph=new.is_on_graph & ~ray,
        squares=jnp.where(cap != now.cap, jnp.inf, new.squares),
        shift=jnp.where(stationary, 0, new.shift),
        cap=cap,
        idle=idle,
        answer=select(better, best, old)._replace(status=status, steps=steps),
    )


def _first_walk(form: Form, usual: Sizes, blank: Answer, is_warm: bool) -> _Walk:
    """At ADMM's guess, unless the model of the loss that it was made for is wrong there."""

    def curved_part(w: Array, rho: Array) -> Array:
        return form.on_curved(Stack.beyond_prox, jnp.zeros_like(w), w, rho)

    qp, x, y = form.qp, blank.x, blank.y
    start = guess(qp, x, y, penalty_scale(qp, usual.force, usual.reach), is_warm, curved_part)
    trusted = jnp.array(True)
    if form.smooth is not None:
        expected = qp.gradient(start[0])
        trusted = max_abs(form.gradient(start[0]) - expected) <= max_abs((expected, qp.gradient(x)))
        start = select(trusted, start, (x, y, qp.times(x)))
    x, y, z = start
    stiffness, worst = usual.stiffness(qp, qp.gradient(x), x, y), jnp.full(2, jnp.inf, x.dtype)
    sizes = _FIRMNESS * stiffness, stiffness, jnp.zeros_like(stiffness), blank.cap
    return _Walk(x, y, z, trusted, worst, *sizes, blank.steps, blank)


def solve(given: Form, x0: Array, y0: Any, tol: Any, max_steps: Any) -> Answer:
    """The solution, with no derivatives. `y0` is `None`, or the multipliers of a warm start."""
    given, tol = given._replace(qp=given.model(x0)), jnp.asarray(tol, x0.dtype)
    scaling = Scaling.of(given.qp, lambda sizes: given.pooled(jnp.mean, sizes))
    form = given._replace(qp=given.qp.without_token_bounds()).scaled(scaling)
    x, per_row = x0 / scaling.columns, scaling.rows * scaling.cost
    y = jnp.zeros_like(form.qp.lower) if y0 is None else y0 / per_row
    status, usual = status_at_start(given.qp, x0, y, max_steps), Sizes.of(form, x)
    form, cap = form._replace(qp=form.qp.without_idle_rows(usual.reach)), HEADROOM * usual.force
    walls = Walls.of(form.qp, Pins.of(form.qp, form.curved))
    cut = form.capped(walls, cap)
    if y0 is not None:
        y -= walls.pins.balancing(walls.sides * y > 0, form.qp.q - cut.qp.q)
    worst, none = jnp.full_like(cap, jnp.inf), ActiveSet.none(len(y))
    blank = Answer(x, y, status, worst, jnp.int32(0), cap, none, usual.force / usual.reach)

    def step(now: _Walk) -> tuple[Array, _Walk]:
        new = _newton_step(form, walls, usual, now, tol, max_steps)
        return new.answer.status == RUNNING, new

    def walk() -> Answer:
        start = _first_walk(cut, usual, blank, y0 is not None)
        return while_wanted(step, status == RUNNING, start, tile_width(form.qp, _TILE_PARTS)).answer

    found = unless_idle(max_steps, walk, blank)
    rest = form.qp.q - walls.capped(form.qp, found.cap).q
    if form.smooth is not None:
        rest = form.gradient(found.x) - form.capped(walls, found.cap).gradient(found.x)
    y = found.y + walls.pins.balancing(walls.pressed(form.qp, found.active), rest)
    x = jnp.where(found.steps > 0, found.x * scaling.columns, x0)
    return found._replace(x=x, y=y * per_row, scaling=scaling)
