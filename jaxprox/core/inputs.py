"""Turns what users pass (lists, integers, NumPy arrays, DataFrames) into floating arrays."""

import importlib
import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.hosts import replicate_array
from jaxprox.core.trees import is_traced


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list that spells out one array, as opposed to a list of arrays."""
    return isinstance(value, list) and all(
        isinstance(leaf, numbers.Number) for leaf in jax.tree.leaves(value)
    )


def require_unmasked(value: Any, name: str) -> None:
    """Converting a masked array would turn its hidden entries into data."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(
            f"{name} is a masked array with hidden entries, and no mask is honoured. Fill them "
            "with numpy.ma.filled, and give their rows a weight of zero, or drop them."
        )


def as_numeric(value: Any, name: str) -> Any:
    """`value` as a NumPy or JAX array of numbers, or an error that names the argument."""
    if isinstance(value, jax.Array):  # labels and weights are checked on the host
        return replicate_array(value) if value.ndim == 1 else value
    if is_traced(value):
        return jnp.asarray(value)
    require_unmasked(value, name)
    if hasattr(value, "columns"):
        for column, dtype in zip(value.columns, value.dtypes, strict=True):
            # The types of polars have no `kind`.
            if getattr(dtype, "kind", "O") not in "biufc" and not _holds_numbers(value[column]):
                raise TypeError(
                    f"{name} must be numeric, but column {column!r} has type {dtype}. Turn a date "
                    "into a number of days, and words into a column for each."
                )
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "iloc"):
            array = value.astype(float).to_numpy()
        elif array.dtype.kind == "O" and value is not None:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "m" or not (
        jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    ):
        raise TypeError(f"{name} must be numeric, but has type {array.dtype}.")
    return array


def _holds_numbers(column: Any) -> bool:
    entries = np.asarray(column).ravel()
    if entries.dtype != object:
        return entries.dtype.kind in "biufc"
    return all(isinstance(entry, numbers.Number | None) for entry in entries)


def working_dtype(dtype: Any) -> np.dtype:
    """The type to solve in: 32 or 64 bits, as far as JAX's configuration allows."""
    if not jnp.issubdtype(dtype, jnp.inexact):
        dtype = np.float64
    return jax.dtypes.canonicalize_dtype(np.float32 if np.dtype(dtype).itemsize < 4 else dtype)


def canonical(tree: PyTree) -> PyTree:
    """Python floats as arrays, and NumPy arrays in the types that JAX now works in.

    JAX remembers how it converted an array, which goes wrong if `jax_enable_x64` then changes. And
    some versions hand a custom rule its constants in a type of their own.
    """

    def convert(leaf: Any) -> Any:
        if type(leaf) is float:
            return jnp.asarray(leaf)
        if not isinstance(leaf, jax.Array | np.generic | type) and hasattr(leaf, "weak_type"):
            leaf = np.asarray(leaf) if hasattr(leaf, "__array__") and not is_traced(leaf) else leaf
        if isinstance(leaf, np.ndarray):
            require_unmasked(leaf, "An argument")
            return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
        return leaf

    with np.errstate(over="ignore"):
        return jax.tree.map(convert, tree)


def is_sharded(array: Any) -> bool:
    """Whether a concrete array is split over devices."""
    concrete = isinstance(array, jax.Array) and not is_traced(array)
    return concrete and not array.is_fully_replicated


def as_floating(value: Any, name: str) -> Array:
    array = as_numeric(value, name)
    with np.errstate(over="ignore"):  # what overflows becomes infinity, which callers report
        # On CPU, JAX may share a NumPy array's memory, which its owner can change or free.
        own = (
            np.array(array, working_dtype(array.dtype)) if isinstance(array, np.ndarray) else array
        )
        return jnp.asarray(own, working_dtype(array.dtype))


def as_data(value: Any, name: str) -> Array:
    """`value` as a floating JAX array. Concrete data must be finite."""
    array = as_floating(value, name)
    require_finite(
        as_numeric(value, name) if is_traced(array) else array,
        name,
        getattr(value, "columns", None),
    )
    return array


def require_finite(array: Any, name: str, columns: Any = None) -> None:
    """Raise if a concrete array holds NaN or infinity, and say where."""
    if is_traced(array):
        return
    if is_sharded(array):  # it may not fit on the host
        with jax.ensure_compile_time_eval():
            if not jnp.all(jnp.isfinite(array)):
                raise ValueError(f"{name} must be finite, but contains NaN or infinity.")
        return
    finite = np.isfinite(np.asarray(array))
    if finite.all():
        return
    index = tuple(int(i) for i in np.argwhere(~finite)[0])
    where = f"index {index}" if columns is None else f"row {index[0]}, column {columns[index[1]]!r}"
    cause = "NaN (a missing value)"
    if not np.isnan(np.asarray(array)[index]):
        cause = f"infinity (or a value too large for {array.dtype})"
    raise ValueError(f"{name} must be finite, but contains {cause} at {where}.")


def as_variable(x: Any, name: str = "x") -> PyTree:
    """`x` as a pytree of floating JAX arrays. A list of numbers is one array."""
    tree = jax.tree.map(lambda leaf: as_floating(leaf, name), x, is_leaf=is_number_list)
    if not any(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{name} is empty: it needs at least one coordinate.")
    return tree


def is_sparse(value: Any) -> bool:
    """Whether it is a BCOO or BCSR matrix. There is none until their module has been imported."""
    module = sys.modules.get("jax.experimental.sparse")
    return isinstance(value, getattr(module, "JAXSparse", ()))


def bcoo(entries: tuple[Any, Any], **options: Any) -> Any:
    return importlib.import_module("jax.experimental.sparse").BCOO(entries, **options)
