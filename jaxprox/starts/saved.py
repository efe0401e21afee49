"""The file that a `multistart` saves as it goes, and goes on from.

It is a NumPy `.npz` archive, with no pickles. `header` is JSON: the `format`, which is 2, the
`chunks` that are done, the `starts` and `untracked` of the census, and the `problem`'s settings.
`signature` has the problem's numbers, as `identity.py` describes. `arr_0`, `arr_1`, … are the
leaves of the solutions so far, and then those of the census.

Format 1 has no `signature`. Its `problem` is a hash of the program's text, which is of no use.
"""

import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxprox.core.files import replace_file
from jaxprox.starts.identity import Identity

FORMAT = 2
_COUNTS = ("chunks", "starts", "untracked")


def save(
    path: str | os.PathLike[str], identity: Identity, counts: dict[str, int], tree: PyTree
) -> None:
    header = json.dumps(counts | {"problem": identity.settings, "format": FORMAT})
    with replace_file(path) as file:
        np.savez(file, *jax.tree.leaves(tree), header=header, signature=identity.signature)


def another_problem(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(
        f"{path} is the checkpoint of another problem: the data, penalty, starts, solver or "
        "options differ. Delete it, or name another file."
    )


def load(
    path: str | os.PathLike[str], identity: Identity, like: PyTree
) -> tuple[dict[str, int], PyTree]:
    """The counts and the tree that were saved. The leaves of `like` have no lanes."""
    with Path(path).open("rb") as file:
        try:
            with np.load(file) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").item())
            version = int(header["format"])
            if version <= FORMAT:
                counts = {name: int(header[name]) for name in _COUNTS}
                owner = (
                    Identity(header["problem"], arrays.pop("signature")) if version > 1 else None
                )
                leaves = [arrays[f"arr_{i}"] for i in range(len(arrays))]
        except Exception as error:  # zipfile, zlib and NumPy each have their own for a bad byte
            raise ValueError(f"{path} is not a checkpoint of multistart, or is damaged.") from error
    if version > FORMAT:
        raise ValueError(f"The checkpoint has format {version}. Upgrade jaxprox to read it.")

    def layout(tree: Any) -> list[Any]:
        return [(leaf.dtype, leaf.shape[1:]) for leaf in jax.tree.leaves(tree)]

    if layout(leaves) != layout(like) or owner is not None and not identity.matches(owner):
        raise another_problem(path)
    return counts, jax.tree.unflatten(jax.tree.structure(like), leaves)
