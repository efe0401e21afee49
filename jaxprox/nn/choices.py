"""Training through a discrete choice."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxprox.core.component import Stored, require_count
from jaxprox.core.inputs import as_floating
from jaxprox.engine.derivatives.smoothed import Relative, as_smoothing, tilt_size
from jaxprox.engine.minimize import minimize
from jaxprox.engine.problem import LossLike, PenaltyLike
from jaxprox.losses.base import as_loss
from jaxprox.losses.with_args import with_args
from jaxprox.nn.learnable import _Fixed
from jaxprox.penalties.combining.per_leaf import as_penalty
from jaxprox.penalties.sparsity.counting import largest
from jaxprox.runtime.reductions import OUTLYING, largest_in_scale, max_abs

_RELATIVE = Relative()


@eqx.filter_custom_vjp
def _mask(scores: Array, k: int, smoothing: Any) -> Array:
    return largest(scores, jnp.int32(k)).astype(scores.dtype)


@_mask.def_fwd
def _mask_forward(_: Any, scores: Array, k: int, smoothing: Any) -> tuple[Array, None]:
    return _mask(scores, k, smoothing), None


@_mask.def_bwd
def _mask_backward(_: None, g: Array, moved: Any, scores: Array, k: int, smoothing: Any) -> Array:
    """The mask minimises `−⟨scores, x⟩`, which no common shift of the scores or of `g` changes."""
    least_kept = jnp.min(jnp.where(_mask(scores, k, smoothing) > 0, scores, jnp.inf))
    lead, gaps = jnp.max(scores) - least_kept, jnp.abs(scores - least_kept)
    # A masked score is so far below the others that it must not set the size of the tilt.
    in_play = (gaps < jnp.inf) & (gaps <= jnp.maximum(largest_in_scale(gaps), OUTLYING * lead))

    def remove_mean(v: Array) -> Array:
        return jnp.where(in_play, v - jnp.mean(v, where=in_play), 0)

    force, g = max_abs(remove_mean(scores)), jnp.where(in_play, g, 0)
    tau = tilt_size(smoothing, jnp.where(force > 0, force, 1), remove_mean(g))
    return (_mask(scores + tau * g, k, smoothing) - _mask(scores - tau * g, k, smoothing)) / (
        2 * tau
    )


class TopK(Stored):
    """Keeps exactly the `k` entries with the highest scores, and has a gradient in the scores.

    That is the gradient of `smoothing=` in `minimize`, in closed form. It acts on the last axis.
    Ties go to the lowest index. A score masked with `-inf` or −1e9 changes no other gradient.
    """

    k: int = eqx.field(static=True)
    _smoothing: _Fixed

    def __init__(self, k: int, smoothing: Any = _RELATIVE) -> None:
        if smoothing is None:
            raise ValueError("TopK needs smoothing, as without it the scores have no gradient.")
        self.k, self._smoothing = require_count(k, "k"), _Fixed(as_smoothing(smoothing))

    def mask(self, scores: Array) -> Array:
        """1 at the entries that are kept, and 0 elsewhere."""
        scores = as_floating(scores, "scores")
        if not scores.ndim or scores.shape[-1] < self.k:
            raise ValueError(f"TopK keeps {self.k} entries, but scores has shape {scores.shape}.")
        rows = scores.reshape(-1, scores.shape[-1])
        masks = jax.vmap(lambda row: _mask(row, self.k, self._smoothing.value))(rows)
        return masks.reshape(scores.shape)

    def __call__(
        self, values: Array, scores: Array | None = None, *, key: PRNGKeyArray | None = None
    ) -> Array:
        """`values`, with the rest set to zero. By default they are their own scores."""
        values = as_floating(values, "values")
        mask = jnp.broadcast_to(self.mask(values if scores is None else scores), values.shape)
        return jnp.where((mask == 0) & jnp.isinf(values), 0, values) * mask


def fenchel_young_loss(
    loss: LossLike, penalty: PenaltyLike, decision: PyTree, **options: Any
) -> Array:
    """`F(decision) − min F`, for training a problem to give an example `decision`.

    It is zero if the decision is a solution, and its gradient is `∇F(decision) − ∇F(x)`, which sees
    through any jump (Blondel, Martins and Niculae 2020). A linear loss needs a margin, or all costs
    shrink to zero: add `Entropy` or a quadratic. `options` are for `minimize`.
    """
    own = as_loss(with_args(loss, options.get("args", ()), options.get("has_aux", False)))
    decision = own.as_point(decision, "decision")
    solution = minimize(loss, penalty, **({"x0": jax.lax.stop_gradient(decision)} | options))
    return own(decision) + as_penalty(penalty)(decision) - solution.value
