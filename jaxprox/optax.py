"""A proximal step after any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxprox.core.component import enforce
from jaxprox.core.inputs import as_variable
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.per_leaf import as_penalty

__all__ = ["ProximalState", "proximal"]


class ProximalState(NamedTuple):
    """The number of updates so far, for the schedule."""

    step: Array


def _chosen(tree: PyTree, mask: Any) -> PyTree:
    """`tree` with `None` for every leaf that the mask leaves out."""
    # A mask shaped like an Equinox model is callable too, so its leaves tell it from a function.
    if not all(isinstance(leaf, bool) for leaf in jax.tree.leaves(mask)):
        mask = mask(tree)
    return jax.tree.map(
        lambda wanted, part: part if wanted else None, mask, tree, is_leaf=lambda m: m is None
    )


def _on_leaves(apply: Callable[[PyTree], PyTree], penalty: Penalty, tree: PyTree) -> PyTree:
    """A lone leaf goes in as an array, so that the penalty's arguments need no tree."""
    leaves, structure = jax.tree.flatten(tree)
    if len(leaves) == 1 and not hasattr(penalty, "penalties"):
        return jax.tree.unflatten(structure, [apply(leaves[0])])
    return apply(tree)


def proximal(
    penalty: Penalty,
    learning_rate: float | Callable[[Array], Any] = 1.0,
    mask: PyTree | Callable[[PyTree], PyTree] = True,
) -> optax.GradientTransformation:
    """Apply a penalty's prox, or a set's projection, to the parameters after each update.

    Put it last in `optax.chain`. After `optax.sgd` this is the proximal gradient method. After an
    adaptive optimiser the prox is decoupled from the scaling, as AdamW's weight decay is, so `lam`
    is on the scale of the updates and not of the gradients. Zeros and counts are exact.

    Args:
        penalty: It sees all the chosen leaves together, so a bound on the count is their total.
        learning_rate: The optimiser's rate or schedule, which is the step of the prox.
        mask: A tree prefix of booleans, or a function from the parameters to one.
    """
    if eqx.is_array(penalty):
        raise TypeError(
            "penalty is an array. inject_hyperparams takes all that can be called for a schedule, "
            "so give it static_args='penalty', or a function that builds the penalty from numbers."
        )
    penalty = as_penalty(penalty)

    def init(params: PyTree) -> ProximalState:
        # `tree_map_params` passes a placeholder, and `masked` may leave nothing.
        if any(map(eqx.is_array, jax.tree.leaves(params))):
            chosen = eqx.filter(_chosen(params, mask), eqx.is_inexact_array)
            if not jax.tree.leaves(chosen):
                raise ValueError("mask chooses no array of the parameters.")
            _on_leaves(lambda x: enforce(penalty, as_variable(x)), penalty, chosen)
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(updates: PyTree, state: ProximalState, params: PyTree = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("proximal needs the parameters: call update(updates, state, params).")
        step = learning_rate(state.step) if callable(learning_rate) else learning_rate
        old = eqx.filter(_chosen(params, mask), eqx.is_inexact_array)
        onward = ProximalState(optax.safe_increment(state.step))
        if not jax.tree.leaves(old):
            return updates, onward
        moved = jax.tree.map(
            lambda p, u: p if p is None else p + u,
            old,
            _chosen(updates, mask),
            is_leaf=lambda p: p is None,
        )
        new = _on_leaves(lambda x: penalty.prox(x, step), penalty, moved)
        changes = jax.tree.map(lambda z, p: (z - p).astype(p.dtype), new, old)
        if hasattr(penalty, "lower"):  # `p + (z − p)` can round to just outside a box
            landed = jax.tree.map(jnp.add, old, changes)
            inside = _on_leaves(lambda x: penalty.prox(x, 0.0), penalty, landed)
            changes = jax.tree.map(_nudged, changes, landed, inside)
        return eqx.combine(changes, updates), onward

    return optax.GradientTransformation(init, update)


def _nudged(change: Array, landed: Array, inside: Array) -> Array:
    if jnp.iscomplexobj(change):
        return change
    away = jnp.where(inside > landed, jnp.inf, -jnp.inf).astype(change.dtype)
    return jnp.where((inside == landed) | (landed == 0), change, jnp.nextafter(change, away))
