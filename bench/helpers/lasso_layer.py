"""Value and gradient through 256 Lasso layers with a 64 × 256 dictionary, beside jaxopt.

python bench/layers.py --only lasso

Each library gets the loosest tolerance at which its gradient is right to 1e-4.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from helpers.harness import import_jaxopt, print_table, race

LAM, ACCURACY = 0.1, 1e-4


def ours(D: jax.Array, signals: jax.Array, tol: float, max_steps: int = 20_000) -> jax.Array:
    problem = jp.LeastSquares(D, signals), jp.L1(LAM), jnp.zeros(D.shape[1])
    return jp.minimize_batch(*problem, in_axes=(0, None, None), tol=tol, max_steps=max_steps).x


def peer(D: jax.Array, signals: jax.Array, tol: float) -> jax.Array:
    """FISTA with the step `1/L` and no line search, which is jaxopt's fastest form here."""
    jaxopt = import_jaxopt()
    solver = jaxopt.ProximalGradient(
        lambda x, D, y: 0.5 * jnp.sum((D @ x - y) ** 2),
        jaxopt.prox.prox_lasso,
        stepsize=1 / (1 + (D.shape[1] / len(D)) ** 0.5) ** 2 / 1.05,
        tol=tol,
        maxiter=20_000,
    )
    return jax.vmap(lambda y: solver.run(jnp.zeros(D.shape[1]), LAM, D, y).params)(signals)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    D = rng.normal(size=(64, 256))
    D /= np.linalg.norm(D, axis=0)
    codes = rng.normal(size=(256, 256)) * (rng.uniform(size=(256, 256)) < 0.04)
    D, signals = jnp.asarray(D), jnp.asarray(codes @ D.T + 0.05 * rng.normal(size=(256, 64)))

    def score(layer: Callable[..., Any], D: jax.Array, signals: jax.Array, tol: float) -> Any:
        return jnp.sum((layer(D, signals, tol) - codes) ** 2)

    def both(layer: Callable[..., Any]) -> Any:
        return jax.jit(jax.value_and_grad(functools.partial(score, layer)))

    exact, jobs, notes = both(ours)(D, signals, 1e-12)[1], {}, {}
    for name, layer in (("jaxprox", ours), ("jaxopt", peer)):
        forward, backward = jax.jit(functools.partial(score, layer)), both(layer)
        for tol in 10.0 ** -np.arange(3, 11):
            error = jnp.linalg.norm(backward(D, signals, tol)[1] - exact) / jnp.linalg.norm(exact)
            if error <= ACCURACY:
                break
        notes[name] = tol, float(error)
        forward(D, signals, tol)
        for kind, job in (("value", forward), ("both", backward)):
            jobs[name, kind] = functools.partial(job, D, signals, tol)
    ms = {job: 1e3 * seconds for job, (seconds, _) in race(jobs, 4).items()}
    print_table(
        ["Library", "tol", "Error of the gradient", "Value, ms", "Value and gradient, ms"],
        ([name, *note, ms[name, "value"], ms[name, "both"]] for name, note in notes.items()),
    )

    def scratch(steps: int) -> int:
        program = both(functools.partial(ours, max_steps=steps)).lower(D, signals, 0.0).compile()
        return program.memory_analysis().temp_size_in_bytes / 2**20

    print_table(
        ["Iterations", "Memory of the gradient, MiB"], ((n, scratch(n)) for n in (10, 10**5))
    )
