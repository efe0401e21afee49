"""What a new process compiles. Nothing here is timed."""

import json
import os
import subprocess
import sys

import pytest

COUNTING = """
import json, jax, numpy as np, jaxprox as jp
from jaxprox.sklearn import BestSubsetClassifierCV, BestSubsetRegressorCV
from sklearn.datasets import load_diabetes
X, y = load_diabetes(return_X_y=True, scaled=False)
seen = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and seen.append(event)
)
counts = []
for X, y in ((X, y), (X[3:], y[3:])):
    A, b = (X - X.mean(0)) / X.std(0), (y - y.mean()) / y.std()
    seen.clear()
    {call}
    counts.append(len(seen))
print(json.dumps(counts))
"""
CACHING = """
import sys, jax, numpy as np
before = dict(jax.config.values)
import jaxprox as jp
assert before.items() <= jax.config.values.items()
assert not {"sklearn", "matplotlib", "pandas", "tqdm"} & set(sys.modules)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
jp.enable_cache(sys.argv[1])
x = jp.minimize(jp.LeastSquares(np.eye(2), [3.0, 0.5]), jp.L1(1.0)).x
assert np.allclose(x, [2, 0])
print([events.count("cache_hits"), events.count("cache_misses")])
"""


def run(code, *arguments):
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code, *arguments], env=settings)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "most"),
    [
        ("jp.multistart(jp.LeastSquares(A, b), jp.L0(2.0), A[:64])", 6),
        ("jp.best_subset(jp.LeastSquares(A, b), jp.L0(2.0))", 3),
        ("jp.cross_validate(jp.LeastSquares(A, b), jp.L1())", 6),
        ("BestSubsetRegressorCV().fit(X, y)", 8),
        ("BestSubsetClassifierCV().fit(X, y > 140)", 8),
    ],
)
def test_few_programs_and_none_for_fewer_rows(call, most):
    first, again = run(COUNTING.format(call=call))
    assert 0 < first <= most and again == 0


@pytest.mark.slow
def test_import_changes_nothing_and_a_second_process_compiles_nothing(tmp_path):
    (_, written), (read, missed) = (run(CACHING, str(tmp_path)) for _ in range(2))
    assert written > 0 and (read, missed) == (written, 0)
