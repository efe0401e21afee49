import jax
import numpy as np
import pytest
from problems import close, exhaustive, lasso, regression, uneven
from scipy.special import comb, expit
from sklearn import metrics
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64
from jaxprox.runtime.threads import map_on_cores
from jaxprox.subsets.best_subset import search as best_subset_search

A, b = regression(noise=1.0)
LOSS = jp.LeastSquares(A, b)
LAMS = np.array([2.0, 30, 0.3, 8, 500])


@pytest.mark.parametrize("mode", ["auto", "batch"])
def test_cross_validation_agrees_with_scikit_learn(mode):
    lams = np.geomspace(60, 0.5, 12)
    peer = LassoCV(alphas=lams / 30, cv=KFold(3), fit_intercept=False, tol=1e-13).fit(A, b)
    cv = jp.cross_validate(LOSS, jp.L1(), lams, folds=KFold(3), mode=mode, tol=1e-11)
    close(2 * cv.fold_errors, peer.mse_path_.T)
    close(cv.lam, 30 * peer.alpha_)
    close(cv.x, peer.coef_)
    mean, margin = peer.mse_path_.mean(1), peer.mse_path_.std(1, ddof=1) / 3**0.5
    assert cv.lam_1se == lams[mean <= mean.min() + margin[mean.argmin()]].max()


@pytest.mark.parametrize("x64", [False, True])
def test_cores_keep_the_order_and_the_precision_of_the_caller(x64, capsys):
    with enable_x64(x64):
        results = map_on_cores(lambda i: jax.numpy.ones(()) * i, range(5), progress=True)
    assert [(float(r), r.dtype.itemsize) for r in results] == [(i, 4 + 4 * x64) for i in range(5)]
    assert "5/5" in capsys.readouterr().err


def test_a_second_grid_and_a_column_that_vanishes_in_a_fold():
    rare = np.column_stack([A, np.arange(30) == 0])
    ratios, loss = [0.05, 1.0], jp.LeastSquares(rare, b)
    cv = jp.cross_validate(loss, jp.ElasticNet(), LAMS, folds=3, second={"l1_ratio": ratios})
    alone = [
        jp.cross_validate(loss, jp.ElasticNet(1, r), LAMS, folds=3).errors.min() for r in ratios
    ]
    close(cv.second_errors, alone)
    assert cv.second["l1_ratio"] == ratios[np.argmin(alone)]
    assert np.isfinite(cv.fold_errors).all()


@pytest.mark.parametrize("strategy", ["decreasing", "increasing", "adaptive"])
@pytest.mark.slow
def test_l0_strategies_find_the_true_support(strategy):
    A, b = regression(7, n=400, p=20, noise=1.0)
    train, held_out = jp.LeastSquares(A[:60], b[:60]), jp.LeastSquares(A[60:], b[60:])
    cv = jp.cross_validate(train, jp.L0(), validation=held_out, strategy=strategy)
    assert np.array_equal(cv.x != 0, abs(np.linalg.lstsq(A, b)[0]) > 0.5)
    close(cv.errors[cv.index], held_out(cv.x) / 340)
    assert "3 nonzero" in repr(cv)


def test_l0_folds_against_exhaustive_search():
    A, b = uneven(0)
    cv = jp.cross_validate(jp.LeastSquares(A, b), jp.L0(), sizes=[1, 0], folds=np.arange(25) % 2)
    for fold in (0, 1):
        test = np.arange(25) % 2 == fold
        slopes = b[~test] @ A[~test] / np.sum(A[~test] ** 2, axis=0)
        j = np.argmax(slopes * (b[~test] @ A[~test]))
        residuals = b[test] - slopes[j] * A[test, j], b[test]
        close(cv.fold_errors[fold], np.mean(np.square(residuals), axis=1) / 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jp.cross_validate(LOSS, jp.L1(), folds=31), "at most the 30 rows"),
        (lambda: jp.cross_validate(jp.Logistic(A, np.arange(30) == 0), jp.L1()), "only one class"),
        (lambda: jp.cross_validate(LOSS, jp.L1(), folds=[([0], [99])]), "row numbers"),
        (lambda: jp.cross_validate(LOSS, jp.L0(), second={"l2": [-1]}), "l2 must be non-negative"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_metrics_agree_with_scikit_learn():
    labels, test = b > 0, np.arange(30) % 3 == 0
    x = jp.minimize(jp.Logistic(A[~test], labels[~test]), jp.L1(2 / 3)).x
    mean, y = expit(A[test] @ x), labels[test]
    expected = {
        "deviance": 2 * metrics.log_loss(y, mean),
        "squared": metrics.brier_score_loss(y, mean),
        "absolute": metrics.mean_absolute_error(y, mean),
        "misclassification": metrics.zero_one_loss(y, mean > 0.5),
        "auc": 1 - metrics.roc_auc_score(y, mean),
        metrics.log_loss: metrics.log_loss(y, mean),
    }
    for metric, error in expected.items():
        cv = jp.cross_validate(
            jp.Logistic(A, labels), jp.L1(), [1.0], folds=[(~test, test)], metric=metric
        )
        close(cv.errors, [error])


def test_the_relaxed_lasso_blends_in_the_refit():
    cv = jp.cross_validate(LOSS, jp.L1(), LAMS, folds=3, relax=True)
    x, plain = lasso(A, b, 8), np.zeros(12)
    plain[x != 0] = np.linalg.lstsq(A[:, x != 0], b)[0]
    for one in cv.second_results:
        close(one.path.x[3], plain + one.second["relax"] * (x - plain))
    assert cv.errors.min() == cv.second_errors.min() and cv.second["relax"] < 1


def test_criteria_follow_their_formulas():
    A, b = uneven(0)
    sizes, fit = np.arange(6), 25 * np.log(2 * exhaustive(A, b)[:6] / 25)
    bic = fit + sizes * np.log(25)
    expected = {"aic": fit + 2 * sizes, "bic": bic, "ebic": bic + 2 * np.log(comb(10, sizes))}
    for criterion, scores in expected.items():
        choice = jp.select(jp.LeastSquares(A, b), jp.L0(), sizes=sizes, criterion=criterion)
        close(choice.scores, scores)
        assert choice.size == np.argmin(scores) == np.count_nonzero(choice.x)


@pytest.mark.slow
def test_among_many_columns_the_true_ones_are_chosen_and_stable():
    A, b = regression(2, n=60, p=300, noise=0.5)
    choice = jp.select(jp.LeastSquares(A, b), jp.L0())
    assert np.count_nonzero(choice.x) == 3 and "3 nonzero" in repr(choice)
    with pytest.warns(UserWarning, match="largest model"):
        jp.select(jp.LeastSquares(A, b), jp.L0(), criterion="aic")
    for penalty in (jp.L0(10.0), jp.L1(30.0)):
        shares = jp.selection_frequencies(
            jp.LeastSquares(A, b), penalty, subsamples=20, fraction=0.7
        )
        assert set(np.argsort(shares)[-3:].tolist()) == set(np.flatnonzero(choice.x))
    assert len(jp.plot.frequencies(shares, most=5).patches) == 5


@pytest.mark.slow
def test_a_flat_quick_path_is_searched_at_large_supports(monkeypatch):
    """With 24 effects and 120 rows, quick moves predict no better than the empty model."""
    both, held = jp.datasets.planted(jax.random.key(1), n=240, p=480, k=24), []

    def search(walks, effort):
        held.append(np.count_nonzero(walks.problem.x0))  # the quick path's solution there
        return best_subset_search(walks, 0)

    monkeypatch.setattr("jaxprox.validation.l0_folds.search", search)
    seen, unseen = (jp.LeastSquares(both.A[i::2], both.b[i::2]) for i in (0, 1))
    jp.cross_validate(seen, jp.L0(), validation=unseen)
    assert max(held) >= 24
