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
from jaxprox.core.trees import is_traced
from jaxprox.core.warnings import warn_caller
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.per_leaf import as_penalty, is_part

__all__ = ["ProximalState", "proximal"]

_LAST_STEP = 2**31 - 1  # where the count of updates stops


class ProximalState(NamedTuple):
    """The number of updates so far, for the schedule."""

    step: Array


def _apply_mask(tree: PyTree, mask: Any) -> PyTree:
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


def _is_schedule(penalty: Any) -> bool:
    """A tree of penalties shaped like an Equinox model is callable too, so its leaves tell."""
    return callable(penalty) and not all(map(is_part, jax.tree.leaves(penalty, is_leaf=is_part)))


def _warn_of_empty_layers(before: PyTree, after: PyTree) -> None:
    """Warn if a prox has left one matrix with no weights, while it spared another."""
    if is_traced((before, after)):
        return
    layers = zip(jax.tree.leaves_with_path(after), jax.tree.leaves(before), strict=True)
    counts = {
        jax.tree_util.keystr(path): int(jnp.count_nonzero(new))
        for (path, new), old in layers
        if new.ndim > 1 and old.any()
    }
    if any(counts.values()) and not all(counts.values()):
        warn_caller(
            f"The penalty leaves a layer with no weights: it keeps {counts}. Layers differ in the "
            "size of their weights, so give each its own penalty, in a tree like the parameters."
        )


def proximal(
    penalty: Penalty | PyTree | Callable[[Array], Any],
    learning_rate: float | Callable[[Array], Any] = 1.0,
    mask: PyTree | Callable[[PyTree], PyTree] = True,
) -> optax.GradientTransformation:
    """Apply a penalty's prox, or a set's projection, to the parameters after each update.

    Put it last in `optax.chain`. After `optax.sgd` this is the proximal gradient method. After an
    adaptive optimiser the prox is decoupled from the scaling, as AdamW's weight decay is, so `lam`
    is on the scale of the updates and not of the gradients. Zeros and counts are exact.

    Args:
        penalty: One penalty sees all the chosen leaves together, so a bound on the count is their
            total. A tree of them, shaped like the parameters, has one for each. A function from
            the step, 0 at first, to either of those is a schedule, as for gradual pruning.
        learning_rate: The optimiser's rate or schedule, which is the step of the prox.
        mask: A tree prefix of booleans, or a function from the parameters to one.

    If the penalty empties one layer and not all, `init` and an update warn, unless they are under
    `jit`. For a schedule, `init` tries its first penalty and its last.
    """
    if eqx.is_array(penalty):
        raise TypeError(
            "penalty is an array. inject_hyperparams takes all that can be called for a schedule, "
            "so give it static_args='penalty', or a function that builds the penalty from numbers."
        )
    is_scheduled = _is_schedule(penalty)
    given = penalty if is_scheduled else as_penalty(penalty)

    def penalty_at(count: Array) -> Penalty:
        return as_penalty(given(count) if is_scheduled else given)

    def apply_prox(count: Array, tree: PyTree) -> PyTree:
        step, h = (
            learning_rate(count) if callable(learning_rate) else learning_rate,
            penalty_at(count),
        )
        return _on_leaves(lambda x: h.prox(x, step), h, tree)

    def init(params: PyTree) -> ProximalState:
        first = jnp.zeros((), jnp.int32)
        # `tree_map_params` passes a placeholder, and `masked` may leave nothing.
        if any(map(eqx.is_array, jax.tree.leaves(params))):
            chosen, h = (
                eqx.filter(_apply_mask(params, mask), eqx.is_inexact_array),
                penalty_at(first),
            )
            if not jax.tree.leaves(chosen):
                raise ValueError("mask chooses no array of the parameters.")
            _on_leaves(lambda x: enforce(h, as_variable(x)), h, chosen)
            if sum(leaf.ndim > 1 for leaf in jax.tree.leaves(chosen)) > 1:
                # Under `jit` a schedule that has run out of its range raises nothing.
                for count in (first, first + _LAST_STEP) if is_scheduled else (first,):
                    _warn_of_empty_layers(chosen, jax.jit(apply_prox)(count, chosen))
        return ProximalState(first)

    def update(updates: PyTree, state: ProximalState, params: PyTree = None) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("proximal needs the parameters: call update(updates, state, params).")
        old = eqx.filter(_apply_mask(params, mask), eqx.is_inexact_array)
        onward = ProximalState(optax.safe_increment(state.step))
        if not jax.tree.leaves(old):
            return updates, onward
        moved = jax.tree.map(
            lambda p, u: p if p is None else p + u,
            old,
            _apply_mask(updates, mask),
            is_leaf=lambda p: p is None,
        )
        new, h = apply_prox(state.step, moved), penalty_at(state.step)
        _warn_of_empty_layers(old, new)
        changes = jax.tree.map(lambda z, p: (z - p).astype(p.dtype), new, old)
        if hasattr(h, "lower"):  # `p + (z − p)` can round to just outside a box
            landed = jax.tree.map(jnp.add, old, changes)
            inside = _on_leaves(lambda x: h.prox(x, 0.0), h, landed)
            changes = jax.tree.map(_nudge_inside, changes, landed, inside)
        return eqx.combine(changes, updates), onward

    return optax.GradientTransformation(init, update)


def _nudge_inside(change: Array, landed: Array, inside: Array) -> Array:
    """`change`, moved by one float toward the box where adding it has rounded to outside."""
    if jnp.iscomplexobj(change):
        return change
    away = jnp.where(inside > landed, jnp.inf, -jnp.inf).astype(change.dtype)
    return jnp.where((inside == landed) | (landed == 0), change, jnp.nextafter(change, away))
