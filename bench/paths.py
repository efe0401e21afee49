"""Lasso paths and cross-validation beside scikit-learn, celer, skglm and adelie; choosing λ0.

python bench/paths.py [--only lasso|modes|recovery|held-out]

adelie pins an old NumPy, so it is optional. It runs on a new one after
`pip install ipython; pip install --no-deps adelie`.
"""

import argparse
import functools
import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import celer
import fastsparsegams
import jax
import joblib
import numpy as np
import skglm
from harness import print_machine, print_table, race, timed
from regressions import lasso_gap, real_regressions
from sklearn import linear_model
from sklearn.model_selection import KFold, train_test_split

import jaxprox as jp
from jaxprox.sklearn import BestSubsetRegressorCV

jax.config.update("jax_enable_x64", True)

CORES = joblib.cpu_count()
GAP = 1e-6
GIVE_UP = 3.0  # seconds, after which a peer is not tried at a tighter tolerance
MODES = ("decreasing", "batch")
FOLDS = KFold(5, shuffle=True, random_state=0)


# Each peer takes λ over the number of rows, and returns a row for each.
def by_sklearn(A: np.ndarray, b: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    return linear_model.lasso_path(A, b, alphas=alphas, tol=tol, max_iter=100_000)[1].T


def by_lars(A: np.ndarray, b: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    kinks, _, x = linear_model.lars_path(A, b, method="lasso", alpha_min=alphas[-1], max_iter=10**4)
    place = np.interp(-alphas, -kinks, np.arange(len(kinks)))
    share = place % 1
    return (
        x[:, np.floor(place).astype(int)] * (1 - share) + x[:, np.ceil(place).astype(int)] * share
    ).T


def by_celer(A: np.ndarray, b: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    return celer.celer_path(A, b, "lasso", alphas=alphas, tol=tol, prune=True)[1].T


def by_skglm(A: np.ndarray, b: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    return skglm.Lasso(tol=tol * alphas[0], fit_intercept=False).path(A, b, alphas)[1].T


def by_adelie(A: np.ndarray, b: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    import adelie

    options = {"intercept": False, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
    fit = adelie.grpnet(A, adelie.glm.gaussian(b), lmda_path=alphas, tol=tol**2, **options)
    return np.pad(fit.betas.toarray(), ((0, len(alphas) - len(fit.lmdas)), (0, 0)))


PEERS = {"scikit-learn": by_sklearn, "its LARS": by_lars, "celer": by_celer, "skglm": by_skglm}
if importlib.util.find_spec("adelie"):
    # adelie's default would pin this process, and the peers' workers with it, to one core.
    os.environ["OMP_PROC_BIND"] = "FALSE"
    PEERS["adelie"] = by_adelie


def quietly(peer: Callable[..., np.ndarray], A: np.ndarray, *rest: Any, **named: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return peer(np.asfortranarray(A), *rest, **named)


def lasso(name: str, A: np.ndarray, b: np.ndarray, pool: joblib.Parallel) -> list[Any]:
    """Each peer gets the loosest tolerance that meets the gap at every λ."""
    loss, lams = jp.LeastSquares(A, b), np.max(abs(b @ A)) * np.geomspace(1, 0.01, 100)
    alphas, options = lams / len(b), {"stop": "gap", "tol": GAP}

    def worst(xs: np.ndarray) -> float:
        return max(lasso_gap(A, b, lam, x) for lam, x in zip(lams, np.asarray(xs), strict=True))

    cells, reached = [], {}
    for label, peer in PEERS.items():
        quietly(peer, A, b, alphas[:2], 1e-3)
        for tol in 5 * 10.0 ** -np.arange(7, 11):
            seconds, xs = timed(functools.partial(quietly, peer, A, b, alphas, tol))
            if (gap := worst(xs)) <= GAP or seconds > GIVE_UP or peer is by_lars:
                break
        cells.append(seconds if gap <= GAP else f"{seconds:.2g}, gap {gap:.0e}")
        reached |= {label: (seconds, tol)} if gap <= GAP else {}
    fastest = min(reached, key=lambda label: reached[label][0])
    run = functools.partial(quietly, PEERS[fastest], alphas=alphas, tol=reached[fastest][1])
    rows = [np.arange(len(b)), *(train for train, _ in FOLDS.split(A))]
    jobs = {
        "path": lambda: jp.path(loss, jp.L1(), lams, **options).x,
        "peer": lambda: run(A, b=b),
        "folds": lambda: jp.cross_validate(loss, jp.L1(), lams, folds=FOLDS, **options).path.x,
        "peer folds": lambda: pool(joblib.delayed(run)(A[i], b=b[i]) for i in rows),
    }
    assert joblib.cpu_count() == CORES, "a peer has pinned the process to fewer cores"
    results = race(jobs, 3 if reached[fastest][0] > 0.2 else 12)
    assert max(worst(results[job][1]) for job in ("path", "folds")) <= GAP
    ours, peer, folds, peer_folds = (seconds for seconds, _ in results.values())
    cells[list(PEERS).index(fastest)] = peer
    return [name, ours, *cells, peer / ours, folds, peer_folds, peer_folds / folds]


def regressions() -> dict[str, Any]:
    planted = jp.datasets.planted(jax.random.key(0))
    return {"planted": (np.array(planted.A), np.array(planted.b))} | real_regressions()


def lassos() -> Iterator[Any]:
    with joblib.Parallel(n_jobs=CORES) as pool:
        for name, (A, b) in regressions().items():
            yield lasso(name, A, b, pool)


def modes() -> Iterator[Any]:
    """Paths with no exact method: the elastic net, and ℓ1 logistic on the sign of `b`."""
    for name, (A, b) in regressions().items():
        row = [name]
        for problem in (
            (jp.LeastSquares(A, b), jp.ElasticNet(1, 0.9)),
            (jp.Logistic(A, b > 0), jp.L1()),
        ):
            run = functools.partial(jp.path, *problem, stop="gap", tol=GAP)
            jax.block_until_ready([run(mode=mode, max_steps=1, warn=False) for mode in MODES])
            jobs = {mode: functools.partial(run, mode=mode, max_steps=10**5) for mode in MODES}
            row.append(" / ".join(f"{seconds:.2g}" for seconds, _ in race(jobs, 1).values()))
        yield row


def recovery(draws: int = 10) -> Iterator[Any]:
    rows = []
    for seed in range(draws):
        problem = jp.datasets.planted(jax.random.key(seed))
        held_out = jp.LeastSquares(problem.A, problem.b_validation)
        seconds, cv = timed(
            functools.partial(jp.cross_validate, problem.loss, jp.L0(), validation=held_out)
        )
        rows.append((float(jp.datasets.recovery(cv.x, problem.x_true)), seconds))
    recovered, seconds = np.transpose(rows)
    yield recovered.mean(), recovered.min(), np.median(seconds), seconds[0]


def held_out() -> Iterator[Any]:
    """One split with a quarter held out. Each method chooses its λ by five folds of the rest."""
    for name, data in real_regressions().items():
        A, A_test, b, b_test = train_test_split(*data, test_size=0.25, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            convex = linear_model.LassoCV(cv=FOLDS).fit(A, b)
            peer = fastsparsegams.cvfit(A, b, num_folds=5, max_support_size=min(100, *A.shape))
        x = peer.coeffs[0].toarray()[:, np.argmin(peer.cv_means[0])]
        ours = BestSubsetRegressorCV(cv=FOLDS).fit(A, b)
        fits = [
            (ours.coef_, ours.intercept_),
            (x, b.mean() - A.mean(0) @ x),
            (convex.coef_, convex.intercept_),
        ]
        errors = (np.mean((A_test @ w + c - b_test) ** 2) / np.var(b_test) for w, c in fits)
        yield (
            name,
            *(f"{e:.3f} ({np.count_nonzero(w)})" for e, (w, _) in zip(errors, fits, strict=True)),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["lasso", "modes", "recovery", "held-out"])
    args = parser.parse_args()
    print_machine()
    after = ["Speed-up", "5 folds, jaxprox", "5 folds, fastest peer", "Speed-up"]
    tables = {
        "lasso": (["Seconds", "jaxprox", *PEERS, *after], lassos()),
        "modes": (["Seconds, " + " / ".join(MODES), "Elastic net", "ℓ1 logistic"], modes()),
        "recovery": (["Mean recovery", "Least", "Median s", "First call, s"], recovery()),
        "held-out": (["MSE over variance (nonzeros)", "jaxprox", "L0Learn", "LassoCV"], held_out()),
    }
    for name, (header, rows) in tables.items():
        if args.only in (None, name):
            print_table(header, rows)


if __name__ == "__main__":
    main()
