"""Works out from `in_axes` which leaves of a problem differ from lane to lane."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.component import Component, Rank
from jaxprox.core.inputs import is_sharded
from jaxprox.core.sparse import is_sparse
from jaxprox.core.spread import fits
from jaxprox.core.trees import is_traced, size
from jaxprox.engine.problem import Problem
from jaxprox.penalties.combining.naming import named

Varying = dict[str, Array]
"""The leaves that differ by lane, with the lane axis first, under names like `penalty.lam`."""

T = TypeVar("T")
_ARGUMENTS = ("loss", "penalty", "x0", "solver")


def named_leaves(tree: PyTree, prefix: str) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if eqx.is_array(leaf):
            yield prefix + jax.tree_util.keystr(path), leaf


def start_leaves(starts: PyTree) -> Varying:
    """A batch of starts, as the leaves that vary."""
    return dict(named_leaves(starts, "x0"))


def lane_count(varying: Varying) -> int:
    return len(next(iter(varying.values())))


def with_lane(tree: T, lane: Varying) -> T:
    """A problem, or a part of one, with the leaves of one lane put in."""
    return jax.tree.map_with_path(
        lambda path, leaf: lane.get(jax.tree_util.keystr(path)[1:], leaf), tree
    )


def across(
    change: Callable[..., T], problem: Problem, varying: Varying, *lanes: Any
) -> tuple[T, Varying]:
    """`change` of each lane's problem: that of the first lane, and the leaves that now vary."""
    found: dict[str, Any] = {"batched": {}}

    @jax.custom_batching.custom_vmap
    def note(leaves: Varying) -> Varying:
        return leaves

    @note.def_vmap
    def _(count: int, batched: Any, leaves: Varying) -> Any:
        found["batched"] = batched[0]
        return leaves, batched[0]

    def one(lane: Varying, *rest: Any) -> tuple[Varying, Varying]:
        found["tree"] = change(with_lane(problem, lane), *rest)
        named = {
            name[1:]: leaf for name, leaf in named_leaves(found["tree"], "") if is_traced(leaf)
        }
        note(named)
        own = {name: named.pop(name) for name, varies in found["batched"].items() if varies}
        return named, own

    shared, varying = jax.vmap(one, out_axes=(None, 0))(varying, *lanes)
    return with_lane(found["tree"], shared | {name: a[0] for name, a in varying.items()}), varying


def _ranked_leaves(tree: PyTree, prefix: str, rank: Rank = 0) -> Iterator[tuple[str, Any, Rank]]:
    """Each array, with the rank declared by the nearest field above it."""

    def is_node(node: Any) -> bool:
        return isinstance(node, Component) or is_sparse(node)

    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_node):
        name = prefix + jax.tree_util.keystr(path)
        if isinstance(node, Component):
            for field in dataclasses.fields(node):
                spec = field.metadata.get("spec")
                declared = spec.rank if spec else field.metadata.get("rank", 0)
                yield from _ranked_leaves(
                    getattr(node, field.name), f"{name}.{field.name}", declared
                )
        elif eqx.is_array(node):
            yield name, node, rank


def _inferred_axes(tree: PyTree, name: str, axis: int, x: PyTree) -> dict[str, int]:
    """An integer axis maps the parameters that have more axes than one problem gives them."""
    sure, doubtful = {}, {}
    for label, leaf, rank in _ranked_leaves(tree, name):
        if leaf.ndim == 0 or rank == "never batched":
            continue
        if isinstance(rank, int):
            extra = leaf.ndim > rank
        elif rank == "response":
            extra = leaf.ndim > max(a.ndim for a in jax.tree.leaves(x))
        else:
            shapes = [(size(x),), *(a.shape for a in jax.tree.leaves(x))]
            extra = not any(fits(leaf.shape, shape) for shape in shapes)
        if extra:
            sure[label] = leaf
        elif rank == "x or scalar":
            doubtful[label] = leaf
    if not sure and not doubtful:
        raise ValueError(
            f"in_axes maps {name}, but none of its parameters has a batch axis. Use None to "
            "share it, or name the parameter, as in {'lam': 0}."
        )
    lengths = {leaf.shape[axis] for leaf in sure.values() if -leaf.ndim <= axis < leaf.ndim}
    for label, leaf in doubtful.items():
        if lengths & set(leaf.shape):
            raise ValueError(
                f"{label} has shape {leaf.shape}, which could be one value for each coordinate or "
                "for each lane. Name the batched parameters in in_axes, as in {'lam': 0}."
            )
    return dict.fromkeys(sure or doubtful, axis)


def _explicit_axes(tree: PyTree, name: str, axes: Any) -> dict[str, int]:
    """Axes given by parameter name, or as a tree prefix as for `jax.vmap`."""
    if name != "x0" and isinstance(axes, dict):
        found: dict[str, int] = {}
        for field, axis in axes.items():
            owner, own, _ = named(tree, field, "in_axes")
            inner = _explicit_axes(getattr(owner, own), "", axis)
            # The array is found in the whole tree by its identity.
            mapped = {
                id(leaf): inner[at]
                for at, leaf in named_leaves(getattr(owner, own), "")
                if at in inner
            }
            exact = {f"{name}.{field}{at}": a for at, a in inner.items()}
            leaves = dict(named_leaves(tree, name))
            nested = {at: mapped[id(leaf)] for at, leaf in leaves.items() if id(leaf) in mapped}
            found |= exact if exact.keys() <= leaves.keys() else nested
        return found
    try:
        full = jax.tree.broadcast(axes, tree, is_leaf=lambda axis: axis is None)
        structure: Any = jax.tree.structure(tree)
        leaves = structure.flatten_up_to(full)
    except ValueError as error:
        raise ValueError(f"in_axes does not match the structure of {name}: {error}") from None
    pairs = zip(jax.tree.leaves_with_path(tree), leaves, strict=True)
    return {
        name + jax.tree_util.keystr(path): axis
        for (path, leaf), axis in pairs
        if axis is not None and eqx.is_array(leaf)
    }


def _gather(tree: PyTree, name: str, axes: dict[str, int]) -> Varying:
    varying = {}
    for label, leaf in named_leaves(tree, name):
        if label in axes:
            if not -leaf.ndim <= axes[label] < leaf.ndim:
                raise ValueError(f"{label} has shape {leaf.shape}, so no batch axis {axes[label]}.")
            varying[label] = jnp.moveaxis(leaf, axes[label], 0) if axes[label] else leaf
            if len(varying[label]) == 0:
                raise ValueError(f"The batch is empty: {label} has shape {leaf.shape}.")
    return varying


def _first(varying: Varying) -> Varying:
    """Small concrete leaves are indexed in NumPy, which compiles nothing."""

    def first(leaf: Any) -> Any:
        small = (
            not is_traced(leaf)
            and leaf.size <= 2**20
            and not is_sharded(leaf)
            and jnp.issubdtype(leaf.dtype, jnp.number)
        )
        return (
            jax.device_put(np.asarray(leaf)[0])
            if small and isinstance(leaf, jax.Array)
            else leaf[0]
        )

    return {label: first(leaf) for label, leaf in varying.items()}


def checked_axes(in_axes: Any) -> Sequence[Any]:
    if not isinstance(in_axes, tuple | list) or len(in_axes) not in (3, 4):
        raise ValueError(
            f"in_axes needs one entry each for loss, penalty and x0, and may add one for solver, "
            f"but is {in_axes!r}."
        )
    return in_axes


def _varying(tree: PyTree, name: str, request: Any, x: PyTree) -> Varying:
    if isinstance(request, int):
        return _gather(tree, name, _inferred_axes(tree, name, request, x))
    return _gather(tree, name, _explicit_axes(tree, name, request))


def first_loss(loss: Any, request: Any) -> Any:
    """The first lane's loss, before `x` is known. A mapped response has a batch axis."""
    ranks = [leaf.ndim - 1 for _, leaf, rank in _ranked_leaves(loss, "") if rank == "response"]
    lane = _first(_varying(loss, "loss", request, np.zeros((1,) * max([1, *ranks]))))
    return with_lane(loss, {label.removeprefix("loss."): leaf for label, leaf in lane.items()})


def split(problem: Problem, in_axes: Sequence[Any]) -> tuple[Problem, Varying]:
    """The problem of the first lane, and the leaves that vary."""
    requests = dict(zip(_ARGUMENTS, checked_axes(in_axes), strict=False))
    varying = _gather(problem.x0, "x0", _explicit_axes(problem.x0, "x0", requests.pop("x0")))
    x = with_lane(problem, _first(varying)).x0
    for name, request in requests.items():
        varying |= _varying(getattr(problem, name), name, request, x)
    lengths = {label: len(leaf) for label, leaf in varying.items()}
    if not lengths:
        raise ValueError("in_axes maps nothing. For one problem, use minimize.")
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The batch sizes disagree: {lengths}. If one of these is not batched, name those "
            "that are in in_axes, as in {'lam': 0}."
        )
    return with_lane(problem, _first(varying)), varying
