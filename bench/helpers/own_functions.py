"""Multistart on users' own functions: the time to reach the best known value with chance 99%.

python bench/multistart.py --only own

If a share `p` of the starts reach it, at `s` seconds each, that time is `s·log(0.01)/log(1 − p)`,
and at least one start's. The best known value is the lowest that any method found.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxprox as jp
from helpers.harness import import_jaxopt, race, timed

STARTS = 64
RNG = np.random.default_rng(0)


class Task(NamedTuple):
    loss: Callable[[Any], Any]
    penalty: Any
    starts: np.ndarray
    bounds: Any  # for SciPy, or `None` if it cannot state the problem


def mixture() -> Task:
    centres = 4 * RNG.normal(size=(6, 2))
    points = centres[RNG.choice(6, 150, p=np.arange(1, 7) / 21)] + RNG.normal(size=(150, 2))

    def loss(x: Any) -> Any:
        distances = jnp.sum((points[:, None] - x[:12].reshape(1, 6, 2)) ** 2, axis=2)
        return -jnp.sum(jax.nn.logsumexp(jax.nn.log_softmax(x[12:])[None] - distances / 2, axis=1))

    starts = np.c_[4 * RNG.normal(size=(STARTS, 12)), np.zeros((STARTS, 6))]
    return Task(loss, jp.Box(-20, 20), starts, [(-20, 20)] * 18)


def phase_retrieval() -> Task:
    A, x = RNG.normal(size=(80, 100)), np.append(RNG.normal(size=5), np.zeros(95))
    y = (A @ x) ** 2 + 0.05 * RNG.normal(size=80)
    starts = 0.2 * RNG.normal(size=(STARTS, 100))
    return Task(lambda x: jnp.mean(((A @ x) ** 2 - y) ** 2), jp.L0(max_nonzero=5), starts, None)


def factorisation() -> Task:
    M = RNG.exponential(size=(30, 8)) @ RNG.exponential(size=(8, 20))

    def loss(x: Any) -> Any:
        return jnp.sum((x[:120].reshape(30, 4) @ x[120:].reshape(4, 20) - M) ** 2) / 2

    return Task(loss, jp.NonNegative(), RNG.uniform(0, 2, (STARTS, 200)), [(0, None)] * 200)


def curve_fit() -> Task:
    t, top = np.linspace(0, 10, 200), np.array([5, 1, 10, 5, 1, 10.0])

    def curve(x: Any) -> Any:
        return x[0] * jnp.exp(-x[1] * t) * jnp.sin(x[2] * t) + x[3] * jnp.exp(-x[4] * t) * jnp.sin(
            x[5] * t
        )

    y = curve(np.array([2, 0.2, 2.5, 1, 0.1, 7])) + 0.1 * RNG.normal(size=200)
    starts, bounds = top * RNG.uniform(size=(STARTS, 6)), [(0, high) for high in top]
    return Task(lambda x: jnp.sum((curve(x) - y) ** 2) / 2, jp.Box(0, top), starts, bounds)


def by_jaxopt(task: Task) -> Callable[[], Any]:
    def prox(v: Any, _: Any, scaling: Any = 1.0) -> Any:
        return task.penalty.prox(v, scaling)

    solver = import_jaxopt().ProximalGradient(task.loss, prox)
    return functools.partial(
        jax.jit(jax.vmap(lambda x: task.loss(solver.run(x, None).params))), task.starts
    )


def by_scipy(task: Task) -> Callable[[], Any]:
    both = jax.jit(jax.value_and_grad(task.loss))

    def one(x0: Any) -> float:
        options = {"jac": True, "method": "L-BFGS-B", "bounds": task.bounds}
        return scipy.optimize.minimize(lambda x: tuple(map(np.asarray, both(x))), x0, **options).fun

    both(task.starts[0])
    return lambda: np.array([one(x0) for x0 in task.starts])


def pruned(task: Task) -> np.ndarray:
    """A dropped start counts as a failure."""
    kept = jp.multistart(*task[:3], keep=STARTS // 4, prune=0.75, warn=False).value
    return np.pad(kept, (0, STARTS - len(kept)), constant_values=np.inf)


def times_to_target() -> Iterator[list[Any]]:
    for make in (mixture, phase_retrieval, factorisation, curve_fit):
        task = make()
        jobs = {"jaxprox": lambda task=task: jp.multistart(*task[:3], warn=False).value}
        jobs["PANOC"] = lambda task=task: jp.multistart(*task[:3], jp.PANOC(), warn=False).value
        jobs |= {"prune": functools.partial(pruned, task), "jaxopt": by_jaxopt(task)}
        first = [timed(job)[0] for job in jobs.values()][0]
        results = race(jobs | ({"SciPy": by_scipy(task)} if task.bounds else {}), 1)
        best, needed = min(np.nanmin(values) for _, values in results.values()), {}
        for name, (seconds, values) in results.items():
            share = np.mean(np.asarray(values) <= best + 1e-4 * abs(best))
            with np.errstate(divide="ignore"):
                tries = max(1, np.log(0.01) / np.log1p(-share)) if share else np.inf
            needed[name] = float(1e3 * tries * seconds / len(values))
        peer = min(needed["jaxopt"], needed.get("SciPy", np.inf))
        cells = [needed.get(name, "") for name in ("jaxprox", "prune", "PANOC", "jaxopt", "SciPy")]
        yield [make.__name__, first, *cells, peer / needed["jaxprox"]]
