"""Each prox against a search over a fine grid, with values written out independently."""

import itertools

import jax
import numpy as np
import pytest
from problems import close

import jaxprox as jp
from jaxprox.penalties.sparsity.counting import largest

GRID = np.append(np.linspace(-8, 8, 32_001), 0)
STEPS = [0.05, 1.0, 2.7, 3.0, 40.0]


def mcp(x, lam, gamma):
    return np.where(abs(x) <= gamma * lam, lam * abs(x) - x**2 / (2 * gamma), gamma * lam**2 / 2)


def scad(x, lam, gamma):
    middle = (2 * gamma * lam * abs(x) - x**2 - lam**2) / (2 * (gamma - 1))
    outer = np.where(abs(x) <= gamma * lam, middle, lam**2 * (gamma + 1) / 2)
    return np.where(abs(x) <= lam, lam * abs(x), outer)


def boxed(x, lower, upper):
    return np.where((x == 0) | ((x >= lower) & (x <= upper)), 0, np.inf)


CASES = {
    "zero": (jp.Zero(), lambda x: 0 * x),
    "l1": (jp.L1(0.7), lambda x: 0.7 * abs(x)),
    "elastic net": (jp.ElasticNet(0.8, 0.25), lambda x: 0.2 * abs(x) + 0.3 * x**2),
    "mcp": (jp.MCP(0.6, 3.0), lambda x: mcp(x, 0.6, 3.0)),
    "scad": (jp.SCAD(0.6, 3.7), lambda x: scad(x, 0.6, 3.7)),
    "l0": (jp.L0(0.5), lambda x: 0.5 * (x != 0)),
    "l0 l1 l2": (jp.L0(0.2, 0.3, 0.4), lambda x: 0.2 * (x != 0) + 0.3 * abs(x) + 0.4 * x**2),
    "l0 in a box": (jp.L0(0.3, lower=-0.5, upper=2), lambda x: 0.3 * (x != 0) + boxed(x, -0.5, 2)),
    "l0 away from 0": (
        jp.L0(0.1, 0.2, lower=1, upper=2),
        lambda x: 0.1 * (x != 0) + 0.2 * abs(x) + boxed(x, 1, 2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_prox_beats_a_grid(name):
    penalty, term = CASES[name]
    v = np.append(np.random.default_rng(0).uniform(-7, 7, 60), [0, 1, -1, 0.6])
    for step in STEPS:
        z = np.asarray(penalty.prox(v, step))
        best = (term(GRID) + (GRID - v[:, None]) ** 2 / (2 * step)).min(axis=1)
        assert np.all(term(z) + (z - v) ** 2 / (2 * step) <= best + 1e-12)
        close(penalty(z), term(z).sum(), 1e-10)


@pytest.mark.parametrize("name", ["l1", "elastic net", "mcp", "scad", "l0 l1 l2"])
def test_complex_prox_keeps_the_phase(name):
    rng = np.random.default_rng(1)
    size, phase = np.append(rng.uniform(0, 4, 20), 0), np.exp(2j * np.pi * rng.uniform(size=21))
    penalty = CASES[name][0]
    close(penalty.prox(size * phase, 1.3), np.asarray(penalty.prox(size, 1.3)) * phase, 1e-12)


@pytest.mark.parametrize("kind", [jp.L1, jp.ElasticNet, jp.MCP, jp.SCAD, jp.L0])
def test_weights_scale_lam_and_zero_frees_a_coordinate(kind):
    v, weights = np.array([0.1, 1.5, -2.5]), np.array([0, 1, 2.0])
    z = kind(0.5, weights=weights).prox(v, 1.0)
    assert z[0] == v[0]
    close(z, kind(0.5 * weights).prox(v, 1.0), 1e-14)


def test_a_tie_goes_to_zero():
    assert jp.L0(0.5).prox([1.0, -1.0, 1.001], 1.0).tolist() == [0, 0, 1.001]


def test_cardinality_bounds_against_enumeration():
    rng = np.random.default_rng(2)
    supports = np.array(list(itertools.product([0, 1], repeat=6)))
    for _ in range(60):
        v = rng.choice([0, 0.5, -0.5, 1, 2, -3], 6)
        lam, step = rng.uniform(0, 1, 6), rng.choice(STEPS)
        least, most = np.sort(rng.integers(1, 7, 2))
        penalty = jp.L0(lam, min_nonzero=least, max_nonzero=most)
        allowed = supports[(supports.sum(1) >= least) & (supports.sum(1) <= most)]
        best = np.min(allowed @ lam + (1 - allowed) @ v**2 / (2 * step))
        z = np.asarray(penalty.prox(v, step))
        close(penalty(z) + np.sum((z - v) ** 2) / (2 * step), best, 1e-12)


def test_the_count_is_exact_under_ties_and_can_be_traced():
    keep = jax.vmap(lambda k: jp.L0(max_nonzero=k).prox(np.ones(4), 1.0))(np.arange(6))
    close(keep, np.tril(np.ones((6, 4)), -1))


def test_unpenalised_coordinates_are_not_counted():
    penalty = jp.L0(max_nonzero=1, weights=[0, 1, 1])
    assert penalty.prox([0.1, 2.0, 3.0], 1.0).tolist() == [0.1, 0, 3]
    assert penalty([1.0, 1.0, 1.0]) == np.inf


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("length", [5, 43])
def test_the_largest_scores_are_those_of_a_stable_sort(length, device):
    rng = np.random.default_rng(0)
    scores = rng.choice([-np.inf, -1, -0.0, 0, 1e-30, 1, 2, np.inf], (200, length))
    scores[100:] = rng.normal(size=(100, length))
    counts = rng.integers(0, length + 2, 200)
    with jp.device_profile(device):
        found = jax.vmap(largest)(scores, counts)
    ranks = np.argsort(np.argsort(-scores, kind="stable"))
    assert np.array_equal(found, ranks < counts[:, None])
