"""A gradient that sees a solution jump (Domke 2010; Vlastelica et al. 2020).

For the cotangent `g` of `x`, let `x± = argmin F(x, θ) ± τ⟨g, x⟩`, each solved from `x`. Then

    (∇θ F(x₊, θ) − ∇θ F(x₋, θ)) / 2τ

tends to the implicit gradient as `τ → 0`, and for a larger `τ` it feels the supports and vertices
nearby. For a parameter of a constraint, `F` is the Lagrangian. It is not linear in `g`, so it is
for reverse mode only.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import Component, Parameter, parameter
from jaxprox.core.inputs import canonical
from jaxprox.core.status import Status
from jaxprox.core.trees import (
    from_reals,
    real_dtype,
    replace,
    select,
    stop_gradient,
    to_reals,
    with_precision,
)
from jaxprox.engine.batching.varying import (
    Varying,
    with_lane,
)
from jaxprox.engine.iteration.curvature import from_gradients
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution, value_if_usable
from jaxprox.engine.variables.working import Working
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.transformed import Transformed
from jaxprox.runtime.reductions import all_finite, inner, largest_in_scale, max_abs
from jaxprox.runtime.usable import where_usable
from jaxprox.solvers.splitting.terms import Terms

_SHORT, _FAR, _MOST_CUTS = 256, 30, 5  # steps of a first run; times the size of `x`; cuts of `τ`


class Relative(Component):
    """A `smoothing` that needs no units: the tilt `τg` is `share` of the forces on `x`.

    That is `τ = share·max(‖∇f(x)‖∞, ‖∇²f·x‖∞)/‖g‖∞`. So the tilt moves `x` by about `share` of its
    size, or changes a linear cost by that share, whatever the size of the cotangent `g`. Entries of
    `∇f` that are a thousand times the others, as masks are, do not count.
    """

    share: Parameter = parameter(0.3, above=0)


class _Absolute(Component):
    smoothing: Parameter = parameter(above=0)


def as_smoothing(smoothing: Any) -> Any:
    if smoothing is None:
        return None
    found = smoothing if isinstance(smoothing, Relative | _Absolute) else _Absolute(smoothing)
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(found)):
        raise ValueError("smoothing must be one number, or Relative of one.")
    return found


def tilt_size(smoothing: Any, force: Array, g: PyTree) -> Array:
    """`τ`."""
    if isinstance(smoothing, _Absolute):
        return jnp.asarray(smoothing.smoothing, force.dtype)
    tau = jnp.asarray(smoothing.share, force.dtype) * force / max_abs(g)
    return jnp.where((tau > 0) & (tau < jnp.inf), tau, 1)


def _lagrangian_term(penalty: Penalty, image: PyTree, y: PyTree, step: Array, exact: bool) -> Array:
    """A term of the Lagrangian, with the multiplier `y`. The prox follows a moving set."""
    fixed = stop_gradient(image)
    z = penalty.local_prox(otu.tree_add_scale(fixed, step, y), step, fixed)
    move = otu.tree_sub(z, stop_gradient(z))
    return penalty(otu.tree_add(fixed, move) if exact else z) + inner(y, otu.tree_sub(image, move))


class Resolver(Protocol):
    """What a smoothed gradient asks of the method that found the solution."""

    def solve_near(self, problem: Problem, near: Solution) -> Solution: ...

    def lagrangian(self, problem: Problem, found: Solution) -> Array: ...


def lagrangian(problem: Problem, found: Solution) -> Array:
    """A number with the derivatives of the problem's least value, in all its parameters."""
    x, step = found.x, found.step_size
    if not problem.penalty.has_prox:  # the multipliers are those of the working variables
        problem, frame = Working.of(problem)
        x, step = stop_gradient((frame.inward(x), step / frame.step_unit))
    terms = Terms.of(problem.loss, with_precision(problem.penalty, real_dtype(x)), x)
    duals, v = found._duals or [], to_reals(x)
    force = stop_gradient(-terms.value_and_grad(v)[1] - terms.pull(duals))
    step = jnp.fmin(step, jnp.where(max_abs(v) > 0, max_abs(v), 1) / max_abs(force))
    step = jnp.where(step < jnp.inf, step, 1)
    total = terms.smooth(x) + _lagrangian_term(
        terms.direct.penalty, x, from_reals(force, x), step, True
    )
    for term, y in zip(terms.links, duals, strict=True):
        image, own = from_reals(term.forward(v), term.like), step * term.norm(v) ** 2
        total += _lagrangian_term(
            term.penalty, image, from_reals(y, term.like), stop_gradient(own), False
        )
    return total


def _force(problem: Problem, x: PyTree) -> Array:
    """The size of the forces on `x`, of which `Relative` takes a share."""
    at = from_gradients(problem.loss, x, problem.x0)
    slope = jnp.minimum(max_abs(at.gradient), largest_in_scale(jnp.abs(at.gradient)))
    force = jnp.maximum(slope, max_abs(at.H(to_reals(x))))
    return jnp.where(force > 0, force, 1)


def _tilts(tau: Array, g: PyTree) -> PyTree:
    return jax.tree.map(lambda a: tau * jnp.stack([a, -a]), g)


def _has_fled(sides: Solution, found: Solution, tau: Array, g: PyTree) -> Array:
    """Whether each side is far away with no end in sight."""
    near = max_abs(found.x) + tau * max_abs(g) * jnp.nan_to_num(found.step_size, posinf=0)
    unended = (sides.status == Status.step_limit.value) | (sides.status == Status.stalled.value)
    return unended & (jax.vmap(max_abs)(sides.x) > _FAR * near)


def _solve_both_tilts(
    tilt_problem: Callable[[Any], Problem], method: Resolver, found: Solution, g: PyTree, tau: Array
) -> tuple[Array, Solution]:
    """`τ`, and the solutions at both tilts.

    A tilt can leave a problem with no minimum, as for ℓ0 on a wide table. So a short run comes
    first, and if a side flees, `τ` is quartered.
    """
    most = jnp.asarray(tilt_problem(None).options.max_steps)
    short = jnp.minimum(most, _SHORT)

    def side(tilt: PyTree, steps: Array) -> Solution:
        problem = tilt_problem(tilt).with_options(max_steps=steps)
        return replace(method.solve_near(problem, found), duals=None)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, cuts, tau, _ = carry
        sides = jax.vmap(side, (0, None))(_tilts(tau, g), steps)
        cut = jnp.any(_has_fled(sides, found, tau, g)) & (cuts < _MOST_CUTS)
        longer = jnp.any(sides.status == Status.step_limit.value) & (steps < most)
        steps = jnp.where(cut, short, jnp.where(longer, most, 0))
        return steps, cuts + cut, jnp.where(cut, tau / 4, tau), sides

    start = short, jnp.int32(0), tau, jax.tree.map(lambda a: jnp.stack([a, a]), found)
    return jax.lax.while_loop(lambda carry: carry[0] > 0, attempt, start)[2:]


@eqx.filter_custom_vjp
def _with_smoothed_gradient(
    model: Any, rest: Problem, found: Any, value: Array, smoothing: Any, method: Resolver
) -> Any:
    """The solution's `x` and value, whose backward rule makes the tilted solves."""
    return found.x, value


@_with_smoothed_gradient.def_fwd
def _forward(_: Any, *given: Any) -> tuple[Any, None]:
    return _with_smoothed_gradient(*given), None


@_with_smoothed_gradient.def_bwd
def _backward(
    _: None,
    cotangents: Any,
    moving: Any,
    model: Any,
    rest: Problem,
    found: Any,
    value: Array,
    smoothing: Any,
    method: Resolver,
) -> Any:
    """The smoothed gradient in the `moving` leaves of the loss and the penalty.

    For the cotangent `g` of `x`, it solves `F ± τ⟨g, x⟩`, and differentiates `(L₊ − L₋)/2τ` in the
    parameters, where `L±` are the Lagrangians at those solutions. The cotangent of the value adds
    the gradient of the Lagrangian at the solution itself.
    """
    cotangents, model, rest, found, value = canonical((cotangents, model, rest, found, value))
    (g, g_value), x, parts = cotangents, found.x, eqx.partition(model, moving)

    def tilt_problem(model: Any, tilt: PyTree | None) -> Problem:
        penalty = model[1] if tilt is None else Transformed(model[1], tilt=tilt)
        return replace(rest, loss=model[0], penalty=penalty, x0=x)

    if sees_x := bool(jax.tree.leaves(g)):
        g = otu.tree_conj(eqx.combine(g, otu.tree_zeros_like(x)))
        force = _force(tilt_problem(model, None), x) if isinstance(smoothing, Relative) else value
        tau, sides = _solve_both_tilts(
            functools.partial(tilt_problem, model), method, found, g, tilt_size(smoothing, force, g)
        )
        tilts = _tilts(tau, g)
        # A side with no solution, as when the tilt makes an LP unbounded, leaves a one-sided step.
        sound = (sides.status < Status.non_finite.value) & jax.vmap(all_finite)(sides.x)
        sound &= ~_has_fled(sides, found, tau, g)
        weights = jnp.array([1, -1], tau.dtype) / (
            tau * jnp.maximum(jnp.sum(sound, dtype=tau.dtype), 1)
        )
        sides = jax.vmap(lambda ok, side: select(ok, side, found))(sound, sides)
        tilts = jax.vmap(lambda ok, tilt: select(ok, tilt, otu.tree_zeros_like(tilt)))(sound, tilts)

    def difference(own: Any) -> Array:
        model, total = eqx.combine(own, parts[1]), jnp.zeros_like(value)
        if sees_x:
            each = jax.vmap(lambda tilt, side: method.lagrangian(tilt_problem(model, tilt), side))
            total += inner(weights, each(tilts, sides))
        if g_value is not None:
            total += g_value * method.lagrangian(tilt_problem(model, None), found)
        return total

    return jax.grad(difference)(parts[0])


def attach_smoothed(
    problem: Problem, varying: Varying, solutions: Solution, smoothing: Any, method: Resolver
) -> Solution:
    """`solutions`, found with no derivatives, with smoothed ones. A failed lane has zero."""

    def one(own: Varying, solution: Solution) -> Solution:
        lane, usable = with_lane(problem, own), value_if_usable(solution) < jnp.inf
        rest = stop_gradient(replace(lane, loss=None, penalty=None))
        found = replace(solution, trace=None, checkpoint=None, duals=None)
        given = (lane.loss, lane.penalty), rest, found, solution.value, stop_gradient(smoothing)
        x, value = select(
            usable,
            _with_smoothed_gradient(*where_usable(usable, given), method),
            (solution.x, solution.value),
        )
        return replace(solution, x=x, value=value)

    return (jax.vmap(one) if solutions.value.ndim else one)(varying, solutions)
