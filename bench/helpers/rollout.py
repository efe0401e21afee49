"""Model predictive control in a `lax.scan`, with cold starts and with warm ones."""

from collections.abc import Callable, Iterator
from functools import partial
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
        blank = plan(state, goals[0], None, max_steps=0, warn=False)
        (state, _), (steps, converged) = jax.lax.scan(tick, (state, blank), goals)
        return state, steps.mean(), converged.all()

    return run


def rows() -> Iterator[list[Any]]:
    """A set point moves twice in a rollout, and a path at every step."""
    limits = {"Boxes": lambda r: jp.Box(-r, r), "Balls": lambda r: jp.Ball(r).blockwise(AXES)}
    phases, ticks = np.random.default_rng(0).uniform(0, 2 * np.pi, AXES), np.arange(TICKS)[:, None]
    path = jnp.float32(4 * np.sin(DT * ticks * np.linspace(0.2, 0.4, AXES) + phases))
    goals, state = {"Set points": path[ticks[:, 0] // 70 * 70], "A path": path}, jnp.zeros(2 * AXES)
    for name, limit in limits.items():
        runs = [jax.jit(rollout(limit, warm)) for warm in (False, True)]
        firsts = " / ".join(f"{timed(partial(run, state, path))[0]:.1f}" for run in runs)
        for kind, own in goals.items():
            times = race({str(i): partial(run, state, own) for i, run in enumerate(runs)}, 7)
            (cold, warm), results = (
                (1e3 * t for t, _ in times.values()),
                [r(state, own) for r in runs],
            )
            assert all(converged for *_, converged in results)
            steps = " / ".join(f"{steps:.2f}" for _, steps, _ in results)
            yield [name, kind, cold, warm, firsts, steps, warm / cold]
