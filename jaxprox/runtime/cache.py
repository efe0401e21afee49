"""JAX's persistent cache of compiled programs."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes skip their compilation.

    It changes JAX's configuration for this process: every program is kept, however small. JAX runs
    what it finds there, so no one whom you do not trust should be able to write to the folder.

    Args:
        folder: The default is the one that JAX is set to, or else `jaxprox` in the user's cache.

    Returns:
        The folder.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxprox")
    chosen = folder or jax.config.values["jax_compilation_cache_dir"] or home
    if "://" not in str(chosen):
        chosen = Path(chosen).expanduser()
        chosen.mkdir(parents=True, exist_ok=True)
    compilation_cache.reset_cache()  # JAX reads these settings once
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    return Path(chosen)
