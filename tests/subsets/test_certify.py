"""`certify` against enumeration."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from problems import close, regression
from scipy.special import expit

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64
from jaxprox.subsets.proofs.model import FREE, IN, OUT
from jaxprox.subsets.proofs.perspective import _branch

P = 8
SUPPORTS = [np.flatnonzero(bits) for bits in itertools.product([0, 1], repeat=P)]


def draw(seed, n):
    """Correlated columns of unlike size, and then an intercept. Every third has duplicates."""
    rng = np.random.default_rng(seed)
    A, b = regression(seed, n, P, k=4, noise=2.0, correlation=rng.uniform(0, 0.95))
    A[:, 1] = A[:, 0] if seed % 3 == 0 else A[:, 1]
    A[:, 2] = A[:, 3] - A[:, 4] if seed % 6 == 0 else A[:, 2]
    return np.c_[A * rng.lognormal(0, 0.5, P) + 3, np.ones(n)], b + 5, rng.integers(1, 3, n)


def least_squares(A, b, w, S, l2, box):
    S = np.append(S, P)
    table = np.vstack([A[:, S] * np.sqrt(w)[:, None], np.sqrt(2 * l2) * np.eye(len(S))[:-1]])
    target = np.append(b * np.sqrt(w), np.zeros(len(S) - 1))
    if box is None:
        return np.sum((table @ np.linalg.lstsq(table, target)[0] - target) ** 2) / 2
    edges = [
        np.append(np.full(len(S) - 1, e), s * np.inf) for e, s in zip(box, (-1, 1), strict=True)
    ]
    return scipy.optimize.lsq_linear(table, target, edges, "bvls", tol=1e-13).cost


def logistic(A, b, w, S, l2, box):
    X, ridge = A[:, np.append(S, P)] * np.sign(b - 5)[:, None], l2 * np.append(S >= 0, 0)
    x = 0 * X[0]
    for _ in range(15):
        wrong = expit(-X @ x)
        hessian = X.T @ (X * (w * wrong * (1 - wrong))[:, None]) + 2 * np.diag(ridge)
        x = x + np.linalg.solve(hessian, (w * wrong) @ X - 2 * ridge * x)
    return w @ np.logaddexp(0, -X @ x) + ridge @ x**2


def check(seeds, fit, n, l2, box=None):
    for seed in seeds:
        A, b, w = draw(seed, n)
        loss = jp.Logistic(A, b > 5, w) if fit is logistic else jp.LeastSquares(A, b, w)
        fits = np.array([fit(A, b, w, S, l2, box) for S in SUPPORTS])
        sizes, free = np.array([len(S) for S in SUPPORTS]), np.arange(P + 1) == P
        edges = [np.where(free, s * np.inf, e) for e, s in zip(box or (), (-1, 1), strict=False)]
        for lam, most in ((0.02 * fits[0], None), (0, 3), (0.01 * fits[0], 2)):
            penalty = jp.L0(lam, 0, l2, 0, most, *edges, weights=~free)
            best = np.min((fits + lam * sizes)[sizes <= (most or P)])
            early = jp.certify(loss, penalty, np.zeros(P + 1), max_nodes=1 + seed % 5)
            proof = jp.certify(loss, penalty, np.zeros(P + 1))
            for one in (early, proof):
                assert one.bound <= best * (1 + 1e-12) and np.all(one.history[:, 3] <= one.bound)
                assert not one.optimal or one.value <= best * (1 + 1.001e-4)
                close(one.value, loss(one.x) + penalty(one.x))
            assert proof.optimal and proof.gap <= 1e-4, (seed, lam, most, proof)


@pytest.mark.slow
def test_least_squares_with_no_ridge():
    check(range(40), least_squares, 20, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        (least_squares, 7, 0.3),
        (least_squares, 20, 0.0, (-1.0, 0.7)),
        (least_squares, 20, 0.1, (0.2, 2.0)),
        (logistic, 30, 0.2),
    ],
    ids=["wide", "box", "away from zero", "logistic"],
)
def test_the_relaxation(case):
    check(range(15), *case)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [jp.L0(3.0, l2=5.0), jp.L0(l2=5.0, max_nonzero=2)])
def test_a_working_set_among_many_columns(penalty):
    A, b = regression(1, 40, 150, k=2, noise=0.5, correlation=0.2)
    pairs = np.array(list(itertools.combinations(range(150), 2)))
    gram, pull = A.T @ A + 10 * np.eye(150), b @ A
    x = np.linalg.solve(gram[pairs[:, :, None], pairs[:, None]], pull[pairs][..., None])[..., 0]
    best = b @ b / 2 - np.max(np.sum(x * pull[pairs], axis=1)) / 2 + 2 * penalty.lam
    proof = jp.certify(jp.LeastSquares(A, b), penalty, np.zeros(150))
    assert proof.optimal and proof.bound <= best and proof.value <= best * (1 + 1e-4)


A, b, _ = draw(1, 20)
LOSS, PENALTY = jp.LeastSquares(A, b), jp.L0(1.0, weights=np.arange(P + 1) < P)


@pytest.mark.slow
def test_every_early_end_keeps_a_bound(monkeypatch, capsys):
    proof = jp.certify(LOSS, PENALTY, progress=True)
    assert "gap" in capsys.readouterr().err and "optimal" in repr(proof)
    assert len(jp.plot.bounds(proof).lines) == 2
    assert jp.certify(LOSS, PENALTY, max_seconds=0).reason == "max_seconds"
    monkeypatch.setattr("jaxprox.subsets.proofs.pool.POOL_BYTES", 1)
    short = jp.certify(LOSS, PENALTY, np.zeros(P + 1))
    assert short.bound <= proof.value and short.optimal == (short.reason == "gap")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxprox.subsets.proofs.pool.OpenNodes.push", interrupt)
    stopped = jp.certify(LOSS, PENALTY)
    assert stopped.reason == "interrupt" and not stopped.optimal and stopped.bound <= proof.value


def test_raw_float32_data():
    raw = (A * np.geomspace(1e6, 1, P + 1)).astype(np.float32)
    exact = jp.certify(jp.LeastSquares(raw.astype(float), b.astype(np.float32)), PENALTY)
    with enable_x64(False):
        proof = jp.certify(jp.LeastSquares(raw, b), PENALTY)
    assert proof.optimal and proof.x.dtype == np.float32 and float(proof.bound) <= exact.value


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jp.certify(jp.LeastSquares(A[:5], b[:5]), PENALTY), "Add a ridge"),
        (lambda: jp.certify(jp.Logistic(A, b > 5), jp.L0(1.0, lower=0)), "Add a ridge"),
        (lambda: jp.certify(LOSS, jp.L1()), "needs LeastSquares or Logistic"),
        (lambda: jp.certify(LOSS, jp.L0(min_nonzero=1)), "min_nonzero"),
        (lambda: jp.certify(LOSS, PENALTY, gap=-1), "gap must be"),
        (lambda: jax.jit(lambda: jp.certify(LOSS, PENALTY))(), "concrete"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.parametrize("most", [1, 3, 16])
def test_children_share_out_their_parents_supports(most):
    rng = np.random.default_rng(most)
    marks = np.c_[rng.choice([FREE, FREE, IN, OUT], (9, P - 1)), np.full(9, FREE)]
    scores = np.where(marks == FREE, rng.integers(0, 4, marks.shape), -1)
    likely, worth = rng.choice([IN, OUT], marks.shape), rng.normal(size=marks.shape)
    parents, children, lifts = _branch(marks, scores, likely, worth, most)
    supports = np.array(list(itertools.product([OUT, IN], repeat=P)))

    def holds(nodes):
        return np.all((nodes[:, None] == FREE) | (nodes[:, None] == supports[None]), axis=2)

    def paid(nodes, worth):
        return np.sum(np.where(nodes == FREE, np.maximum(worth, 0), (nodes == IN) * worth), axis=1)

    for i in range(len(marks)):
        assert np.array_equal(holds(children[parents == i]).sum(axis=0), holds(marks)[i])
    close(lifts, paid(marks, worth)[parents] - paid(children, worth[parents]))


@pytest.mark.slow
def test_classes_and_a_box_among_many_columns():
    A, b = regression(1, 30, 110, k=1, noise=0.5, correlation=0.2)
    margins = np.sign(b)[:, None] * A

    def objective(x):
        return np.logaddexp(0, -margins * x).sum(axis=0) + x * x

    best = np.min([objective(x) for x in np.linspace(-0.7, 0.7, 1401)])
    penalty = jp.L0(l2=1.0, max_nonzero=1, lower=-0.7, upper=0.7)
    proof = jp.certify(jp.Logistic(A, b > 0), penalty, np.zeros(110))
    assert proof.optimal and proof.bound <= best and proof.value <= best * (1 + 1e-4)
