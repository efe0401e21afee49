"""Newton's method on a working set, from face to face."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.tolerances import rounding
from jaxprox.core.trees import Linear, ratio, select
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.newton.kinks import Face
from jaxprox.solvers.newton.system import Memory, System

# The most lengths of a step, which come down to rounding, and the most times that it is made again.
_TRIALS, _CORRECTIONS = 32, 16
_DAMPING = 0.1  # with groups, as a share of the curvature, while the residual is large


class Descent(NamedTuple):
    x: Array
    image: Array
    value: Array  # with the penalty on the working set alone
    gradient: Array
    residual: Array
    memory: Memory
    steps: Array
    products: Array  # with the working set, there and back
    stuck: Array
    cut: Array  # whether a wall cut the last step short
    gain: Array  # of the last step
    failures: Array  # steps in a row that got nowhere


def _direction(
    system: System, now: Descent, face: Face, bend: Linear, accuracy: Array
) -> tuple[Any, ...]:
    """The Newton step, made again without any new coordinate that would move against its kink."""

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, memory, products, free, tries = carry
        d, memory, spent = system.solve(memory, face, free, bend, accuracy)
        wrong = free & (system.kinks.walls(face, now.x, d)[0] <= 0)
        tries = jnp.where(jnp.any(wrong), tries + 1, _CORRECTIONS)
        return d, memory, products + spent, free & ~wrong, tries

    start = (now.x, now.memory, jnp.int32(0), face.free, jnp.int32(0))
    return jax.lax.while_loop(lambda carry: carry[-1] < _CORRECTIONS, attempt, start)[:3]


def _admit_entries(now: Descent, face: Face, target: Array) -> Face:
    """The face, less the new coordinates that must wait.

    On correlated columns a crowd of them would undo each other. So after a step that was cut short
    none may enter, and then only those whose slopes are nearest the steepest.
    """
    new = face.free & (now.x == 0) & (face.ray != 0)
    if face.bend is not None:
        return face
    sizes = jnp.abs(face.slope)
    unsolved = jnp.max(jnp.where(new, 0, sizes)) > target
    least = jnp.maximum(now.memory.caution * jnp.max(jnp.where(new, sizes, 0)), target / 2)
    return face._replace(free=face.free & ~(new & ((sizes < least) | now.cut & unsolved)))


def descend(
    system: System,
    memory: Memory,
    x: Array,
    target: Array,
    limit: Any,
    wanted: Any = None,
) -> Descent:
    """From `x`, until the least subgradient is down to `target`, or for `limit` steps.

    It gives up once twice the last step's gain would not bring the value below `wanted`.
    """
    loss, table, kinks = system.part.model, system.table, system.kinks

    def evaluate_at(x: Array) -> tuple[Array, Array, Array]:
        image = system.part.image(x)
        return x, image, loss.at_image(image) + kinks.value(x)

    def measure_at(x: Array, image: Array) -> tuple[Array, Array]:
        gradient = table.adjoint(loss.slopes(image))
        return gradient, max_abs(kinks.face(x, gradient, 1.0).slope)

    def step(now: Descent) -> Descent:
        """One inexact Newton step on the face, cut off where it meets a kink or a bound.

        It makes progress if it lowers `F` or the subgradient, or changes the support.
        """
        bend = system.bend(now.image)
        now = now._replace(memory=system.refresh(now.memory, now.image, bend))
        own = system.curvatures(now.memory)
        face = _admit_entries(now, kinks.face(now.x, now.gradient, own), target)
        if face.bend is not None:  # groups with a column in common leave the Hessian singular
            share = _DAMPING * ratio(now.residual, max_abs(own * now.x) + now.residual)
            share = jnp.where(now.failures, jnp.sqrt(share), share)
            face = face._replace(diagonal=face.diagonal + share * own)
        # Each step should gain half of the digits that are left, or all if the model is exact.
        accuracy = jnp.maximum(
            target / 3, jnp.minimum(jnp.sqrt(target * now.residual) / 3, now.residual / 30)
        )
        if not table.is_dense:  # its iterations are dear, and wasted on a face that will change
            enters = jnp.any(face.free & (now.x == 0))
            accuracy = jnp.maximum(accuracy, enters * now.residual / 20)
        exact = system.is_quadratic and face.bend is None and table.is_dense
        d, memory, products = _direction(system, now, face, bend, target / 3 if exact else accuracy)
        reach, wall = kinks.walls(face, now.x, d)
        first, allowed = (
            jnp.min(jnp.where(reach > 0, reach, jnp.inf)),
            now.value + rounding(loss.size_of(now.value)),
        )

        def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            """The whole step, cut off at the walls; then to the first wall; then ever shorter."""
            _, length, count = carry
            shorter = jnp.where((count == 1) & (first < 1), first, length / 3)
            length = jnp.where(count == 0, 1, shorter)
            return (
                evaluate_at(jnp.where(reach <= length, wall, now.x + length * d)),
                length,
                count + 1,
            )

        stay = now.x, now.image, now.value
        found, _, trials = jax.lax.while_loop(
            lambda c: (c[2] == 0) | ~(c[0][2] <= allowed) & (c[2] < _TRIALS),
            trial,
            (stay, first, jnp.int32(0)),
        )
        x, image, value = select(found[2] <= allowed, found, stay)
        gradient, residual = measure_at(x, image)
        moved = (value < now.value - rounding(loss.size_of(value))) | (
            residual < 0.9 * now.residual
        )
        products += now.products + trials
        cut = (trials > 1) & (first < 1)
        memory = memory._replace(caution=jnp.where(cut, 1, 0.7 * memory.caution))
        moved |= jnp.any((x != 0) != (now.x != 0))
        # It tries once more if that will differ: by more damping, or by a new preconditioner.
        stuck = ~moved & ((now.failures > 0) | (face.bend is None) & ~system.is_due(memory))
        return Descent(
            x,
            image,
            value,
            gradient,
            residual,
            memory,
            now.steps + 1,
            products,
            stuck,
            cut,
            now.value - value,
            jnp.where(moved, 0, now.failures + 1),
        )

    x, image, value = evaluate_at(x)
    no, zero, unknown = jnp.array(False), jnp.int32(0), jnp.full_like(value, jnp.inf)
    start = Descent(
        x, image, value, *measure_at(x, image), memory, zero, zero + 1, no, no, unknown, zero
    )

    def goes_on(now: Descent) -> Array:
        hopeful = True if wanted is None else now.cut | (now.value - 2 * now.gain < wanted)
        return (now.residual > target) & ~now.stuck & (now.steps < limit) & hopeful

    return jax.lax.while_loop(goes_on, step, start)
