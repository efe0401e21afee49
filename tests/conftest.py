import collections
import gc
import os
from pathlib import Path

import jax
import pytest

# The tests compile far more than they compute. `XLA_FLAGS= pytest` runs them fully optimised.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
QUICKLY = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICKLY + OLD_EMITTERS)
jax.config.update("jax_traceback_in_locations_limit", 0)  # which each operation would carry

# Tracing makes millions of objects, and by default each 700 start a search of them for cycles.
gc.set_threshold(100_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--sample", type=int, default=1, help="of a slow test's cases, run one in N")


def pytest_collection_modifyitems(config, items):
    """With `--sample`, each slow test runs on a part of its cases, unless it is marked `whole`."""
    seen, kept, dropped = collections.Counter(), [], []
    for item in items:
        if item.get_closest_marker("slow") and not item.get_closest_marker("whole"):
            seen[test := item.nodeid.partition("[")[0]] += 1
            (dropped if (seen[test] - 1) % config.getoption("sample") else kept).append(item)
        else:
            kept.append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


@pytest.fixture
def compilations():
    """A list that gains an entry at each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _release_programs():
    """Each kernel of a live program takes memory mappings, of which Linux allows 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
