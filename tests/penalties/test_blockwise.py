"""`h.blockwise`, against a Python loop over the blocks, and `L0` on a ball, against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, regression

import jaxprox as jp

RNG = np.random.default_rng(0)
INNER = {
    "count": jp.L0(0.1, l1=0.1, max_nonzero=2),
    "box": jp.Box(np.array([-1, 0, 0, 0.5]), 1),
    "simplex": jp.Simplex(),
    "variation": jp.TotalVariation(0.3),
    "sum": jp.L0(max_nonzero=2) + jp.Sphere(),
    "own": jp.CustomSet(lambda v: v - v.mean()),
}


@pytest.mark.parametrize("name", INNER)
def test_each_block_gets_the_penalty(name):
    h, x = INNER[name], RNG.normal(size=(3, 8, 2))
    expected = np.empty_like(x)
    for i, j, k in np.ndindex(3, 2, 2):
        expected[i, 4 * j : 4 * j + 4, k] = h.prox(x[i, 4 * j : 4 * j + 4, k], 0.7)
    whole = h.blockwise(4, axis=1)
    found = jax.jit(lambda h, x: h.prox(x, 0.7))(whole, x) if name != "own" else whole.prox(x, 0.7)
    close(found, expected, 1e-12)
    close(whole(found), sum(map(h, expected.transpose(0, 2, 1).reshape(-1, 4))), 1e-12)


def test_a_tree_and_a_step_for_each_coordinate():
    x, steps = {"a": np.ones((2, 2)), "b": -np.ones(2)}, {"a": np.eye(2), "b": 0.5}
    found = jp.L1(np.array([0.1, 0.4])).blockwise().prox(x, steps)
    close(found["a"], [[0.9, 1], [1, 0.6]])
    close(found["b"], [-0.95, -0.8])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.L1().blockwise(0), "positive integer"),
        (lambda: jp.L1().blockwise(3).prox(np.ones(8)), "does not divide"),
        (lambda: jp.L1().blockwise(axis=1)(np.ones(8)), "no axis 1"),
        (lambda: jp.L1().blockwise(4).prox(np.ones(8), -1), "non-negative"),
        (lambda: jp.L0(min_nonzero=5).blockwise(4).prox(np.ones(8)), "min_nonzero exceeds"),
        (lambda: jp.L0(max_nonzero=0) + jp.Sphere(), "a sphere needs"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_two_of_four_on_raw_columns_and_its_derivative():
    A, b = regression(n=40, p=8)
    sizes, h = 10.0 ** np.arange(-4, 4), jp.L0(max_nonzero=2).blockwise(4)

    def solve(b, sizes):
        return jp.minimize(jp.LeastSquares(A * sizes[None], b), h).x * sizes

    x, change = jax.jit(lambda b: jax.jvp(lambda b: solve(b, sizes), (b,), (b**2,)))(b)
    close(x, solve(b, np.ones(8)))
    assert (x != 0).reshape(2, 4).sum(1).tolist() == [2, 2]
    close(x[x != 0], np.linalg.lstsq(A[:, x != 0], b)[0])
    close(change[x != 0], np.linalg.lstsq(A[:, x != 0], b**2)[0])


@pytest.mark.slow
def test_a_sum_with_no_prox_and_a_path():
    K, Y = RNG.normal(size=(2, 4)), RNG.normal(size=(4, 3))
    h = jp.L1(0.3).of(K) + jp.Ball(1.0)
    sol = jp.minimize(jp.LeastSquares(np.diag([1.0, 2, 5, 1]), Y), h.blockwise(axis=0))
    each = [jp.minimize(jp.LeastSquares(np.diag([1.0, 2, 5, 1]), y), h).x for y in Y.T]
    close(sol.x, np.transpose(each), 1e-5)
    loss = jp.LeastSquares(*regression(n=40, p=8))
    blocks, plain = (jp.path(loss, h) for h in (jp.L1().blockwise(4), jp.L1()))
    close(blocks.x, plain.x, 1e-5)


def on_support(v, kept, step, l1, l2, radius, is_sphere):
    """A grid over the length, along the one direction that can be best."""
    sizes = np.where(kept, np.maximum(abs(v) - step * l1, 0), 0)
    if not sizes.any():
        sizes = np.eye(len(v))[np.argmax(kept * abs(v))] * kept
    lengths = np.array([radius]) if is_sphere else np.linspace(0, radius, 2001)
    return np.outer(lengths, np.sign(v) * sizes / max(np.linalg.norm(sizes), 1e-300))


@pytest.mark.parametrize("kind", [jp.Sphere, jp.Ball])
def test_l0_on_a_sphere_or_in_a_ball(kind):
    @jax.jit
    def solve(v, step, lam, l1, l2, least, most, radius):
        h = kind(radius) + jp.L0(lam, l1, l2, least, most)
        return h(z := h.prox(v, step)) + jnp.sum((z - v) ** 2) / (2 * step)

    for _ in range(60):
        v, (step, radius) = RNG.normal(size=5), RNG.uniform(0.2, 2, 2)
        lam, l1, l2 = RNG.exponential(0.5, 3) * (RNG.random(3) < 0.6)
        least, most = np.sort(RNG.integers([0, 1], 6))
        best = np.inf
        for kept in map(np.array, itertools.product([False, True], repeat=5)):
            if (kind is jp.Sphere) <= kept.sum() <= most:
                z = on_support(v, kept, step, l1, l2, radius, kind is jp.Sphere)
                costs = (l1 * abs(z) + l2 * z**2 + (z - v) ** 2 / (2 * step)).sum(1)
                best = min(best, costs.min() + lam * max(kept.sum(), least))
        close(solve(v, step, lam, l1, l2, least, most, radius), best, 1e-5)


@pytest.mark.slow
def test_a_sparse_principal_component_and_its_derivative():
    B = RNG.normal(size=(30, 7))
    C, h = B.T @ B, jp.L0(max_nonzero=3) + jp.Sphere()
    supports = [list(some) for some in itertools.combinations(range(7), 3)]
    most = max(np.linalg.eigvalsh(C[np.ix_(some, some)])[-1] for some in supports)
    best = jp.multistart(jp.Quadratic(-C), h, RNG.normal(size=(32, 7))).best()
    close(best.value, -most / 2)
    kept, change = np.flatnonzero(best.x), np.diag(np.arange(7.0))
    slope = jax.jvp(lambda C: jp.minimize(jp.Quadratic(-C), h, best.x).x ** 2, (C,), (change,))[1]
    inner = np.ix_(kept, kept)
    ends = [np.linalg.eigh((C + t * change)[inner])[1][:, -1] ** 2 for t in (1e-5, -1e-5)]
    close(slope[kept], (ends[0] - ends[1]) / 2e-5, 1e-5)


def test_a_ball_off_the_origin_is_another_set():
    assert not (jp.L0(0.1) + jp.Ball(1.0, 0.5)).has_prox
    close((jp.L0(max_nonzero=1) + jp.Sphere()).prox(np.float32([1e-25, -2e-25])), [0, -1])
