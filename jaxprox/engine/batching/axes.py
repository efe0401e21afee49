"""Works out from `in_axes` which leaves of a problem differ from lane to lane."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.component import Component, Rank
from jaxprox.core.inputs import is_sharded, is_sparse
from jaxprox.core.spread import fits
from jaxprox.core.trees import is_traced, size
from jaxprox.engine.batching.varying import Place, Varying, arrays_of, place_of, under, with_lane
from jaxprox.engine.problem import Problem
from jaxprox.penalties.combining.naming import find_parameter

_ARGUMENTS = ("loss", "penalty", "x0", "solver")
_SMALL = 2**20  # entries, which take less time to copy to the host than an index takes to compile
Axes = dict[Place, int]
"""The axis of lanes in each leaf that has one."""


def _ranked_leaves(
    tree: PyTree, prefix: Place, rank: Rank = 0
) -> Iterator[tuple[Place, Any, Rank]]:
    """Each array, with the rank declared by the nearest field above it."""

    def is_node(node: Any) -> bool:
        return isinstance(node, Component) or is_sparse(node)

    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_node):
        place = prefix + place_of(path)
        if isinstance(node, Component):
            for field in dataclasses.fields(node):
                spec = field.metadata.get("spec")
                declared = spec.rank if spec else field.metadata.get("rank", 0)
                yield from _ranked_leaves(getattr(node, field.name), (*place, field.name), declared)
        elif eqx.is_array(node):
            yield place, node, rank


def _infer_axes(tree: PyTree, name: str, axis: int, x: PyTree) -> Axes:
    """An integer axis maps the parameters that have more axes than one problem gives them."""
    sure, doubtful = {}, {}
    for place, leaf, rank in _ranked_leaves(tree, (name,)):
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
            sure[place] = leaf
        elif rank == "x or scalar":
            doubtful[place] = leaf
    if not sure and not doubtful:
        raise ValueError(
            f"in_axes maps {name}, but none of its parameters has a batch axis. Use None to "
            "share it, or name the parameter, as in {'lam': 0}."
        )
    lengths = {leaf.shape[axis] for leaf in sure.values() if -leaf.ndim <= axis < leaf.ndim}
    for place, leaf in doubtful.items():
        if lengths & set(leaf.shape):
            raise ValueError(
                f"{'.'.join(place)} has shape {leaf.shape}, which could be one value for each "
                "coordinate or for each lane. Name the batched parameters in in_axes, as in "
                "{'lam': 0}."
            )
    return dict.fromkeys(sure or doubtful, axis)


def _axes_by_prefix(tree: PyTree, name: str, prefix: Any) -> Axes:
    """The axes that a tree prefix gives, as it would to `jax.vmap`."""
    try:
        full = jax.tree.broadcast(prefix, tree, is_leaf=lambda axis: axis is None)
        structure: Any = jax.tree.structure(tree)
        axes = structure.flatten_up_to(full)
    except ValueError as error:
        raise ValueError(f"in_axes does not match the structure of {name}: {error}") from None
    return {
        (name, *place_of(path)): axis
        for (path, leaf), axis in zip(jax.tree.leaves_with_path(tree), axes, strict=True)
        if axis is not None and eqx.is_array(leaf)
    }


def _axes_by_name(tree: PyTree, name: str, request: dict[str, Any]) -> Axes:
    """The axes of the parameters that a dictionary names.

    One that is held inside a sum is found in the whole tree by the identity of its arrays.
    """
    found: Axes = {}
    leaves = arrays_of(tree, name)
    for field, axis in request.items():
        owner, own, _ = find_parameter(tree, field, "in_axes")
        value = getattr(owner, own)
        inner = (_axes_by_name if isinstance(axis, dict) else _axes_by_prefix)(value, field, axis)
        direct = {(name, *place): a for place, a in inner.items()}
        by_id = {id(leaf): inner[at] for at, leaf in arrays_of(value, field).items() if at in inner}
        nested = {at: by_id[id(leaf)] for at, leaf in leaves.items() if id(leaf) in by_id}
        found |= direct if direct.keys() <= leaves.keys() else nested
    return found


def _mapped_leaves(tree: PyTree, name: str, request: Any, x: PyTree) -> Varying:
    """The leaves of the argument `name` that its entry of `in_axes` maps, with the lanes first."""
    if name == "x0" or not isinstance(request, int | dict):
        axes = _axes_by_prefix(tree, name, request)
    elif isinstance(request, int):
        axes = _infer_axes(tree, name, request, x)
    else:
        axes = _axes_by_name(tree, name, request)
    varying, leaves = {}, arrays_of(tree, name)
    for place, axis in axes.items():
        leaf, label = leaves[place], ".".join(place)
        if not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(f"{label} has shape {leaf.shape}, so no batch axis {axis}.")
        if leaf.shape[axis] == 0:
            raise ValueError(f"The batch is empty: {label} has shape {leaf.shape}.")
        varying[place] = jnp.moveaxis(leaf, axis, 0) if axis else leaf
    return varying


def _first_lane(varying: Varying) -> Varying:
    """Small concrete leaves are indexed in NumPy, which compiles nothing."""

    def first(leaf: Any) -> Any:
        is_plain = isinstance(leaf, jax.Array) and not is_traced(leaf) and not is_sharded(leaf)
        if is_plain and leaf.size <= _SMALL and jnp.issubdtype(leaf.dtype, jnp.number):
            return jax.device_put(np.asarray(leaf)[0])
        return leaf[0]

    return {place: first(leaf) for place, leaf in varying.items()}


def require_axes(in_axes: Any) -> None:
    if not isinstance(in_axes, tuple | list) or len(in_axes) not in (3, 4):
        raise ValueError(
            f"in_axes needs one entry each for loss, penalty and x0, and may add one for solver, "
            f"but is {in_axes!r}."
        )


def first_loss(loss: Any, request: Any) -> Any:
    """The first lane's loss, before `x` is known. A mapped response has a batch axis."""
    ranks = [leaf.ndim - 1 for _, leaf, rank in _ranked_leaves(loss, ()) if rank == "response"]
    varying = _mapped_leaves(loss, "loss", request, np.zeros((1,) * max([1, *ranks])))
    return with_lane(loss, _first_lane(under(varying, "loss")))


def first_start(x0: PyTree, request: Any) -> PyTree:
    """The first lane's start."""
    lane = _first_lane(_mapped_leaves(x0, "x0", request, None))
    return with_lane(x0, under(lane, "x0"))


def split_lanes(problem: Problem, in_axes: Sequence[Any]) -> tuple[Problem, Varying]:
    """The problem of the first lane, and the leaves that vary."""
    requests = dict(zip(_ARGUMENTS, in_axes, strict=False))
    varying = _mapped_leaves(problem.x0, "x0", requests.pop("x0"), None)
    x = with_lane(problem, _first_lane(varying)).x0
    for name, request in requests.items():
        varying |= _mapped_leaves(getattr(problem, name), name, request, x)
    lengths = {".".join(place): len(leaf) for place, leaf in varying.items()}
    if not lengths:
        raise ValueError("in_axes maps nothing. For one problem, use minimize.")
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The batch sizes disagree: {lengths}. If one of these is not batched, name those "
            "that are in in_axes, as in {'lam': 0}."
        )
    return with_lane(problem, _first_lane(varying)), varying
