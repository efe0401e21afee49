import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, lasso, regression

import jaxprox as jp
from jaxprox.__main__ import main
from jaxprox._report import _WRONG, _jobs
from jaxprox.runtime.profile import enable_x64
from jaxprox.runtime.roofline import estimate

A, b = regression()
LOSS = jp.LeastSquares(A, b)
HERE = Path(__file__).parent
ISOLATED = ["unshare", "-n", "-u", "sh", "-c"]
LOOPBACK = "ip link set lo up && hostname localhost"


def passes(command):
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout.count("passed")


@pytest.mark.slow
def test_four_devices():
    assert passes([sys.executable, "on_devices.py"]) == 7


@pytest.mark.slow
def test_two_processes():
    """They run in a private network namespace, which has nothing but loopback."""
    usable = shutil.which("unshare") and not subprocess.run([*ISOLATED, LOOPBACK]).returncode
    if not usable and not os.environ.get("CI"):
        pytest.skip("This needs the right to run `unshare -n -u`, and `ip` from iproute2.")
    one = 'env -u http_proxy -u https_proxy -u HTTP_PROXY -u HTTPS_PROXY "$0" on_devices.py'
    script = f"{LOOPBACK} || exit 1; {one} 1 & {one} 0 && wait $!"
    assert passes([*ISOLATED, script, sys.executable]) == 4


@pytest.fixture
def accelerator():
    """The library lays its work out for a GPU, on whatever device there is."""
    with jp.device_profile("gpu"):
        yield


def test_an_accelerator_counts_by_a_sort(accelerator):
    v = np.array([3.0, -1, 1, 0, -7, 1])
    for k in range(8):
        kept = np.isin(np.arange(6), np.argsort(-abs(v), kind="stable")[:k])
        close(jp.L0(max_nonzero=k).prox(v, 1.0), v * kept)
    assert "while" not in str(jax.make_jaxpr(lambda v: jp.L0(max_nonzero=2).prox(v, 1.0))(v))


@pytest.mark.slow
def test_an_accelerators_choices_give_the_same_answers():
    assert passes([sys.executable, "as_accelerator.py"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_report_checks_its_calls_and_writes_a_file(dtype, capsys, tmp_path):
    sizes = ["-n", "60", "-p", "100", "--starts", "8", "--dtype", dtype]
    main(["--report", *sizes, "--output", str(tmp_path / "report.json")])
    assert capsys.readouterr().out.count("| ok |") == 7
    assert all(
        call["right"] for call in json.loads((tmp_path / "report.json").read_text())["calls"]
    )


@pytest.mark.slow
def test_each_check_of_the_report_can_fail():
    def spoilt(result):
        """The result with one of its answers wrong, in each of several ways."""
        leaves, structure = jax.tree.flatten(result)
        sol = result[1] if isinstance(result, tuple) else result
        answers = [leaves[0], *([sol.x, *sol.duals] if sol is not result else [])]
        for i in (i for i, leaf in enumerate(leaves) if any(leaf is one for one in answers)):
            for wrong in (leaves[i] * np.nan, leaves[i] * 0, leaves[i] * 1.05):
                yield structure.unflatten([*leaves[:i], wrong, *leaves[i + 1 :]])
        if isinstance(result, jp.Solution):
            yield eqx.tree_at(lambda sol: sol.status, sol, sol.status + 1)

    with enable_x64(False):
        for name, call, error_of in _jobs(60, 100, 8):
            assert error_of(result := call()) <= _WRONG, name
            assert not any(error_of(wrong) <= _WRONG for wrong in spoilt(result)), name


def test_only_a_listed_device_has_an_estimate():
    assert estimate("NVIDIA L4", 50, 200, 8, 100) > 0
    assert np.isnan(estimate("NVIDIA L40S", 50, 200, 8, 100))


@pytest.mark.slow
def test_a_rare_branch_of_a_gradient_keeps_within_the_profiles_memory():
    def denoised(y):
        penalty, solver = jp.L1(0.1).of(jnp.diff), jp.PrimalDual(newton=False)
        return jp.minimize(lambda x: ((x - y) ** 2).sum(), penalty, 0 * y, solver).x

    step = jax.jit(jax.grad(lambda ys: (jax.vmap(denoised)(ys) ** 2).sum()))
    with jp.device_profile("gpu") as profile:
        program = step.lower(jax.ShapeDtypeStruct((64, 600), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes <= 1.5 * profile.memory


@pytest.mark.parametrize(
    "job",
    [
        lambda loss: jp.multistart(loss, jp.L0(1.0), A, tile=16).x,
        lambda loss: jp.multistart(loss, jp.L0(max_nonzero=3), A).x,
        lambda loss: jp.path(loss, jp.L1(), [1.0, 2.0]).x,
        lambda loss: jp.path(loss, jp.MCP(), [1.0, 2.0]).x,
        lambda loss: jp.path(loss, jp.L0(), [1.0, 2.0]).x,
        lambda loss: jp.best_subset(loss, jp.L0(1.0)).x,
        lambda loss: jp.best_subset(loss, jp.GroupL0(1.0, np.arange(12) // 2), effort=0).x,
        jax.grad(lambda loss: jp.minimize(loss, jp.L1(1.0)).value),
        jax.grad(lambda loss: jp.minimize(loss, jp.Simplex()).x[0]),
        jax.grad(lambda loss: jp.minimize(loss, jp.Polyhedron(loss.A, 1.0)).x[0]),
    ],
)
@pytest.mark.slow
def test_it_lowers_for_gpu_and_tpu_with_no_callback_and_full_precision(job, accelerator):
    def flat(A):
        return jax.tree.leaves(job(jp.LeastSquares(A, b[:10])))

    with enable_x64(False):
        program = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(A[:10].astype("f"))
    lines = program.mlir_module().splitlines()
    assert not any("callback" in line for line in lines if "custom_call" in line)
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_products_rounded_to_bfloat16_end_with_a_truthful_status():
    def rounded(v):
        return jax.lax.reduce_precision(v, exponent_bits=8, mantissa_bits=7)

    matrix = rounded(jnp.asarray(A, np.float32))
    loss = jp.LeastSquares(lambda x: matrix @ rounded(x), b.astype(np.float32))
    sol = jp.minimize(loss, jp.L1(2.0), np.zeros(12), warn=False)
    assert sol.status in (jp.Status.stalled, jp.Status.step_limit) and sol.residual > 1e-5
    close(sol.x, lasso(A, b, 2.0), 0.05)


@pytest.mark.slow
def test_drawn_starts_keep_the_best(monkeypatch, capsys):
    def draw(key):
        return jax.random.normal(key, (12,))

    monkeypatch.setattr("jaxprox.starts.chunks._CHUNK_LANES", 64)
    problem, key = (jp.LeastSquares(A[:10], b[:10]), jp.L0(0.3, l2=0.05)), jax.random.key(1)
    kept = jp.multistart(*problem, draw, starts=131, key=key, keep=40, progress=True)
    starts = jax.vmap(lambda i: draw(jax.random.fold_in(key, i)))(np.arange(131))
    close(kept.value, np.sort(jp.multistart(*problem, starts).value)[:40])
    assert "3/3" in capsys.readouterr().err
