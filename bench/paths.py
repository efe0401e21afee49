"""Paths of 100 λ with an intercept, by the default call, beside glmnet and the Python peers.

python bench/paths.py [--only glmnet|peers|others|scaling ...] [--tables diabetes ...]

"Excess" is the most by which our objective is above the peer's at any λ, over the loss at zero.
The default `tol` is tighter than glmnet's, so the speed-up at glmnet's accuracy is given too.
"""

import argparse
import functools
import itertools
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import jax
import joblib
import numpy as np
from helpers.glmnet import AVAILABLE, glmnet
from helpers.harness import first_and_warm, peak_gib, print_machine, print_table, timed
from helpers.path_peers import PEERS, quietly
from helpers.path_problems import FAMILIES, SPARSE, TABLES, Table, generated
from scipy.special import logsumexp
from scipy.stats import gmean

import jaxprox as jp

jax.config.update("jax_enable_x64", True)

SLACK = 1e-6  # a Python peer may end this far above us
GIVE_UP = 1.5  # seconds, after which it is not tried at a tighter tolerance


def excess(objective: Callable[[Any], Any], ours: Any, theirs: Any) -> float:
    """Over the λ that the peer reached."""
    ours, size = np.asarray(ours), abs(objective(0 * theirs[:1])[0])
    return float(np.max(objective(ours)[: len(theirs)] - objective(theirs)) / size)


def elastic(table: Table, family: str, ratio: float, xs: np.ndarray) -> np.ndarray:
    w, lams = xs[:, :-1], table.lams(family, ratio)[: len(xs)]
    return table.misfits(family, xs) + lams * np.sum(ratio * abs(w) + (1 - ratio) * w**2 / 2, 1)


def at_equal_accuracy(job: Callable[..., Any], objective: Any, best: Any, theirs: Any) -> float:
    """Our seconds at the loosest `tol` that ends no further above `best` than the peer, or NaN."""
    allowed = excess(objective, theirs, np.asarray(best)[: len(theirs)])
    for tol in 10.0 ** -np.arange(4, 9):
        seconds, path = timed(functools.partial(job, tol=tol))
        if excess(objective, path.x, np.asarray(best)) <= allowed:
            return (
                min(seconds, timed(functools.partial(job, tol=tol))[0]) if seconds < 5 else seconds
            )
    return np.nan


def beside_glmnet(names: list[str]) -> Iterator[Any]:
    gains = []
    for name in names:
        table = TABLES[name]()
        for family, ratio in itertools.product(FAMILIES, (1.0,) if name in SPARSE else (1.0, 0.5)):
            lams, weights = table.lams(family, ratio), table.weights
            penalty = (
                jp.L1(weights=weights) if ratio == 1 else jp.ElasticNet(1, ratio, weights=weights)
            )
            job = functools.partial(jp.path, table.loss(family), penalty, lams, warn=False)
            first, warm, path = first_and_warm(job)
            seconds, xs = glmnet(table.X, table.y[family], family, ratio, lams)
            objective = functools.partial(elastic, table, family, ratio)
            equal = np.fmin(warm, at_equal_accuracy(job, objective, path.x, xs))
            gains.append((seconds / warm, seconds / equal))
            above, done = f"{excess(objective, path.x, xs):.0e}", int(path.converged.sum())
            yield name, family, ratio, first, warm, seconds, gains[-1][0], above, gains[-1][1], done
    for label, (own, equal) in (("Geometric mean", gmean(gains)), ("Least", np.min(gains, 0))):
        yield label, *[""] * 5, own, "", equal, ""


def loosest(run: Callable[[float], Any], objective: Any, ours: Any) -> tuple[float, Any]:
    """A peer's seconds at the loosest tolerance that comes within `SLACK`, and that or `None`."""
    for tol in 10.0 ** -np.arange(3, 9):
        seconds, xs = timed(functools.partial(run, tol))
        if xs is None:
            return np.nan, None
        if np.max(objective(xs) - objective(ours)) <= SLACK * abs(objective(0 * ours[:1])[0]):
            return min(
                seconds, timed(functools.partial(run, tol))[0]
            ) if seconds < 1 else seconds, tol
        if seconds > GIVE_UP:
            break
    return seconds, None


def cell(seconds: float, tol: Any) -> Any:
    return seconds if tol else "" if np.isnan(seconds) else f"> {seconds:.2g}"


def with_folds(table: Table, family: str, pool: joblib.Parallel) -> list[Any]:
    X, y, lams, labels = (
        table.X,
        table.y[family],
        table.lams(family, 1),
        np.arange(len(table.X)) % 5,
    )
    problem = table.loss(family), jp.L1(weights=table.weights), lams
    _, warm, path = first_and_warm(lambda: jp.path(*problem))
    objective, found = functools.partial(elastic, table, family, 1), {}
    for peer in PEERS:
        run = functools.partial(quietly, peer, X, y, family)
        run(lams[:2] / len(y), 1e-2)
        found[peer] = loosest(functools.partial(run, lams / len(y)), objective, np.asarray(path.x))
    folded = {"glmnet": glmnet(X, y, family, 1, lams, labels + 1)[0]} if AVAILABLE else {}
    reached = {peer: both for peer, both in found.items() if both[1]}
    if reached:
        peer = min(reached, key=reached.__getitem__)
        settings = family, lams / len(y), reached[peer][1]
        rows = [labels != k for k in range(6)]
        fits = [joblib.delayed(quietly)(peer, X[i], y[i], *settings) for i in rows]
        folded[peer] = first_and_warm(lambda: pool(fits))[1]
    ours = first_and_warm(lambda: jp.cross_validate(*problem, folds=labels).path)[1]
    best = min(folded, key=folded.__getitem__)
    return [warm, *(cell(*both) for both in found.values()), ours, best, folded[best] / ours]


def beside_peers(names: list[str]) -> Iterator[Any]:
    with joblib.Parallel(n_jobs=-1) as pool:
        for name in (name for name in names if name not in ("wide", "tall", *SPARSE)):
            table = TABLES[name]()
            for family in FAMILIES:
                yield name, family, *with_folds(table, family, pool)


def grouped(table: Table) -> list[Any]:
    """Groups of five neighbours."""
    X, y, groups = table.X, table.y["gaussian"], np.arange(table.X.shape[1]) // 5
    members = groups[:, None] == np.unique(groups)
    lams = np.sqrt((y @ X) ** 2 @ members).max() * np.geomspace(1, 0.01, 100)
    weights = np.append(np.ones(members.shape[1]), 0)
    penalty = jp.GroupL1(1, np.append(groups, len(groups)), weights=weights)
    first, warm, path = first_and_warm(
        functools.partial(jp.path, table.loss("gaussian"), penalty, lams)
    )

    def objective(xs: np.ndarray) -> np.ndarray:
        norms = np.sqrt(xs[:, :-1] ** 2 @ members).sum(axis=1)
        return table.misfits("gaussian", xs) + lams[: len(xs)] * norms

    options = {"groups": np.arange(0, len(groups), 5), "penalty": weights[:-1]}
    run = functools.partial(quietly, "adelie", X, y, "gaussian", lams / len(y), **options)
    seconds, tol = loosest(run, objective, np.asarray(path.x))
    return [first, warm, cell(seconds, tol), seconds / warm, ""]


def concave(table: Table, gamma: float = 3.0) -> list[Any]:
    """The minima are local, so the last cell is our mean objective over skglm's."""
    X, y, lams = table.X, table.y["gaussian"], table.lams("gaussian", 1)
    penalty = jp.MCP(1, gamma / len(y), weights=table.weights)
    job = functools.partial(jp.path, table.loss("gaussian"), penalty, lams, warn=False)
    first, warm, path = first_and_warm(job)
    run = functools.partial(quietly, "skglm", X, y, "gaussian", tol=1e-5, gamma=gamma)
    run(lams[:2] / len(y))
    seconds, xs = timed(functools.partial(run, lams / len(y)))

    def objective(xs: np.ndarray) -> float:
        w = np.minimum(abs(xs[:, :-1]), gamma * lams[:, None] / len(y))
        terms = lams[:, None] * w - len(y) * w**2 / (2 * gamma)
        return np.mean(table.misfits("gaussian", xs) + terms.sum(axis=1))

    return [first, warm, seconds, seconds / warm, objective(np.asarray(path.x)) / objective(xs)]


def softmax(table: Table) -> list[Any]:
    """The classes are the thirds of the response, with noise."""
    z = table.y["gaussian"] + np.random.default_rng(0).normal(size=len(table.X)) / 2
    y, A = np.digitize(z, np.quantile(z, [1 / 3, 2 / 3])), np.c_[table.X, np.ones(len(z))]
    hot = np.eye(3)[y]
    lams = np.max(abs(table.X.T @ (hot - hot.mean(0)))) * np.geomspace(1, 0.01, 100)

    def objective(xs: np.ndarray) -> np.ndarray:
        fit = np.sum(logsumexp(A @ xs, axis=2) - np.sum(A @ xs * hot, axis=2), axis=1)
        return fit + lams[: len(xs)] * abs(xs[:, :-1]).sum(axis=(1, 2))

    problem = jp.Multinomial(A, y), jp.L1(weights=table.weights), lams
    return with_glmnet(problem, objective, glmnet(table.X, y, "multinomial", 1, lams))


def survival(table: Table) -> list[Any]:
    """Times drawn around the response, with no ties, and 30% censored."""
    rng, X = np.random.default_rng(0), table.X
    time, event = rng.exponential(np.exp(-table.y["gaussian"])), rng.uniform(size=len(X)) < 0.7
    loss, order = jp.Cox(X, time, event), np.argsort(-time)
    lams = float(jp.lam_max(loss, jp.L1())) * np.geomspace(1, 0.01, 100)

    def objective(xs: np.ndarray) -> np.ndarray:
        z = xs @ X[order].T
        fit = (np.logaddexp.accumulate(z, axis=1) - z) @ event[order]
        return fit + lams[: len(xs)] * abs(xs).sum(axis=1)

    peer = glmnet(X, np.r_[time, event], "cox", 1, lams)
    return with_glmnet((loss, jp.L1(), lams), objective, peer)


def with_glmnet(problem: Any, objective: Any, peer: tuple[float, np.ndarray]) -> list[Any]:
    first, warm, path = first_and_warm(lambda: jp.path(*problem))
    return [first, warm, peer[0], peer[0] / warm, f"{excess(objective, path.x, peer[1]):.0e}"]


def others(names: list[str]) -> Iterator[Any]:
    jobs = {"MCP, skglm": concave} | ({"Group ℓ1, adelie": grouped} if "adelie" in PEERS else {})
    jobs |= {"Multinomial, glmnet": softmax, "Cox, glmnet": survival} if AVAILABLE else {}
    for label, job in jobs.items():
        for name in (
            name for name in names if name in ("diabetes", "permeability", "tissue", "cells")
        ):
            yield label, name, *job(TABLES[name]())


def grown(n: int, p: int) -> tuple[float, float]:
    """The seconds of an ℓ1 logistic path, and the peak memory. It has a process of its own."""
    table = generated(n, p)
    problem = table.loss("binomial"), jp.L1(weights=table.weights), table.lams("binomial", 1)
    return first_and_warm(lambda: jp.path(*problem))[1], peak_gib()


def scaling() -> Iterator[Any]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for shape in ((5000, 200), (50_000, 200), (200, 5000), (200, 50_000)):
            yield *shape, *pool.apply(grown, shape)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["glmnet", "peers", "others", "scaling"])
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    args = parser.parse_args()
    print_machine()
    times = ["First, s", "Warm, s", "Peer, s", "Speed-up", "Excess"]
    folds = ["5 folds, jaxprox", "Fastest peer", "Speed-up"]
    tables = {
        "glmnet": (
            ["Table", "Family", "ℓ1 ratio", *times, "At equal accuracy", "Converged"],
            beside_glmnet(args.tables),
        ),
        "peers": (["Seconds", "Family", "jaxprox", *PEERS, *folds], beside_peers(args.tables)),
        "others": (["Path, peer", "Table", *times], others(args.tables)),
        "scaling": (["Rows", "Columns", "Warm, s", "Peak, GiB"], scaling()),
    }
    if not AVAILABLE:
        print("There is no Rscript, so glmnet is left out.")
        del tables["glmnet"]
    for name, (header, rows) in tables.items():
        if not args.only or name in args.only:
            print_table(header, rows)


if __name__ == "__main__":
    main()
