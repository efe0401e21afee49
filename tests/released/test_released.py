"""What was released keeps working. `record.py` made the files here, at the commit they name."""

import functools
import json
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import record
from problems import close, lasso, sampled
from record import A, b
from scipy.optimize import lsq_linear
from sklearn.base import clone

import jaxprox as jp

RELEASES = [Path(__file__).parent / commit for commit in ("8c1960c", "8fe6ca8", "661cc4f")]
FIRST, SECOND, THIRD = RELEASES
CHECKPOINTS = sorted(file.stem for file in (THIRD / "checkpoints").iterdir())
X = np.array([0.5, -1, 0, 2])


@functools.cache
def opened(folder):
    # scikit-learn warns about an estimator from any other version of its own.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return pickle.loads((folder / "objects.pkl").read_bytes())


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def stored(folder):
    return opened(folder)


def test_every_name_member_and_argument_is_still_there(folder):
    now = record.surface()
    for name, then in json.loads((folder / "api.json").read_text()).items():
        assert name in now
        if then is None or name == "jaxprox.Status.__init__":  # `Enum`'s, which Python 3.15 lacks
            continue
        positional = [one for one in then if one[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert all(one in now[name] for one in then), name
        added = [one for one in now[name] if one not in then]
        assert all(default != "required" or "VAR" in kind for _, kind, default in added), name


def test_a_new_process_finds_a_moved_class_before_it_has_imported_anything():
    script = r"import pickle; print(pickle.loads(b'cjaxprox.selection.path\nPath\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "Path\n"


def test_estimators_predict_and_fit_again(stored):
    for estimator, predictions in stored["estimators"]:
        close(estimator.predict(A) * 1.0, predictions * 1.0, 1e-12)
        assert repr(clone(estimator)).startswith(type(estimator).__name__)
    estimator, predictions = stored["estimators"][0]
    assert estimator.solver.reference.decay == 0.5
    close(estimator.fit(A, b).predict(A), predictions, 1e-6)


def test_losses_and_penalties_give_the_same_values(stored):
    for loss, value in stored["losses"]:
        close(loss(X), value, 1e-10)
    for penalty, z in stored["penalties"]:
        close(penalty.prox(X, 0.5), z, 1e-12)
    close(jp.minimize(stored["losses"][1][0], stored["penalties"][1][0]).x, lasso(A, b, 0.5))


def test_solvers_and_their_parts_equal_new_ones(stored, folder):
    assert len(stored["solvers"]) == {FIRST: 17, SECOND: 21, THIRD: 22}[folder]
    for one in stored["solvers"] + stored["parts"]:
        assert eqx.tree_equal(one, getattr(jp, type(one).__name__)())


def test_results_are_whole(stored):
    sol, (cv, text) = stored["solution"], stored["cross_validation"]
    close(sol.x, lasso(A, b, 2.0))
    assert sol.converged and sol.trace.value[sol.steps] == sol.value and "converged" in repr(sol)
    assert isinstance(cv, jp.CrossValidation) and isinstance(cv.path, jp.Path) and repr(cv) == text
    assert cv.path[cv.index].x.tolist() == cv.x.tolist()
    assert isinstance(stored["optimality"].move, jp.Move) and not stored["optimality"].stationary
    assert stored["planted"].loss(np.zeros(4)) > 0


def test_a_layer_opens_from_a_pickle_and_from_its_leaves(stored, folder):
    layer, codes = stored["layer"]
    close(layer(A[0]), codes)
    close(eqx.tree_deserialise_leaves(folder / "layer.eqx", record.layer(0))(A[0]), codes)


@pytest.mark.parametrize("folder", [SECOND, THIRD], ids=lambda folder: folder.name)
def test_sums_matrices_and_proofs(stored):
    for penalty, sol in stored["sums"]:
        assert sol.converged and "converged" in repr(sol)
        close(jp.minimize(jp.LeastSquares(A, b), penalty).x, sol.x, 1e-6)
    for penalty, z in stored["spectral"]:
        close(penalty.prox(np.outer(X, X) - 1, 0.5), z, 1e-12)
    assert stored["certificate"].optimal and "optimal" in repr(stored["certificate"])
    assert stored["selection"].x.shape == (4,)
    close(stored["solve_layer"].penalty().upper, 1.0)


def test_encodings_multipliers_and_minima():
    stored = opened(THIRD)
    for estimator, predictions, names in stored["encoded"]:
        close(estimator.predict(record.mixed_table()), predictions, 1e-12)
        assert estimator.get_feature_names_out().tolist() == names.tolist()
    sol = stored["qp"]
    assert sol.method == "QP" and stored["solution"].method == "Auto(NPG)"
    close((A @ sol.x - b) @ A + sol.duals[0] @ A[:3] + sol.duals[1], 0)
    kept, minima = stored["many_starts"]
    assert kept.distinct().count.tolist() == minima.count.tolist() and minima.starts == 600
    layer, x = stored["qp_layer"]
    close(layer(X), x)
    close(eqx.tree_deserialise_leaves(THIRD / "qp_layer.eqx", record.qp_layer(0))(X), x)
    close(stored["top_k"](X), [0.5, 0, 0, 2])


@pytest.mark.parametrize("name", sampled(["function", "table"], "function"))
def test_a_multistart_checkpoint_goes_on(name, tmp_path, monkeypatch):
    file = shutil.copy(THIRD / f"multistart_{name}.ckpt", tmp_path)
    half = record.many_starts(name, checkpoint=file, target=np.inf)
    assert half.distinct().starts == 300
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="another problem"):
        patch.setattr(record, "wells", lambda x: (x**2).sum())
        patch.setattr(record, "b", 2 * b)
        record.many_starts(name, checkpoint=file)
    done, unbroken = record.many_starts(name, checkpoint=file), record.many_starts(name)
    close(done.value, unbroken.value)
    assert sorted(done.distinct().count) == sorted(unbroken.distinct().count)  # values tie


@pytest.mark.parametrize("name", sampled(CHECKPOINTS, "NPG", "PANOC"))
@pytest.mark.filterwarnings("ignore:A checkpoint takes this quadratic program")
@pytest.mark.whole
def test_a_checkpoint_goes_on_from_a_file_and_from_a_pickle(name):
    expected = lasso(A, b, 2.0)
    if name in ("ProjectedGradient", "RegularizedBCD"):
        expected = lsq_linear(A, b, (-0.5, 1.5), tol=1e-14).x
    for folder in RELEASES:
        if (part := opened(folder)["unfinished"].get(name)) is None:
            assert folder != THIRD
            continue
        for source in (folder / "checkpoints" / f"{name}.ckpt", part.checkpoint):
            held = record.solve(name, resume=source, max_steps=2, warn=False)
            close(held.x, part.x, 1e-12)
            assert jax.tree.leaves((held.steps, held.stats)) == jax.tree.leaves(
                (part.steps, part.stats)
            )
            done = record.solve(name, resume=source)
            assert done.converged
            close(done.x, expected, 1e-5)
