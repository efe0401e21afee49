"""A status can be trusted: in any units, in both precisions, and on awkward input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import by_cvxpy, regression

import jaxprox as jp
from jaxprox.runtime.profile import enable_x64

cp = pytest.importorskip("cvxpy")

A, b = regression(n=24, p=6, noise=1.0)
G = np.random.default_rng(1).normal(size=(4, 6))
LOSSES = {
    "squares": (jp.LeastSquares, lambda z: cp.sum_squares(z - b) / 2),
    "huber": (jp.Huber, lambda z: cp.sum(cp.huber(z - b)) / 2),
}
# With the sizes of the rows, the columns and the objective.
PENALTIES = {
    "l1": (lambda rows, columns, size: jp.L1(size * columns), lambda x: cp.norm1(x)),
    "polyhedron": (
        lambda rows, columns, size: jp.Polyhedron(G * jnp.outer(rows, columns), 0.1 * rows),
        lambda x: [G @ x <= 0.1],
    ),
    "sum": (
        lambda rows, columns, size: (
            jp.Box(upper=0.1 * rows).of(G * jnp.outer(rows, columns)) + jp.L1(size * columns)
        ),
        lambda x: cp.norm1(x),
        lambda x: [G @ x <= 0.1],
    ),
}
CASES = [("squares", "l1"), ("squares", "polyhedron"), ("huber", "sum"), ("function", "l1")]


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("loss", "penalty"), CASES)
def test_converged_is_true_in_any_units(loss, penalty, wide):
    kind, misfit = LOSSES.get(loss, LOSSES["squares"])
    make, *terms = PENALTIES[penalty]

    def solve(rows, columns, size, constant):
        f = kind(A * columns[None], b, jnp.full(24, size))
        own = (lambda x: f(x) + constant) if loss == "function" else f
        return jp.minimize(own, make(rows, columns, size), jnp.zeros(6))

    rng, spread = np.random.default_rng(0), 1 if loss == "function" else 4
    rows, columns, sizes, constants = (
        10 ** rng.uniform(-spread, spread, (12, *s)) for s in ((4,), (6,), (), ())
    )
    with enable_x64(wide):
        sols = jax.jit(jax.vmap(solve))(rows, columns, sizes, 1e4 * constants * sizes)
    least = by_cvxpy(6, lambda x: misfit(A @ x), *terms)[1]
    converged, error = np.asarray(sols.status) == 0, 1e-7 if wide else 1e-3
    assert converged.mean() >= (1 if wide else 0.75)
    for x in (np.asarray(sols.x, float) * columns)[converged]:
        made = [term(x) for term in terms[: penalty != "polyhedron"]]
        assert misfit(A @ x).value + sum(term.value for term in made) <= least * (1 + error)
        assert penalty == "l1" or np.all(G @ x <= 0.1 + error)


def test_an_unbounded_function_says_so():
    sol = jp.minimize(lambda x: -jnp.sum(x**2), None, np.ones(2, "f"), warn=False)
    assert sol.status == jp.Status.unbounded


@pytest.mark.slow
def test_an_exact_fit_and_a_flat_softmax_converge():
    powers = np.vander(np.arange(21.0), 6)
    assert jp.minimize(jp.LeastSquares(powers, powers.sum(axis=1))).converged
    rng = np.random.default_rng(2)
    Z = np.c_[0.02 * rng.normal(size=(200, 4)) + rng.normal(size=(200, 1)), np.ones(200)]
    y = np.argmax(Z @ rng.normal(size=(5, 3)) / 2 + rng.gumbel(size=(200, 3)), axis=1)
    sol = jp.minimize(jp.Multinomial(Z, y))
    assert sol.converged and abs(Z @ sol.x).max() < 100
