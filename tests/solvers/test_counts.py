"""`stats` against the calls that the loss and the prox see."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import regression

import jaxprox as jp

A, b = regression(1, n=15, p=12, correlation=0.7)
SOLVERS = {
    "NPG": jp.NPG(),
    "ANPG": jp.ANPG(),
    "NonmonotoneAPG": jp.NonmonotoneAPG(),
    "FISTA": jp.FISTA(),
    "VariableStepAPG": jp.VariableStepAPG(),
    "PANOC": jp.PANOC(),
    "ZeroFPR": jp.ZeroFPR(),
    "SPG": jp.ProjectedGradient(),
    "PG1": jp.ProjectedGradient(jp.Interpolated(), jp.MaxOf(1)),
    "PG4": jp.ProjectedGradient(jp.Fixed(1.0), jp.MaxOf(1), arc=True),
    "BlockGradient": jp.BlockGradient(3),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_the_counts_are_exact(name):
    calls = {"gradients": 0, "values": 0, "prox_calls": 0}

    def note(kind):
        jax.debug.callback(lambda: calls.update({kind: calls[kind] + 1}))

    @jax.custom_jvp
    def loss(x):
        note("values")
        return jnp.sum(jnp.logaddexp(0, A @ x - b))

    @loss.defjvp
    def loss_and_slope(primals, tangents):
        note("gradients")
        return loss(*primals), jax.nn.sigmoid(A @ primals[0] - b) @ A @ tangents[0]

    class CountedBox(jp.Box):
        def _prox(self, v, step):
            note("prox_calls")
            return super()._prox(v, step)

    sol = jp.minimize(
        loss, CountedBox(-1, 1), np.zeros(12), SOLVERS[name], max_steps=12, warn=False
    )
    jax.effects_barrier()
    assert {kind: getattr(sol.stats, kind) for kind in calls} == calls
