"""Model predictive control in a `lax.scan`, with cold starts and with warm ones."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from helpers.harness import race, timed

AXES, HORIZON, TICKS, DT = 3, 12, 200, 0.2


def _plant() -> tuple[np.ndarray, ...]:
    """A point mass: its step, and its states over the horizon as `free @ now + forced @ inputs`."""
    A, B = (np.kron(a, np.eye(AXES)) for a in ([[1, DT], [0, 1]], [[DT**2 / 2], [DT]]))
    powers = [np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)]
    forced = [[powers[i - j] @ B * (j <= i) for j in range(HORIZON)] for i in range(HORIZON)]
    return tuple(map(np.float32, (A, B, np.vstack(powers[1:]), np.block(forced))))


def rollout(limit: Callable[[jp.Penalty], jp.Penalty], warm: bool) -> Callable[..., Any]:
    """Follow moving goals, with a `limit` on the thrust and the speed at each step."""
    A, B, free, forced = _plant()
    is_speed = np.arange(len(free)) // AXES % 2 == 1
    weights = np.where(is_speed, 0.1, 1).astype(np.float32)
    Q = forced.T * weights @ forced + 0.05 * np.eye(forced.shape[1], dtype=np.float32)

    def plan(state: jax.Array, goal: jax.Array, start: Any, **options: Any) -> jp.Solution:
        drift = free @ state
        miss = drift - jnp.tile(jnp.pad(goal, (0, AXES)), HORIZON)
        limits = limit(1.0) + limit(1.5).of(forced[is_speed], -drift[is_speed])
        return jp.minimize(jp.Quadratic(Q, (miss * weights) @ forced), limits, start, **options)

    def tick(carry: Any, goal: jax.Array) -> Any:
        found = plan(carry[0], goal, carry[1] if warm else None)
        return (A @ carry[0] + B @ found.x[:AXES], found), (found.steps, found.converged)

    def run(state: jax.Array, goals: jax.Array) -> Any:
        blank = plan(state, goals[0], None, max_steps=0)
        (state, _), (steps, converged) = jax.lax.scan(tick, (state, blank), goals)
        return state, steps.mean(), converged.all()

    return run


def rows() -> Iterator[list[Any]]:
    limits = {"Boxes": lambda r: jp.Box(-r, r), "Balls": lambda r: jp.Ball(r).blockwise(AXES)}
    rng, times = np.random.default_rng(0), DT * np.arange(TICKS)[:, None]
    for name, limit in limits.items():
        for lanes in ((), (64,)):
            phases = rng.uniform(0, 2 * np.pi, (*lanes, 1, AXES))
            goals = jnp.float32(4 * np.sin(times * np.linspace(0.2, 0.4, AXES) + phases))
            state, jobs, notes = jnp.zeros((*lanes, 2 * AXES)), {}, []
            for warm in (False, True):
                run = jax.jit(jax.vmap(rollout(limit, warm)) if lanes else rollout(limit, warm))
                jobs[warm] = lambda run=run, given=(state, goals): run(*given)
                first, (_, steps, converged) = timed(jobs[warm])
                assert converged.all()
                notes.append((f"{first:.1f}", f"{steps.mean():.2f}"))
            cold, warm = (1e3 * seconds for seconds, _ in race(jobs, 5).values())
            shown = map(" / ".join, zip(*notes, strict=True))
            yield [name, np.prod(lanes, dtype=int), cold, warm, *shown, warm / cold]
