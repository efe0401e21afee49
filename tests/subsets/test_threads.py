"""No program that runs on the cores' threads holds a batched factorisation, which can deadlock."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, regression

import jaxprox as jp
from jaxprox.runtime.linalg import solve_each
from jaxprox.subsets.proofs import pool

FACTORISATIONS = {"cholesky", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}
A, B = regression(0, 40, 12, k=3, noise=1.0)


def batched(jaxpr):
    for step in jaxpr.eqns:
        if step.primitive.name in FACTORISATIONS and step.invars[0].aval.ndim > 2:
            yield step.primitive.name
        for inner in jax.tree.leaves(step.params):
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from batched(inner)


def test_small_systems_against_numpy():
    roots, right = np.random.default_rng(0).normal(size=(2, 7, 4, 9))
    matrices = roots @ roots.swapaxes(1, 2)
    close(solve_each(jnp.asarray(matrices), right), np.linalg.solve(matrices, right))
    assert set(batched(jax.make_jaxpr(jnp.linalg.solve)(matrices, right).jaxpr)) >= {"lu"}


def test_a_search_over_groups():
    penalty = jp.GroupL0(1.0, np.arange(12) // 3)
    program = jax.make_jaxpr(lambda b: jp.best_subset(jp.LeastSquares(A, b), penalty).x)(B)
    assert not list(batched(program.jaxpr))


@pytest.mark.parametrize("logistic", [False, True])
def test_a_proof(logistic, monkeypatch):
    class Seen(Exception):
        pass

    def look(job, shared, lanes, mesh):
        program = jax.make_jaxpr(lambda lane: job(shared, lane))(tuple(a[0] for a in lanes))
        assert not list(batched(program.jaxpr))
        raise Seen

    monkeypatch.setattr(pool, "over_lanes", look)
    loss = jp.Logistic(A, B > 0) if logistic else jp.LeastSquares(A, B)
    with pytest.raises(Seen):
        jp.certify(loss, jp.L0(1.0, l2=0.1 * logistic, weights=np.arange(12) > 1), np.zeros(12))
