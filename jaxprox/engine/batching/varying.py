"""A batch is one problem, which is its first lane's, and the leaves that differ by lane."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from jaxprox.core.trees import is_traced, take

T = TypeVar("T")
Place = tuple[str, ...]
"""Where a leaf is in a tree: the fields, keys and indices that lead to it."""
Varying = dict[Place, Array]
"""The leaves that differ, each with the lanes on its first axis. One problem has none."""


def place_of(path: Any) -> Place:
    """A key path of JAX's, in which a field and a dictionary's key of the same name are one."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def arrays_of(tree: PyTree, *prefix: str) -> Varying:
    """Each array of a tree, by its place. `prefix` is the place of the tree itself."""
    leaves = jax.tree.leaves_with_path(tree)
    return {prefix + place_of(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


def traced_arrays(tree: PyTree) -> Varying:
    return {place: leaf for place, leaf in arrays_of(tree).items() if is_traced(leaf)}


def vary(**fields: PyTree) -> Varying:
    """Lanes in some fields of a problem, as in `vary(x0=starts, penalty={"lam": lams})`."""
    return arrays_of(fields)


def under(varying: Varying, field: str) -> Varying:
    """The leaves that vary in one field, by their places in it."""
    return {place[1:]: leaf for place, leaf in varying.items() if place[0] == field}


def lane_count(varying: Varying) -> int:
    return len(next(iter(varying.values())))


def with_lane(tree: T, lane: Varying) -> T:
    """A problem, or a part of one, with the leaves of one lane put in."""
    return jax.tree.map_with_path(lambda path, leaf: lane.get(place_of(path), leaf), tree)


def across(change: Callable[[Any], T], problem: Any, varying: Varying) -> tuple[T, Varying]:
    """`change` of each lane's problem, as a batch: the first result, and the leaves that vary.

    `vmap` would give every leaf of the result an axis of lanes, and so copy a shared matrix. A
    batching rule is told which leaves truly have one, so they pass through a rule that notes it.
    """
    found: dict[str, Any] = {"batched": {}}

    @jax.custom_batching.custom_vmap
    def note(leaves: Varying) -> Varying:
        return leaves

    @note.def_vmap
    def _(count: int, batched: Any, leaves: Varying) -> Any:
        found["batched"] = batched[0]
        return leaves, batched[0]

    def change_lane(lane: Varying) -> tuple[Varying, Varying]:
        found["tree"] = change(with_lane(problem, lane))
        leaves = traced_arrays(found["tree"])
        note(leaves)
        own = {place: leaves.pop(place) for place, varies in found["batched"].items() if varies}
        return leaves, own

    shared, varying = jax.vmap(change_lane, out_axes=(None, 0))(varying)
    return with_lane(found["tree"], shared | take(varying, 0)), varying
