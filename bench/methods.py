"""Compares the solvers: on 20 regressions with ℓ0, ℓ1 and MCP, and on harder special cases.

python bench/methods.py [--only profiles|constants|strategies|jaxopt|... ] [--plot FILE.png]
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from helpers.harness import import_jaxopt, print_machine, print_table, race, timed
from helpers.regressions import lasso_gap, real_regressions, regression_variants
from sklearn.datasets import load_breast_cancer

import jaxprox as jp

jax.config.update("jax_enable_x64", True)

SOLVERS = {
    "NPG": jp.NPG(),
    "NPG, Adaptive": jp.NPG(jp.Adaptive()),
    "VariableMetricNPG": jp.VariableMetricNPG(),
    "ANPG": jp.ANPG(),
    "NonmonotoneAPG": jp.NonmonotoneAPG(),
    "VariableStepAPG": jp.VariableStepAPG(),
    "ProximalGradient": jp.ProximalGradient(backtrack=False),
    "FISTA": jp.FISTA(backtrack=False),
    "ZeroFPR": jp.ZeroFPR(),
    "PANOC": jp.PANOC(),
    "TRDH": jp.TRDH(),
    "CoordinateDescent": jp.CoordinateDescent(),
    "BlockGradient": jp.BlockGradient(),
}
CONVEX_ONLY = {
    "ProximalQuasiNewton": jp.ProximalQuasiNewton(),
    "AcceleratedQuasiNewton": jp.AcceleratedQuasiNewton(),
}
MEASURES = ("gradients", "prox calls", "ms", "objective")


def measured(*problem: Any, **options: Any) -> tuple[float, jp.Solution]:
    """The time of a second solve. A shorter first one would not compile the check at its end."""
    solve = functools.partial(jp.minimize, *problem, warn=False, **options)
    jax.block_until_ready(solve())
    return timed(solve)


def problems() -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Eleven real regressions, and nine planted ones of one of their shapes."""
    yield from regression_variants()
    for seed, (correlation, rho) in enumerate(
        [("exponential", 0.5), ("exponential", 0.9), ("constant", 0.5)] * 3
    ):
        options = {"rho": rho, "correlation": correlation, "snr": (3, 10, 300)[seed // 3]}
        problem = jp.datasets.planted(jax.random.key(seed), 189, 499, 20, **options)
        yield np.asarray(problem.A), np.asarray(problem.b)


def penalised(A: np.ndarray, b: np.ndarray) -> tuple[jp.Loss, dict[str, jp.Penalty], float]:
    """The loss, three penalties of like strength, and the `tol` that means `‖ψ‖∞ ≤ 1e-5·L`."""
    top, L = np.max(abs(b @ A)), np.linalg.norm(A, 2) ** 2
    slope, height = 0.1 * top, 0.1 * top**2 / (2 * L)
    mcp = jp.MCP(slope, 2 * height / slope**2)
    penalties = {"ℓ0": jp.L0(height), "ℓ1": jp.L1(slope), "MCP": mcp}
    return jp.LeastSquares(A, b), penalties, 1e-5 * L / top


def profiles(plot: str | None) -> None:
    """From zero, for at most 5,000 iterations. The objective is over the best.

    A solver takes all the problems in a row, as the programs of all solvers cannot be kept at once.
    """
    cases = [penalised(A, b) for A, b in problems()]

    def runs(label: str, solver: jp.Solver) -> Iterator[list[Any]]:
        for loss, penalties, tol in cases:
            seconds, sol = measured(loss, penalties[label], None, solver, tol=tol)
            work = sol.stats.gradients, sol.stats.prox_calls, 1e3 * seconds
            yield [*work, sol.value, sol.steps, sol.converged]

    figure, axes = plt.subplots(3, 4, figsize=(16, 11), layout="constrained")
    for (label, penalty), row in zip(cases[0][1].items(), axes, strict=True):
        solvers = SOLVERS | CONVEX_ONLY if penalty.convex else SOLVERS
        by_solver = {name: list(runs(label, solver)) for name, solver in solvers.items()}
        table = np.array(list(by_solver.values()), float)
        table[..., 3] /= table[..., 3].min(axis=0)
        medians, converged = np.median(table[..., :-1], axis=1), table[..., -1]
        print_table(
            [f"{label}, medians", *MEASURES, "iterations", "converged"],
            zip(by_solver, *medians.T, converged.sum(axis=1), strict=True),
        )
        for i, (measure, ax) in enumerate(zip(MEASURES, row, strict=True)):
            costs = np.where(converged + (measure == "objective"), table[..., i], np.inf)
            jp.plot.performance_profile(dict(zip(by_solver, costs, strict=True)), ax)
            ax.set_title(f"{label}: {measure}")
            ax.get_legend().set_visible(measure == "objective")
    if plot:
        figure.savefig(plot, dpi=70)


def constants() -> Iterator[Any]:
    """NPG's memory, shrink and decrease, and then the extrapolated methods, on the ℓ0 problems.

    The published count is one gradient for each line search, with memory 5.
    """
    five = jp.MaxOf(5)
    solvers = {
        **{f"memory {m}": jp.NPG(reference=jp.MaxOf(m)) for m in (1, 5, 15, 50)},
        **{f"shrink {s}": jp.NPG(reference=five, shrink=s) for s in (0.1, 0.5, 0.9)},
        **{f"decrease {d}": jp.NPG(reference=five, decrease=d) for d in (1e-4, 0.1, 0.9)},
        "ANPG": jp.ANPG(),
        "ANPG, restart": jp.ANPG(restart=True),
        "NonmonotoneAPG": jp.NonmonotoneAPG(),
    }
    table = []
    for A, b in problems():
        loss, penalties, tol = penalised(A, b)
        problem = loss, penalties["ℓ0"], np.zeros(A.shape[1])
        table.append([])
        for solver in solvers.values():
            sol = jp.minimize(*problem, solver, tol=tol, warn=False)
            table[-1].append(
                [sol.stats.gradients, searches(solver, *problem, sol.steps), sol.value]
            )
    table = np.array(table, float)
    table[..., 2] /= table[..., 2].min(axis=1, keepdims=True)
    yield from zip(solvers, *np.median(table, axis=0).T, strict=True)


@jax.jit
def searches(solver: Any, loss: Any, penalty: Any, x0: Any, steps: Any) -> Any:
    """The line searches of `steps` iterations. An extrapolated method's safeguard is a second."""
    if not isinstance(solver, jp.ANPG | jp.NonmonotoneAPG):
        return steps

    def trial(now: Any) -> Any:
        state = solver.step(loss, penalty, now[0])
        return state, now[1] + state.accepted, now[2] + (state.accepted & now[0].memory.from_x)

    start = solver.init(loss, penalty, x0), 0, 0
    last = jax.lax.while_loop(lambda now: (now[1] < steps) & ~now[0].stalled, trial, start)
    return last[1] + last[2]


def strategies() -> Iterator[Any]:
    """The three ways through λ0, with NPG alone, on ten planted problems with validation rows."""
    for strategy in ("decreasing", "increasing", "adaptive"):
        rows = []
        for seed in range(10):
            both = jp.datasets.planted(jax.random.key(seed), 378, 499, 20)
            seen, held = (jp.LeastSquares(both.A[i::2], both.b[i::2]) for i in (0, 1))
            options = {"validation": held, "strategy": strategy, "effort": None, "warn": False}
            cv = jp.cross_validate(seen, jp.L0(), solver=jp.NPG(), **options)
            rows.append([jp.datasets.recovery(cv.x, both.x_true), cv.errors.min(), len(cv.lams)])
        yield strategy, *np.mean(rows, axis=0)


def beside_jaxopt() -> Iterator[Any]:
    """The planted Lasso at `λ = 0.1·λmax`, to a relative gap of 1e-6."""
    problem, jaxopt = jp.datasets.planted(jax.random.key(0)), import_jaxopt()
    A, b, loss = problem.A, problem.b, problem.loss
    lam, step = 0.1 * float(jp.lam_max(loss, jp.L1())), 1 / float(loss.lipschitz())

    @functools.partial(jax.jit, static_argnums=3)
    def peer(A: jax.Array, b: jax.Array, steps: int, stepsize: float) -> jax.Array:
        def smooth(x: jax.Array) -> jax.Array:
            return 0.5 * jnp.sum((A @ x - b) ** 2)

        solver = jaxopt.ProximalGradient(smooth, jaxopt.prox.prox_lasso, stepsize=stepsize, tol=0.0)
        start = jnp.zeros(A.shape[1])
        first = jaxopt.OptStep(start, solver.init_state(start, lam))
        return jax.lax.fori_loop(0, steps, lambda _, now: solver.update(*now, lam), first).params

    def ours(solver: jp.Solver) -> jax.Array:
        return jp.minimize(loss, jp.L1(lam), None, solver, stop="gap", tol=1e-6).x

    jobs = {
        "NPG": functools.partial(ours, jp.NPG()),
        "FISTA, step 1/L": functools.partial(ours, jp.FISTA(step)),
        "FISTA, backtracking": functools.partial(ours, jp.FISTA()),
    }
    for name, stepsize in (("jaxopt, step 1/L", step), ("jaxopt, backtracking", 0.0)):
        steps = 100
        while lasso_gap(A, b, lam, peer(A, b, steps, stepsize)) > 1e-6:
            steps = int(1.1 * steps)
        jobs[name] = functools.partial(peer, A, b, steps, stepsize)
    for name, (seconds, x) in race(jobs, 4).items():
        yield name, 1e3 * seconds, lasso_gap(A, b, lam, x)


def conditioning() -> Iterator[Any]:
    """To a relative gap of 1e-8 at `λ = λmax/1000`, within 200,000 or 3,000 iterations."""
    losses = (
        jp.LeastSquares(*real_regressions()["meats"]),
        jp.Logistic(*load_breast_cancer(return_X_y=True)),
    )
    solvers = {
        "FISTA": jp.FISTA(),
        "FISTA, grow=1": jp.FISTA(grow=1),
        "FISTA, restart": jp.FISTA(restart=True),
        "NPG": jp.NPG(),
        "ZeroFPR": jp.ZeroFPR(),
        "PANOC": jp.PANOC(),
        "ProximalQuasiNewton": jp.ProximalQuasiNewton(),
        "ProximalQuasiNewton, BFGS": jp.ProximalQuasiNewton(jp.BFGS()),
        "ProximalQuasiNewton, ExactHessian": jp.ProximalQuasiNewton(jp.ExactHessian()),
        "AcceleratedQuasiNewton": jp.AcceleratedQuasiNewton(),
        "AcceleratedQuasiNewton, varying BFGS": jp.AcceleratedQuasiNewton(jp.BFGS(), varying=True),
    }
    for name, solver in solvers.items():
        row, limit = [name], 3000 if hasattr(solver, "inner") else 200_000
        for loss in losses:
            penalty = jp.L1(1e-3 * jp.lam_max(loss, jp.L1()))
            seconds, sol = measured(
                loss, penalty, None, solver, stop="gap", tol=1e-8, max_steps=limit
            )
            row += [
                int(sol.stats.gradients),
                seconds,
                "yes" if sol.converged else f"gap {sol.residual:.0e}",
            ]
        yield row


def box() -> Iterator[Any]:
    """Nonnegative least squares on the diabetes data, which the remaining solvers can take too."""
    loss = jp.LeastSquares(*real_regressions()["diabetes"])
    solvers = {
        "NPG": jp.NPG(),
        "ProjectedGradient": jp.ProjectedGradient(),
        "BlockGradient": jp.BlockGradient(),
        "RegularizedBCD, degree 1": jp.RegularizedBCD(degree=1),
        "RegularizedBCD, degree 2": jp.RegularizedBCD(),
        "DerivativeFreeBCD": jp.DerivativeFreeBCD(),
    }
    for name, solver in solvers.items():
        seconds, sol = measured(loss, jp.NonNegative(), None, solver)
        yield name, int(sol.steps), int(sol.stats.values), 1e3 * seconds, f"{sol.value:.9f}"


def sweeps() -> Iterator[Any]:
    """What an iteration costs on the planted Lasso, for one start and for each of 64."""
    loss, starts = jp.datasets.planted(jax.random.key(0)).loss, jnp.zeros((64, 2000))
    solvers = jp.ProximalGradient(0.1), jp.BlockGradient(), jp.CoordinateDescent()
    options = {"max_steps": 40, "warn": False}
    columns = []
    for run, x0 in ((jp.minimize, None), (jp.multistart, starts)):
        jobs = {
            type(solver).__name__: functools.partial(run, loss, jp.L1(0.02), x0, solver, **options)
            for solver in solvers
        }
        each = np.array([seconds / sol.steps.sum() for seconds, sol in race(jobs).values()])
        columns += [1e3 * each, each / each[0]]
    yield from zip(jobs, *columns, strict=True)


def holder() -> Iterator[Any]:
    """`½‖Ax − b‖² + 5e-5·Σ|xᵢ|^1.5` down to 0.5, for 100 random problems of each kind."""

    @jax.jit
    def sweeps_made(solver: jp.Solver, *instances: jax.Array) -> jax.Array:
        def one(A: jax.Array, b: jax.Array, x0: jax.Array) -> jax.Array:
            def loss(x: jax.Array) -> jax.Array:
                return 0.5 * jnp.sum((A @ x - b) ** 2) + 5e-5 * jnp.sum(abs(x) ** 1.5)

            return jp.minimize(loss, None, x0, solver, max_steps=50_000).steps

        return jax.lax.map(lambda instance: one(*instance), instances)

    rng = np.random.default_rng(0)
    for draw in (rng.uniform, rng.normal):
        instances = [draw(size=(100, *shape)) for shape in ((10, 10), (10,), (10,))]
        for sigma in (1.0, 100.0):
            options = {"eps": 5e-5, "sigma": sigma, "target": 0.5}
            made = (sweeps_made(jp.DerivativeFreeBCD(n, **options), *instances) for n in (1, 2, 10))
            yield draw.__name__, sigma, *(f"{np.mean(s):.1f} ({np.median(s):.0f})" for s in made)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        choices=[
            "profiles",
            "constants",
            "strategies",
            "jaxopt",
            "conditioning",
            "box",
            "sweeps",
            "holder",
        ],
        nargs="+",
    )
    parser.add_argument("--plot", help="where to save the performance profiles")
    args = parser.parse_args()
    print_machine()
    per_problem = ["Gradients", "s", "Converged"]
    tables = {
        "constants": (["ℓ0, medians", "Gradients", "As published", "F over the best"], constants()),
        "strategies": (["Strategy", "Mean recovery", "Held-out error", "Solves"], strategies()),
        "jaxopt": (["Lasso", "ms", "Gap"], beside_jaxopt()),
        "conditioning": (["meats, then breast cancer", *per_problem * 2], conditioning()),
        "box": (["Box", "Iterations", "Values of f", "ms", "F"], box()),
        "sweeps": (["One iteration", "ms", "In gradients", "ms, batch", "In gradients"], sweeps()),
        "holder": (["Mean (median) sweeps", "σ₀", "1 block", "2 blocks", "10 blocks"], holder()),
    }
    if not args.only or "profiles" in args.only:
        profiles(args.plot)
    for name, (header, rows) in tables.items():
        if not args.only or name in args.only:
            print_table(header, rows)


if __name__ == "__main__":
    main()
