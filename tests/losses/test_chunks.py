"""Products with chunked sparse lines, against the dense matrix."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

from jaxprox.losses import chunks


@pytest.mark.parametrize(("density", "few"), [(0.02, 0), (0.6, 99)])
def test_chosen_columns_multiply_as_the_dense_ones(density, few, monkeypatch):
    monkeypatch.setattr(chunks, "_LEAST_BLOCK", 7)
    monkeypatch.setattr(chunks, "_FEW_LINES", few)
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, 30)) * (rng.random((50, 30)) < density)
    A[:, 3], A[:, 7] = 0, 1
    row, column = (jnp.asarray(i, jnp.int32) for i in A.nonzero())
    down = chunks.Chunks.of(jnp.asarray(A[row, column]), column, row, 30, column.argsort())
    index, y, x = np.int32([29, 3, 30, 7, 0, 12]), jnp.asarray(rng.normal(size=50)), rng.random(6)
    chosen, dense = down.chosen(jnp.asarray(index)), np.c_[A, np.zeros(50)][:, index]
    close(down.sums(y), y @ A)
    close(chosen.sums(y, power=2), y @ dense**2)
    close(chosen.combined(jnp.asarray(x), 50), dense @ x)

    wanted = np.array([1, 0, 0, 1, 0, 0], bool)
    close(chosen.only(wanted).sums(y)[wanted], y @ dense[:, wanted])
    close(chosen.only(wanted).combined(jnp.asarray(x * wanted), 50), dense @ (x * wanted))
