"""Training through a choice: `smoothing`, beside the other ways to get a gradient.

python bench/learning.py [--seeds 5] [--only items paths denoiser columns pixels cost]

A cell is the mean over the seeds, on held-out data. `optax.perturbations` gets as many steps as fit
in the time that smoothing took.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from helpers.harness import first_and_warm, print_machine, print_table
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import jaxprox as jp

Scores = dict[str, float]


@functools.cache
def stepper(objective: Callable[..., Any], rate: float) -> Any:
    adam = optax.adam(rate, b2=0.99)

    @jax.jit
    def step(theta: Any, state: Any, number: int, share: float, data: Any) -> tuple[Any, Any]:
        update, state = adam.update(
            jax.grad(objective)(theta, jax.random.key(number), *data), state
        )
        return jax.tree.map(lambda a, b: a + share * b, theta, update), state

    return adam.init, step


def trained(
    objective: Any, theta: Any, data: Any, rate: float, steps: int = 0, seconds: float = 0
) -> tuple[Any, float]:
    """Adam with a falling rate, for some steps or some seconds. Compilation is not counted."""
    init, step = stepper(objective, rate)
    state = init(theta := jax.tree.map(jnp.float32, theta))
    jax.block_until_ready(step(theta, state, 0, 1.0, data))
    began = time.perf_counter()
    for number in itertools.count():
        done = number / steps if steps else (time.perf_counter() - began) / seconds
        if done >= 1:
            break
        theta, state = jax.block_until_ready(step(theta, state, number, 1 - done, data))
    return theta, time.perf_counter() - began


def decisions(sets: Callable[[], Any]) -> dict[str, Any]:
    """For an LP: its solver, and the cost of a linear model's decisions under each gradient."""

    def vertex(c: jax.Array, smoothing: Any = None) -> jax.Array:
        loss = jp.Quadratic(np.zeros((len(c), len(c)), "f"), c)
        return jp.minimize(loss, sets(), smoothing=smoothing).x

    def cost(smoothing: Any, W: Any, key: Any, X: Any, C: Any) -> jax.Array:
        rows = jax.random.choice(key, len(X), (32,))
        return jnp.sum(jax.vmap(vertex, (0, None))(X[rows] @ W, smoothing) * C[rows]) / 32

    def perturbed(W: Any, key: Any, X: Any, C: Any) -> jax.Array:
        rows, average = (
            jax.random.choice(key, len(X), (32,)),
            optax.perturbations.make_perturbed_fun,
        )
        noisy = average(vertex, 4, 0.3, optax.perturbations.Normal())
        return jnp.sum(jax.vmap(noisy)(jax.random.split(key, 32), X[rows] @ W) * C[rows]) / 32

    costs = {"smoothing": jp.Relative(), "implicit": None}
    costs = {name: functools.partial(cost, one) for name, one in costs.items()}
    return costs | {"perturbations": perturbed, "solve": jax.jit(jax.vmap(vertex))}


def regrets(ways: dict[str, Any], X: Any, C: Any, start: Any, others: dict[str, Any]) -> Scores:
    """The first 500 rows train. The regret is relative to the best decision's cost."""
    data, found = (jnp.float32(X[:500]), jnp.float32(C[:500])), {}
    found["smoothing"], seconds = trained(ways["smoothing"], start, data, 0.03, 200)
    found["implicit"] = trained(ways["implicit"], start, data, 0.03, 5)[0]
    found["perturbations"] = trained(ways["perturbations"], start, data, 0.03, seconds=seconds)[0]
    found["two-stage"] = np.linalg.lstsq(X[:500], C[:500])[0]

    def paid(costs: Any) -> float:
        return float(np.sum(ways["solve"](np.float32(costs)) * C[500:]))

    least = paid(C[500:])
    return {name: (paid(X[500:] @ W) - least) / abs(least) for name, W in (found | others).items()}


def grid_flow(side: int = 5) -> Any:
    """One unit of flow from a corner to the opposite one, along edges to the right or down."""
    nodes = np.arange(side**2).reshape(side, side)
    tails, heads = np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])
    balance = np.eye(side**2)[tails].T - np.eye(side**2)[heads].T
    return jp.Affine(balance[:-1], np.eye(side**2 - 1)[0]) + jp.NonNegative()


FIVE, ROUTES = decisions(lambda: jp.Box(0, 1) + jp.Hyperplane(1.0, 5.0)), decisions(grid_flow)


def items(rng: Any) -> Scores:
    """Choose 5 of 20. The two-stage fit sees every item's value, which the others never do."""
    X, W = rng.normal(size=(1500, 5)), rng.normal(size=(5, 20)) / 5**0.5
    C = X @ W + 0.3 * rng.normal(size=(1500, 20))
    return regrets(FIVE, X, C, 0.3 * rng.normal(size=W.shape), {"reference": W})


def paths(rng: Any) -> Scores:
    """The costs are of degree 6 in the features (Elmachtoub and Grigas 2022)."""
    X, B = rng.normal(size=(1500, 5)), rng.integers(0, 2, (5, 40))
    C = (((X @ B / 5**0.5 + 3) / 3.5) ** 6 + 3.5**-6) * rng.uniform(0.5, 1.5, (1500, 40))
    X = np.c_[X, np.ones(1500)]
    return regrets(ROUTES, X, C, np.linalg.lstsq(X[:500], C[:500])[0] / 3, {})


def denoised(log_lam: Any, y: Any, smoothing: Any = None) -> jax.Array:
    loss = jp.LeastSquares(np.eye(len(y), dtype="f"), y)
    return jp.minimize(loss, jp.L0(jnp.exp(log_lam)), y, smoothing=smoothing).x


def fitted(log_lam: Any, problem: Any, smoothing: Any = None) -> jax.Array:
    return jp.best_subset(
        jp.LeastSquares(*problem), jp.L0(jnp.exp(log_lam)), effort=0, smoothing=smoothing
    ).x


def errors(solve: Any, batch: int) -> dict[str, Any]:
    """The squared error of `solve` in its log prices, under each gradient."""

    def error(one: Any, theta: Any, key: Any, inputs: Any, truth: Any) -> jax.Array:
        rows, keys = jax.random.choice(key, len(truth), (batch,)), jax.random.split(key, batch)
        own = jax.tree.map(lambda a: a[rows], inputs)
        return jnp.mean(jax.vmap(one, (None, 0, 0, 0))(theta, keys, own, truth[rows]))

    def exact(smoothing: Any, theta: Any, _: Any, given: Any, truth: Any) -> jax.Array:
        return jnp.mean((solve(theta, given, smoothing) - truth) ** 2)

    def perturbed(theta: Any, key: Any, given: Any, truth: Any) -> jax.Array:
        own = functools.partial(exact, None, _=None, given=given, truth=truth)
        return optax.perturbations.make_perturbed_fun(own, 4, 0.3, optax.perturbations.Normal())(
            key, theta
        )

    ways = {"smoothing": functools.partial(exact, jp.Relative(0.1)), "perturbations": perturbed}
    ways = {name: functools.partial(error, one) for name, one in ways.items()}
    return ways | {"solve": jax.jit(jax.vmap(solve, (None, 0)))}


DENOISER, REGRESSIONS = errors(denoised, 32), errors(fitted, 16)


def prices(ways: dict[str, Any], start: Any, data: Any, steps: int) -> dict[str, Any]:
    """The implicit gradient in a price is zero, so that leaves the start."""
    theta, seconds = trained(ways["smoothing"], start, data, 0.15, steps)
    other = trained(ways["perturbations"], start, data, 0.15, seconds=seconds)[0]
    return {"smoothing": theta, "implicit": start, "perturbations": other}


def denoiser(rng: Any, factor: float) -> Scores:
    """The error over that of the best λ0 on a grid, from `factor` times that λ0."""
    clean = np.float32(4 * rng.normal(size=(1000, 50)) * (rng.uniform(size=(1000, 50)) < 0.1))
    noisy = clean + np.float32(rng.normal(size=clean.shape))

    def error(theta: Any) -> float:
        return np.mean((noisy * (noisy**2 > 2 * np.exp(theta)) - clean)[500:] ** 2)

    best = min(np.linspace(-2, 3, 100), key=error)
    found = prices(DENOISER, best + np.log(factor), (noisy[:500], clean[:500]), 300)
    return {
        name: error(theta) / error(best) for name, theta in (found | {"reference": best}).items()
    }


def columns(rng: Any) -> Scores:
    """The recovery of supports among 8 relevant columns, each with a decoy of correlation 0.95."""
    A = rng.normal(size=(400, 25, 8))
    A = np.float32(np.dstack([A, 0.95 * A + 0.31 * rng.normal(size=A.shape)]))
    x = np.float32(rng.choice([-1, 0, 0, 0, 1], (400, 16)) * (np.arange(16) < 8))
    b = np.float32(np.einsum("kij,kj->ki", A, x) + 1.5 * rng.normal(size=(400, 25)))

    def recovery(theta: Any) -> float:
        found = REGRESSIONS["solve"](np.float32(theta + np.zeros(16)), (A[200:], b[200:])) != 0
        sizes = np.maximum(found.sum(1), (x[200:] != 0).sum(1))
        return float(np.mean(np.sum(found & (x[200:] != 0), 1) / np.maximum(sizes, 1)))

    best = max(np.linspace(0, 3, 13), key=recovery)
    found = prices(REGRESSIONS, np.full(16, best), ((A[:200], b[:200]), x[:200]), 150)
    return {name: recovery(theta) for name, theta in (found | {"reference": best}).items()}


PIXELS = 10
KEEP = jp.nn.TopK(PIXELS)


def misfit(mask: Any, theta: Any, key: Any, X: Any, y: Any) -> jax.Array:
    def given(scores: Any) -> jax.Array:
        logits = X * KEEP.mask(scores)[None] @ theta["W"] + theta["c"][None]
        return optax.losses.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    def dense() -> jax.Array:  # so that the weights of a pixel that is out stay ready for it
        return optax.losses.softmax_cross_entropy_with_integer_labels(
            X @ theta["W"] + theta["c"][None], y
        ).mean()

    return mask(given, theta["scores"], key) + 0.3 * dense()


MASKS = {
    "smoothing": lambda f, scores, key: f(scores + 0.05 * jax.random.normal(key, scores.shape)),
    "implicit": lambda f, scores, key: f(jax.lax.stop_gradient(scores)),
    "perturbations": lambda f, scores, key: optax.perturbations.make_perturbed_fun(f, 4, 0.1)(
        key, scores
    ),
}
MISFITS = {name: functools.partial(misfit, mask) for name, mask in MASKS.items()}


def pixels(rng: Any) -> Scores:
    """The accuracy of a logistic model on 10 pixels. The reference has a group Lasso's."""
    X, y = load_digits(return_X_y=True)
    X, y = np.float32(X - X.mean(0))[order := rng.permutation(len(y))] / 8, y[order]
    data, chosen = (X[:1000], y[:1000]), {}
    start = {"scores": 0.01 * rng.normal(size=64), "W": np.zeros((64, 10)), "c": np.zeros(10)}
    theta, seconds = trained(MISFITS["smoothing"], start, data, 0.03, 1500)
    chosen["smoothing"], chosen["implicit"] = theta["scores"], start["scores"]
    chosen["perturbations"] = trained(MISFITS["perturbations"], start, data, 0.03, seconds=seconds)[
        0
    ]["scores"]
    penalty = jp.GroupL1(1.0, np.arange(65), weights=np.arange(65) < 64)
    path = jp.path(
        jp.Multinomial(np.c_[data[0], np.ones(1000, "f")], data[1]), penalty, ratio=0.2, warn=False
    )
    norms = np.linalg.norm(path.x[:, :64], axis=2)
    chosen["reference"] = norms[np.argmax(np.count_nonzero(norms, axis=1) >= PIXELS)]

    def accuracy(scores: Any) -> float:
        own = X[:, np.argsort(scores)[-PIXELS:]]
        return (
            LogisticRegression(max_iter=1000).fit(own[:1000], y[:1000]).score(own[1000:], y[1000:])
        )

    return {name: accuracy(scores) for name, scores in chosen.items()}


def costs() -> Iterator[list[Any]]:
    """The time of a value and its smoothed gradient, over that of the value, for 64 lanes."""
    rng = np.random.default_rng(0)
    A, ys = np.float32(rng.normal(size=(40, 60)) / 40**0.5), np.float32(rng.normal(size=(64, 40)))
    solves = {
        "Lasso": (jp.minimize, lambda y: jp.LeastSquares(A, y), jp.L1(0.5)),
        "ℓ0": (jp.minimize, lambda y: jp.LeastSquares(A, y), jp.L0(0.5)),
        "best_subset": (jp.best_subset, lambda y: jp.LeastSquares(A, y), jp.L0(max_nonzero=5)),
        "LP": (jp.minimize, lambda y: jp.Quadratic(np.zeros((40, 40), "f"), y), grid_flow()),
    }
    for name, (solve, loss, penalty) in solves.items():

        def score(y: Any, solve: Any = solve, loss: Any = loss, penalty: Any = penalty) -> Any:
            return jnp.sum(jnp.sin(1 + solve(loss(y), penalty, smoothing=jp.Relative()).x))

        jobs = (jax.jit(jax.vmap(one)) for one in (score, jax.value_and_grad(score)))
        plain, both = (first_and_warm(functools.partial(job, ys)) for job in jobs)
        yield [name, both[0], 1e3 * plain[1], both[1] / plain[1]]


TASKS = {
    "items": {"5 of 20 items: regret (reference: true weights)": items},
    "paths": {"Shortest paths: regret": paths},
    "denoiser": {
        "Denoiser from λ0/30: error over the grid's best": lambda rng: denoiser(rng, 1 / 30),
        "Denoiser from 5·λ0": lambda rng: denoiser(rng, 5),
    },
    "columns": {"A λ0 for each column: recovery (reference: best single λ0)": columns},
    "pixels": {"10 pixels: accuracy (reference: group Lasso)": pixels},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=[*TASKS, "cost"], default=[*TASKS, "cost"])
    args, ways = (
        parser.parse_args(),
        ["smoothing", "implicit", "perturbations", "two-stage", "reference"],
    )

    def row(name: str, task: Callable[[Any], Scores]) -> list[Any]:
        runs = [task(np.random.default_rng(seed)) for seed in range(args.seeds)]
        return [
            name,
            *(float(np.mean([run[way] for run in runs])) if way in runs[0] else "" for way in ways),
        ]

    print_machine()
    if tasks := [task for kind in args.only for task in TASKS.get(kind, {}).items()]:
        print_table(["Task", *ways], (row(*task) for task in tasks))
    if "cost" in args.only:
        print_table(["Solve", "First, s", "Value, ms", "With the gradient, over that"], costs())


if __name__ == "__main__":
    main()
