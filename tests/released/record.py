"""Records what a release promises: its public names, and files that users may have stored.

Run it with the released commit installed:
`python tests/released/record.py tests/released/<commit>`.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jax.experimental.sparse import BCOO

import jaxprox as jp
from jaxprox import sklearn as estimators

MODULES = ["jaxprox", *(f"jaxprox.{m}" for m in ("nn", "optax", "sklearn", "plot", "datasets"))]

# Whole numbers and quarters, so that the data is the same on every machine.
A = (np.arange(96).reshape(24, 4) ** 3 % 23 - 11) / 4
b = A @ [2, -1, 0, 0.25] + (np.arange(24) ** 2 % 7 - 3) / 4
GROUPS = [0, 0, 1, 2]


def exported(base):
    kinds = [getattr(jp, name) for name in jp.__all__]
    return [k for k in kinds if isinstance(k, type) and issubclass(k, base) and k is not base]


def solve(name, **options):
    """The solve that the checkpoint `name` belongs to."""
    if name == "default_sum":
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(2.0).of(np.eye(4)), **options)
    solver = None if name == "default" else getattr(jp, name)()
    on_sets = name in ("ProjectedGradient", "RegularizedBCD")
    penalty = jp.Box(-0.5, 1.5) if on_sets else jp.L1(2.0)
    return jp.minimize(jp.LeastSquares(A, b), penalty, None, solver, **options)


def wells(x):
    return ((x**2 - 1) ** 2).sum() + x[0] / 4


def draw(key):
    return jax.random.normal(key, (2,))


def many_starts(name, **options):
    """The run that the checkpoint `name` of `multistart` belongs to. It has two chunks."""
    if name == "table":
        starts = (np.arange(2400).reshape(600, 4) ** 3 % 31 - 15) / 4
        return jp.multistart(jp.LeastSquares(A, b), jp.L0(2.0), starts, **options)
    return jp.multistart(wells, None, draw, starts=600, key=jax.random.key(0), keep=3, **options)


def mixed_table():
    """Numbers with gaps, words, whole numbers and truth values."""
    rows, table = np.arange(24), A.astype(object)
    table[::5, 0], table[:, 1] = np.nan, np.array(["x", "y", "z"])[rows % 3]
    table[:, 2], table[:, 3] = (rows % 4).tolist(), (rows % 5 < 2).tolist()
    return table


def qp_layer(seed):
    return jp.nn.QuadraticProgram(4, inequalities=2, equalities=1, key=jax.random.key(seed))


def layer(seed):
    return jp.nn.SparseCoding(4, 6, jp.L1(0.1 + seed), learn="lam", key=jax.random.key(seed))


def arguments(function):
    """Each argument's name, kind and plain default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(value):
        plain = isinstance(value, str | int | float | tuple | None)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "some"

    return [[one.name, one.kind.name, default(one.default)] for one in found]


def surface():
    """Every public name and member, with its arguments if it can be called."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            found[label] = arguments(value) if inspect.isfunction(value) else None
            if not inspect.isclass(value):
                continue
            ours = [kind for kind in value.__mro__ if kind.__module__.startswith("jaxprox")]
            members = {member for kind in ours for member in vars(kind)}
            if dataclasses.is_dataclass(value):
                members |= {field.name for field in dataclasses.fields(value)}
            for member in members | {"__init__"}:
                if member[0] != "_" or member in ("__init__", "__call__", "__getitem__"):
                    method = getattr(value, member, None)
                    generated = member.startswith("set_") and member.endswith("_request")
                    callable_ = inspect.isfunction(method) and not generated
                    found[f"{label}.{member}"] = arguments(method) if callable_ else None
    return found


def objects():
    """Each object to pickle, with what it gives."""
    loss, x = jp.LeastSquares(A, b), np.array([0.5, -1, 0, 2])
    parts = jp.NPG(jp.Adaptive(), jp.AverageOf(0.5))
    fitted = [
        estimators.ProximalEstimator(penalty=jp.ElasticNet(0.1), solver=parts).fit(A, b),
        estimators.ProximalEstimator(jp.Logistic, jp.GroupL1(0.05, GROUPS)).fit(A, b > 0),
        estimators.BestSubsetRegressor(max_nonzero=2).fit(A, b),
        estimators.BestSubsetClassifier(0.05, effort=0).fit(A, b > 0),
        estimators.BestSubsetRegressorCV(cv=2, effort=None).fit(A, b),
        estimators.BestSubsetClassifierCV(sizes=[1, 2], cv=2, effort=None).fit(A, b > 0),
    ]
    losses = [
        jp.LeastSquares(A, b, np.arange(24) % 3),
        jp.LeastSquares(BCOO.fromdense(A), b),
        jp.Logistic(A, b > 0),
        jp.Huber(A, b, delta=0.5),
        jp.Poisson(A, abs(b)),
        jp.Quadratic(A.T @ A, -b @ A),
    ]
    penalties = [
        *(jp.Zero(), jp.L1(0.5), jp.ElasticNet(0.5), jp.MCP(0.5), jp.SCAD(0.5), jp.NonNegative()),
        *(jp.Box(-1, 1), jp.Ball(), jp.L1Ball(), jp.Simplex(), jp.SparseSimplex(2)),
        *(jp.Hyperplane(x, 1), jp.HalfSpace(x, 1), jp.Affine(A[:2], b[:2]), jp.PerLeaf(jp.L1())),
        jp.L0(0.1, 0.2, 0.3, max_nonzero=2, lower=-0.5),
        jp.GroupL1(0.5, GROUPS),
        jp.GroupL0(0.1, GROUPS, within=jp.Ball()),
        jp.GroupL0(0.1, GROUPS, within=jp.Simplex()),
    ]
    rules = (jp.Spectral, jp.Dual, jp.Hybrid, jp.DualOnRejection, jp.Alternating, jp.Cyclic)
    solvers = [kind() for kind in exported(jp.Solver)]
    others = [kind() for kind in (*rules, jp.Fixed, jp.Interpolated, jp.BFGS, jp.ExactHessian)]
    names = ["default", "default_sum", *(type(solver).__name__ for solver in solvers)]
    fitted += [
        estimators.ProximalEstimatorCV(penalty=jp.L1(), alphas=5, cv=2).fit(A, b),
        estimators.ProximalEstimator(jp.Multinomial).fit(A, np.arange(24) % 3),
        estimators.BestSubsetRegressor(max_nonzero=2, certify=True).fit(A, b),
    ]
    losses += [
        jp.Cox(A, np.arange(24) % 7, np.arange(24) % 4 > 0, 1 + np.arange(24) % 2),
        jp.Gamma(A, 1 + abs(b)),
        jp.Tweedie(A, abs(b), offset=b / 9),
        jp.NegativeBinomial(A, np.round(abs(b)), dispersion=0.5),
    ]
    penalties += [
        *(jp.Pinball(0.3), jp.Slope(0.2), jp.TotalVariation(0.5), jp.Sphere()),
        *(jp.BoxSection(1.0, 1.0, -1, 1), jp.Polyhedron(A[:3], abs(b[:3]))),
        *(jp.SparseGroupL1(0.5, GROUPS), jp.L1(0.5) + jp.Box(-1, 1), jp.L0(0.1) + jp.Simplex()),
        jp.TotalVariation(0.5) + jp.L1(0.2),
    ]
    others += [jp.Stabilized()]
    sums = [jp.Simplex() + jp.L1(0.5).of(A[:3], b[:3]), jp.Ball() + jp.Affine(A[:1], b[:1] / 9)]
    matrix, table = np.outer(x, x) - 1, mixed_table()
    encoded = [
        estimators.ProximalEstimator(categorical=[1, 2, 3], missing="indicator").fit(table, b),
        estimators.BestSubsetRegressor(0.0, categorical="auto", missing="median").fit(table, b),
    ]
    rows = np.arange(24)
    losses += [jp.Cox(A, 1 + rows % 7, rows % 4 > 0, strata=rows % 2, entry=rows % 7 // 2)]
    penalties += [jp.L1(0.5).around(x)]
    others += [jp.Relative()]
    cv = jp.cross_validate(loss, jp.ElasticNet(), num=5, folds=3, second={"l1_ratio": [0.5, 1]})
    return {
        "estimators": [(one, one.predict(A)) for one in fitted],
        "losses": [(one, float(one(x))) for one in losses],
        "penalties": [(one, np.asarray(one.prox(x, 0.5))) for one in penalties],
        "solvers": solvers,
        "parts": others,
        "solution": jp.minimize(loss, jp.L1(2.0), trace=True, max_steps=60),
        "unfinished": {n: solve(n, max_steps=2, resumable=True, warn=False) for n in names},
        "cross_validation": (cv, repr(cv)),
        "optimality": jp.optimality(loss, jp.L0(0.5), x),
        "layer": (layer(1), np.asarray(layer(1)(A[0]))),
        "sums": [(one, jp.minimize(loss, one)) for one in sums],
        "spectral": [
            (one, np.asarray(one.prox(matrix, 0.5)))
            for one in (jp.NuclearNorm(0.5), jp.Rank(max_rank=1), jp.PositiveSemidefinite())
        ],
        "certificate": jp.certify(loss, jp.L0(0.5)),
        "selection": jp.select(loss, jp.L1(), num=5),
        "solve_layer": jp.nn.SolveLayer(jp.LeastSquares, jp.Box(-1.0, 1.0), learn=("upper",)),
        "encoded": [(one, one.predict(table), one.get_feature_names_out()) for one in encoded],
        "qp": jp.minimize(loss, jp.Polyhedron(A[:3], 0.25) + jp.Box(-1, 1)),
        "qp_layer": (qp_layer(1), np.asarray(qp_layer(1)(x))),
        "top_k": jp.nn.TopK(2),
        "many_starts": (kept := many_starts("function"), kept.distinct()),
        "planted": jp.datasets.planted(jax.random.key(0), 6, 4, 2),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, stored = Path(sys.argv[1]), objects()
    (folder / "checkpoints").mkdir(parents=True, exist_ok=True)
    lines = [
        f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(surface().items())
    ]
    (folder / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pkl").write_bytes(pickle.dumps(stored))
    eqx.tree_serialise_leaves(folder / "layer.eqx", layer(1))
    for name, part in stored["unfinished"].items():
        part.checkpoint.save(folder / "checkpoints" / f"{name}.ckpt")
    eqx.tree_serialise_leaves(folder / "qp_layer.eqx", qp_layer(1))
    for name in ("table", "function"):
        many_starts(name, checkpoint=folder / f"multistart_{name}.ckpt", max_seconds=0)
