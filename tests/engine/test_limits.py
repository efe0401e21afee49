"""What is too large, or cannot be read, is refused before any work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import regression

import jaxprox as jp

A, b = regression(n=24, p=6, noise=1.0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jp.LeastSquares(A, np.ma.masked_greater(b, 0)), "b is a masked array"),
        (lambda: jp.minimize(jp.LeastSquares(A, b), trace=True, max_steps=2e9), "The limit is"),
        (
            lambda: jp.multistart(
                jnp.sum, None, jax.random.normal, starts=10**12, key=jax.random.key(0)
            ),
            "limit",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
