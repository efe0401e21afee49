"""The file that a `multistart` saves as it goes, and goes on from.

It is a NumPy `.npz` archive, with no pickles. `header` is JSON: the `format`, which is 1, the
`problem`'s SHA-256, the `chunks` that are done, and the `starts` and `untracked` of the census.
`arr_0`, `arr_1`, … are the leaves of the solutions so far, and then those of the census.
"""

import hashlib
import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.files import replacing

FORMAT = 1


def fingerprint(*parts: Any) -> str:
    """Of the numbers in `parts`, the names of their classes, and the text of a user's functions."""
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(parts):
        if eqx.is_array(leaf):
            is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf)
            digest.update(f"{jax.tree_util.keystr(path)}{array.dtype}{array.shape}".encode())
            digest.update(array.tobytes())
        elif not callable(leaf):
            digest.update(repr(leaf).encode())
    digest.update(re.sub(r"0x[0-9a-f]+", "", str(jax.tree.structure(parts))).encode())
    return digest.hexdigest()


def save(path: str | os.PathLike[str], header: dict[str, Any], tree: PyTree) -> None:
    with replacing(path) as file:
        np.savez(file, *jax.tree.leaves(tree), header=json.dumps(header | {"format": FORMAT}))


def load(path: str | os.PathLike[str], problem: str, like: PyTree) -> tuple[dict[str, Any], PyTree]:
    try:
        with Path(path).open("rb") as file, np.load(file) as archive:
            header = json.loads(archive["header"].item())
            leaves = [archive[f"arr_{i}"] for i in range(len(archive) - 1)]
        version, owner = header["format"], header["problem"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a checkpoint of multistart, or is damaged.") from error
    if version > FORMAT:
        raise ValueError(f"The checkpoint has format {version}. Upgrade jaxprox to read it.")
    if owner != problem:
        raise ValueError(
            f"{path} is the checkpoint of another problem: the data, penalty, starts, solver or "
            "options differ. Delete it, or name another file."
        )
    return header, jax.tree.unflatten(jax.tree.structure(like), leaves)
