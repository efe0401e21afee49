"""A call works on the data that it is given now, and keeps none of it afterwards."""

import copy
import functools
import gc
import pickle
import tracemalloc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, regression, sampled
from sklearn.base import clone

import jaxprox as jp
from jaxprox.core.component import Stored
from jaxprox.sklearn import BestSubsetRegressor, ProximalEstimator

LS = jp.LeastSquares
CALLS = {
    "minimize": lambda A, b: jp.minimize(LS(A, b), jp.L1(1.0)),
    "closure": lambda A, b: jp.minimize(
        lambda x: jax.nn.softplus(A @ x - b).sum(), jp.Ball(), A[0]
    ),
    "jitted": lambda A, b: jp.minimize(jax.jit(lambda x: ((A @ x - b) ** 2).sum()), None, A[0]),
    "copies": lambda A, b: copy.deepcopy(pickle.loads(pickle.dumps(LS(A, b)))),
    "clone": lambda A, b: clone(ProximalEstimator(penalty=jp.L1(0.1).of(A))),
    "qp": lambda A, b: jp.minimize(LS(A, b), jp.Polyhedron(A, 1.0)),
    "grad": lambda A, b: jax.grad(lambda A: jp.minimize(LS(A, b), jp.L1(1.0)).value)(A),
    "batch": lambda A, b: jp.minimize_batch(LS(A, b), jp.L1(1.0), A[:3]),
    "multistart": lambda A, b: jp.multistart(LS(A, b), jp.L0(1.0), A[:8], keep=2),
    "best_subset": lambda A, b: jp.best_subset(LS(A, b), jp.L0(1.0), effort=0),
    "certify": lambda A, b: jp.certify(LS(A, b), jp.L0(1.0)),
    "select": lambda A, b: jp.select(LS(A, b), jp.L1(), num=5),
    "cross_validate": lambda A, b: jp.cross_validate(LS(A, b), jp.L1(), num=5, folds=2),
    "estimator": lambda A, b: BestSubsetRegressor(max_nonzero=2, effort=0).fit(A, b),
}


@pytest.mark.parametrize("name", sampled(CALLS, "minimize", "copies", "clone"))
def test_a_call_frees_its_arrays(name):
    def run(seeds):
        for seed in seeds:
            CALLS[name](*regression(seed, n=4096, p=4))
        gc.collect()
        return sum(array.nbytes for array in jax.live_arrays())

    before = run(range(4))  # which compiles
    tracemalloc.start()
    try:
        kept = run(range(4)) - before + tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 2 * 4096 * 4 * 8  # two tables, of the four


def test_every_module_of_ours_can_be_copied_without_a_leak():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    ours = {kind for kind in descendants(eqx.Module) if kind.__module__.startswith("jaxprox")}
    assert len(ours) > 100 and ours <= descendants(Stored)


def distance(centre, x):
    return ((x - centre) ** 2).sum()


def by_rule(state):
    loss = jax.custom_vjp(lambda x: distance(state["centre"], x))
    loss.defvjp(lambda x: (loss(x), 2 * (x - state["centre"])), lambda slope, g: (g * slope,))
    return loss


def by_callback(state):
    def loss(x):
        centre = state["centre"]
        return distance(jax.pure_callback(lambda: centre, jax.ShapeDtypeStruct((2,), float)), x)

    return loss


def by_jit(state):
    return lambda x: jax.jit(functools.partial(distance, state["centre"]))(x)


def by_jit_in_a_loop(state):
    return lambda x: jax.lax.map(by_jit(state), jnp.stack([x, x])).sum()


@pytest.mark.parametrize("make", [by_rule, by_callback, by_jit, by_jit_in_a_loop])
def test_a_function_is_solved_for_what_it_reads_now(make, compilations):
    state, counts = {}, []
    loss, first, second = make(state), np.array([1.0, 2]), np.array([7.0, 8])
    for state["centre"] in (first, second, first):
        compilations.clear()
        close(jp.minimize(loss, None, np.zeros(2)).x, state["centre"])
        counts.append(len(compilations))
    assert counts[2] == 0 and (counts[1] == 0 or make is not by_jit)
