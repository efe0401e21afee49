"""`jax.experimental.sparse`, which is slow to import, for when there is a sparse matrix."""

import importlib
import sys
from typing import Any


def is_sparse(value: Any) -> bool:
    """Whether it is a BCOO or BCSR matrix. There is none until their module has been imported."""
    module = sys.modules.get("jax.experimental.sparse")
    return isinstance(value, getattr(module, "JAXSparse", ()))


def bcoo(entries: tuple[Any, Any], **options: Any) -> Any:
    return importlib.import_module("jax.experimental.sparse").BCOO(entries, **options)
