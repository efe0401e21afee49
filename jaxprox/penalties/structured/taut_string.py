"""The piecewise constant fit that total variation and the sorted ℓ1 norm share.

The running sum of the fit is the shortest string in a tube around the running sum of the data.
Between two points where the string touches the tube, it also touches wherever the straight line
leaves the tube furthest. So each pass splits every piece at once, and a few dozen passes over whole
vectors replace a loop over the entries. That batches well.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.core.trees import epsilon
from jaxprox.runtime.reductions import max_abs


def _levels(v: Array, sides: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """The fit that touches the tube on the given `sides` of each gap, and each entry's piece."""
    piece = jnp.cumsum(jnp.pad(sides != 0, (1, 0)), dtype=jnp.int32)
    lead = jnp.where(sides > 0, above, jnp.where(sides < 0, -below, 0))
    rows = jnp.stack([v + jnp.diff(jnp.pad(lead, 1)), jnp.ones_like(v)], axis=1)
    total, count = jax.ops.segment_sum(rows, piece, len(v), indices_are_sorted=True)[piece].T
    return total / count, piece


def taut_string(v: Array, below: Any, above: Any, split_ties: bool = False) -> Array:
    """The `x` that minimises `½‖x − v‖²` plus `below` times each fall and `above` times each rise.

    With `split_ties`, equal neighbours that nothing holds together have separate derivatives.
    """
    if len(v) == 1:
        return v
    below, above = (jnp.broadcast_to(jnp.asarray(a, v.dtype), len(v) - 1) for a in (below, above))
    w, low, high = jax.lax.stop_gradient((v, below, above))
    w = w - jnp.mean(w)
    least = -8 * epsilon(v) * max_abs(w) - jnp.finfo(v.dtype).tiny if split_ties else 0

    def split(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sides = carry[0]
        x, piece = _levels(w, sides, low, high)
        lead = jnp.cumsum(x - w)[:-1]
        out = jnp.where(sides[:, None] == 0, jnp.stack([lead - high, -lead - low], 1), -jnp.inf)
        worst = jax.ops.segment_max(out, piece[:-1], len(v), indices_are_sorted=True)[piece[:-1]]
        rises, falls = ((out == worst) & (out > least)).T
        return jnp.where(rises, 1, jnp.where(falls, -1, sides)), jnp.any(rises | falls)

    start = ((low == 0) & (high == 0)).astype(jnp.int32), jnp.array(True)
    sides = jax.lax.while_loop(lambda carry: carry[1], split, start)[0]  # each pass adds a gap
    return _levels(v, sides, below, above)[0]
