import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, regression

import jaxprox as jp

LABELS = np.array([7, 2, 2, 9, 7, 4, 2, 9])
MEMBERS = [np.flatnonzero(label == LABELS) for label in np.unique(LABELS)]


def on_ball(v, radius, center):
    return center + (v - center) * min(1, radius / max(np.linalg.norm(v - center), 1e-300))


def rounded(v):
    return jnp.maximum(jnp.round(v), 1)


WITHIN = {
    "anywhere": (None, lambda v: v),
    "box": (jp.Box(-1, 0.5), lambda v: np.clip(v, -1, 0.5)),
    "box without 0": (jp.Box(0.5, 2), lambda v: np.clip(v, 0.5, 2)),
    "ball": (jp.Ball(1.2), lambda v: on_ball(v, 1.2, 0)),
    "ball without 0": (jp.Ball(0.5, 1), lambda v: on_ball(v, 0.5, 1)),
    "hyperplane": (jp.Hyperplane(1, 2), lambda v: v + (2 - v.sum()) / len(v)),
    "function": (rounded, lambda v: np.maximum(np.round(v), 1)),
    "list": ([jp.Box(0.5, 2)] * 4, lambda v: np.clip(v, 0.5, 2)),
}


@pytest.mark.parametrize("name", WITHIN)
def test_group_l0_against_enumeration(name):
    within, project = WITHIN[name]
    rng = np.random.default_rng(0)
    for _ in range(30):
        v = rng.choice([0, 0, 1, -1, 0.3, 2.2], len(LABELS))
        lam, step = rng.choice([0, 0.25, 0.5], 4), rng.choice([0.1, 1, 30])
        least, most = np.sort(rng.integers(0, 5, 2))
        off = np.array([np.sum(v[i] ** 2) for i in MEMBERS]) / (2 * step)
        on = lam + np.array([np.sum((v[i] - project(v[i])) ** 2) for i in MEMBERS]) / (2 * step)
        best = min(
            np.where(keep, on, off).sum()
            for keep in itertools.product([False, True], repeat=4)
            if least <= sum(keep) <= most
        )
        penalty = jp.GroupL0(lam, LABELS, least, most, within)
        z = np.asarray(penalty.prox(v, step))
        close(penalty(z) + np.sum((z - v) ** 2) / (2 * step), best, 1e-10)


def test_too_few_groups_are_infeasible_only_if_their_sets_exclude_zero():
    x = np.where(LABELS == 2, 1.0, 0)
    assert jp.GroupL0(0.5, LABELS, min_groups=3)(x) == 1.5
    assert jp.GroupL0(0.5, LABELS, min_groups=3, within=jp.Box(1, 2))(x) == np.inf
    assert jp.GroupL0(0.5, LABELS, within=jp.Box(2, 3))(x) == np.inf


def test_parameters_and_labels_can_be_traced():
    def active(lam, least, most, labels):
        z = jp.GroupL0(lam, labels, least, most).prox(jnp.ones(8), 1.0)
        return jnp.stack([z[i[0]] != 0 for i in MEMBERS])

    cases = np.array([0.0, 9, 0.75]), np.array([0, 3, 0]), np.array([2, 4, 4])
    kept = jax.jit(jax.vmap(active, (0, 0, 0, None)))(*cases, LABELS)
    assert kept.astype(int).tolist() == [[1, 0, 1, 0], [1, 0, 1, 1], [1, 0, 1, 1]]


def test_labels_may_be_text_or_a_tree():
    v = np.array([3.0, 0.1, 4.0])
    close(jp.GroupL1(1.0, ["oil", "gas", "oil"]).prox(v, 1.0), [2.4, 0, 3.2])
    z = jp.GroupL1(1.0, {"a": [0, 1], "b": 0}).prox({"a": v[:2], "b": v[2:]}, 1.0)
    close(np.append(z["a"], z["b"]), [2.4, 0, 3.2])


def test_a_million_coordinates():
    rng = np.random.default_rng(1)
    labels, v = rng.integers(0, 10**5, 10**6), rng.normal(size=10**6)
    z = jp.GroupL0(0.0, labels, max_groups=1000, within=jp.Ball(100.0)).prox(v, 1.0)
    best = np.argsort(-np.bincount(labels, v**2))[:1000]
    close(z, np.where(np.isin(labels, best), v, 0), 0)


def test_group_lasso_meets_its_optimality_conditions():
    A, b = regression(p=8)
    weights = np.array([1, 0, 2, 30.0])
    x = np.asarray(jp.minimize(jp.LeastSquares(A, b), jp.GroupL1(3.0, LABELS, weights=weights)).x)
    pull = A.T @ (b - A @ x)
    assert not x[MEMBERS[3]].any()
    for i, weight in zip(MEMBERS, weights, strict=True):
        if x[i].any():
            close(pull[i], 3 * weight * x[i] / np.linalg.norm(x[i]), 1e-6)
        else:
            assert np.linalg.norm(pull[i]) <= 3 * weight


def test_row_sparsity_agrees_with_scikit_learn():
    from sklearn.linear_model import MultiTaskLasso

    A, b = regression()
    B = np.column_stack([b, regression(noise=1.0)[1], -2 * b])
    expected = MultiTaskLasso(8 / len(b), fit_intercept=False, tol=1e-13).fit(A, B).coef_.T
    close(jp.minimize(jp.LeastSquares(A, B), jp.GroupL1(8.0, np.arange(12))).x, expected)


def test_a_projection_applies_to_whole_rows_and_sees_new_closures(compilations):
    def solve(level):
        within = jp.GroupL0(0.1, [0, 1], within=lambda v: jnp.maximum(v, level))
        return jp.minimize(jp.LeastSquares(np.eye(2), [[0.9, 2], [0.1, 0]]), within).x

    close(solve(np.array([1.0, 1.0])), [[1, 2], [0, 0]])
    compilations.clear()
    second = solve(np.array([1.5, 1.0]))
    assert not compilations
    close(second, [[1.5, 2], [0, 0]])
