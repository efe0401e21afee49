"""Takes our programs through the real compilers for a TPU v5e, a T4 and an A100, with no device.

python bench/accelerators.py --target tpu|t4|a100 [--only multistart ...] [--eager] [--small]

It needs `jax[tpu]` or `jax[cuda12]`. What it prints are compile times on this CPU, counts from the
compiled text, and estimates. Nothing runs on an accelerator. It fails if any program does.
"""

import argparse
import functools
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

# The first keeps libtpu from asking the network about its machine.
os.environ.update(TPU_SKIP_MDS_QUERY="1", TPU_ACCELERATOR_TYPE="v5litepod-4")
os.environ.update(TPU_WORKER_HOSTNAMES="localhost", JAX_PLATFORMS="cpu")

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from helpers.harness import print_table  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxprox as jp  # noqa: E402
from jaxprox.runtime import programs, roofline  # noqa: E402
from jaxprox.sklearn import BestSubsetRegressor  # noqa: E402

SMALL = "--small" in sys.argv  # a TPU's compiler takes minutes over large products
N, P, LANES, TRIALS = (112, 128, 32, 85) if SMALL else (500, 2000, 256, 85)  # a tile of `LANES`
NAMES = {"tpu": "TPU v5 lite", "t4": "Tesla T4", "a100": "NVIDIA A100-SXM4-80GB"}
# From NVIDIA's data sheets: compute capability, multiprocessors, their threads and shared memory,
# the L2 cache, the memory and the clock.
GPUS = {"t4": (7, 5, 40, 1024, 64, 4, 16, 1.59), "a100": (8, 0, 108, 2048, 164, 40, 80, 1.41)}


def chip(target: str) -> Any:
    if target == "tpu":
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    else:
        major, minor, cores, threads, shared, cache, memory, clock = GPUS[target]
        facts = {
            "core_count": cores,
            "fpus_per_core": 64,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": threads,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": (shared - (major > 7)) * 1024,
            "shared_memory_per_core": shared * 1024,
            "l2_cache_size": cache * 2**20,
            "device_memory_size": memory * 2**30,
            "memory_bandwidth": int(roofline.PEAKS[NAMES[target]].bandwidth),
            "clock_rate_ghz": clock,
        }
        facts |= {f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")}
        facts |= {f"block_dim_limit_{x}": 2 ** (31 if x == "x" else 16) - 1 for x in "xyz"}
        text = " ".join(f"{name}: {value}" for name, value in facts.items())
        text += f" cuda_compute_capability {{ major: {major} minor: {minor} }}"
        text = f"gpu_device_info {{ {text} }}"
        text += f' platform_name: "CUDA" device_description_str: "{NAMES[target]}"'
        text += " dnn_version_info { major: 9 minor: 8 }"
        topology = topologies.get_topology_desc(
            target, "cuda", target_config=text, topology="1x1x1"
        )
    return jax.NamedSharding(jax.sharding.Mesh(topology.devices[:1], "chip"), jax.P())


def bare(A: Any, b: Any, xs: Any) -> Any:
    """Two products and a threshold, until nothing moves."""

    def step(carry: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            v = carry[0] - 0.1 * (carry[0] @ A.T - b[None]) @ A
        z = jnp.where(v * v > 0.01, v, 0)
        return z, jnp.any(z != carry[0])

    return jax.lax.while_loop(lambda carry: carry[1], step, (xs, True))[0]


def starts(penalty: Any, **options: Any) -> Callable[..., Any]:
    return lambda A, b, xs: jp.multistart(jp.LeastSquares(A, b), penalty, xs, **options).x


def wide_tile(A: Any, b: Any, xs: Any) -> Any:
    """An accelerator's default tile, and more starts than it holds."""
    return starts(jp.L0(0.05), solver=jp.NPG(), tile=4096)(
        A[:20, :30], b[:20], jnp.resize(xs, (5000, 30))
    )


def annealed(A: Any, b: Any, xs: Any) -> Any:
    """The passes alone, with their factorisation."""
    passes = functools.partial(jp.AnnealedADMM().anneal, jp.LeastSquares(A, b), jp.L0(0.05))
    return jax.vmap(passes)(xs[:LANES])


def fitted(A: Any, b: Any, xs: Any) -> Any:
    loss = jp.Residuals(lambda x: jnp.tanh(A[:, :6] @ x) - b)
    return jp.multistart(loss, jp.Box(-1, 1), xs[:, :6]).x


def slope(layer: Callable[..., Any]) -> Callable[..., Any]:
    return jax.grad(lambda A, b, xs: jnp.sum(jax.vmap(layer, (None, 0))(A, xs[:LANES]) ** 2))


def qp(A: Any, q: Any) -> Any:
    sets = jp.Polyhedron(A[50:100, :50], 1.0) + jp.Affine(A[100:105, :50], 0.0)
    return jp.minimize(jp.Quadratic(A[:50, :50], q[:50]), sets).x


def coded(penalty: Any, **options: Any) -> Callable[..., Any]:
    return slope(lambda A, y: jp.minimize(jp.LeastSquares(A, y[:N]), penalty, **options).x)


def jitted(target: str) -> dict[str, Callable[..., Any]]:
    lams, rounded = np.geomspace(1, 0.01, 100), "float16" if target == "t4" else "bfloat16"
    return {
        "bare": bare,
        "multistart": starts(jp.L0(0.05)),
        "logistic starts": lambda A, b, xs: jp.multistart(jp.Logistic(A, b > 0), jp.L0(0.05), xs).x,
        "NPG": starts(jp.L0(0.05), solver=jp.NPG()),
        "rounded": starts(jp.L1(0.05), search_dtype=rounded),
        "annealed": annealed,
        "fit": fitted,
        "wide tile": wide_tile,
        "lasso layer": coded(jp.L1(0.1)),
        "smoothed layer": coded(jp.L0(max_nonzero=20), smoothing=0.1),
        "qp layer": slope(qp),
        "sum": lambda A, b, _: jp.minimize(jp.Huber(A, b), jp.L1().of(A) + jp.Simplex()).x,
        "lasso path": lambda A, b, _: jp.path(jp.LeastSquares(A, b), jp.L1(), lams).x,
        "mcp path": lambda A, b, _: jp.path(jp.Logistic(A, b > 0), jp.MCP(), lams).x,
        "best_subset": lambda A, b, _: jp.best_subset(jp.LeastSquares(A, b), jp.L0(0.05)).x,
    }


def eager_programs(layout: Any) -> Iterator[tuple[str, Any, Any]]:
    """Each program that some eager calls use, with its arguments. They run on the CPU."""
    problem, found, kept = (
        jp.datasets.planted(jax.random.key(0), 100, 200, 5),
        {},
        programs._keep_program,
    )
    loss, xs = problem.loss, jp.datasets.random_starts(jax.random.key(1), 64, 200, 5)

    def noted(key: Any, make: Any) -> Any:
        def call(*args: Any) -> Any:
            if args[2] == layout:  # what needs float64 goes to a TPU's host
                found.setdefault(key, (key[0][0].__name__, kept(key, make), args))
            return kept(key, make)(*args)

        return call

    programs._keep_program = noted
    jp.multistart(loss, jp.L0(0.05), xs)
    jp.best_subset(loss, jp.L0(0.05))
    jp.cross_validate(loss, jp.L1(), folds=2)
    jp.cross_validate(loss, jp.L0(), folds=2)
    BestSubsetRegressor(max_nonzero=3, l2=0.01, certify={"max_nodes": 50}).fit(problem.A, problem.b)
    programs._keep_program = kept
    yield from found.values()


def one_pass(text: str) -> tuple[int, int]:
    """The kernels in the widest innermost loop that multiplies by the matrix, and their bytes.

    Those are of each kernel's operands and results, but for the matrix.
    """

    def size(shapes: str) -> int:
        arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
        own = [(bits, dims) for bits, dims in arrays if dims not in (f"{N},{P}", f"{P},{N}")]
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, filter(None, dims.split(","))))
            for bits, dims in own
        )

    passes = [(0, 0)]
    for name in set(re.findall(r"body=%?([\w.-]+)", text)):
        body = re.search(rf"^%?{re.escape(name)} \(.*?^}}", text, re.S | re.M).group()
        lines = re.findall(r"^ +(?:ROOT )?%?([\w.-]+) = (.*?) ([a-z-]+)\((.*?)\)", body, re.M)
        shapes = {own: shape for own, shape, _, _ in lines}
        kernels = [
            shape + "".join(shapes.get(one, "") for one in re.findall(r"%([\w.-]+)", operands))
            for _, shape, kind, operands in lines
            if kind in ("fusion", "custom-call", "copy", "convolution", "sort")
        ]
        if " while(" not in body and any(
            f"[{N},{P}]" in one or f"[{P},{N}]" in one for one in kernels
        ):
            passes.append((sum(map(size, kernels)), len(kernels)))
    return max(passes)[::-1]


def compiled(function: Any, *args: Any) -> tuple[float, str]:
    lowered, began = function.lower(*args), time.perf_counter()
    program = lowered.compile()
    return time.perf_counter() - began, program.as_text()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=NAMES, default="tpu")
    parser.add_argument("--only", nargs="*", choices=jitted("tpu"), default=list(jitted("tpu")))
    parser.add_argument("--eager", action="store_true", help="the programs of eager calls too")
    parser.add_argument("--small", action="store_true", help="on a 112 × 128 matrix")
    args = parser.parse_args()
    where, name = chip(args.target), NAMES[args.target]
    given = [
        jax.ShapeDtypeStruct(one, "f", sharding=where) for one in ((N, P), (N,), (2 * LANES, P))
    ]
    few = jax.ShapeDtypeStruct((LANES, P), "f", sharding=where)
    least = [compiled(jax.jit(lambda *a: bare(*a)), *given[:2], few)[0] for _ in range(2)][1]

    def row(call: str) -> list[Any]:
        seconds, text = compiled(
            jax.jit(jitted(args.target)[call]), *given[:2], few if call == "bare" else given[2]
        )
        if call == "rounded" and not re.search(rf"b?f16\[({N},{P}|{P},{N})\]", text):
            raise SystemExit("The rounded search has no matrix of the fast type.")
        kernels, moved = one_pass(text)
        if call == "annealed" and text.count(" while(") != text.count("known_trip_count"):
            print("A loop around the passes has no known length, so a GPU's host waits for it.")
        has_pass = call in ("bare", "multistart", "NPG", "annealed", "rounded", "lasso layer")
        return [
            call,
            seconds,
            seconds / least,
            *((kernels, moved / LANES / 1e3) if has_pass else ("", "")),
        ]

    with jp.device_profile("tpu" if args.target == "tpu" else "gpu") as known:
        layout = jp.DeviceProfile(**vars(known) | {"memory": 2**31, "tile": LANES})
    with jp.device_profile(layout):
        header = [
            f"Jitted, for {name}",
            "Compile, s",
            "Over the bare loop",
            "Kernels a pass",
            "kB a lane",
        ]
        print_table(header, map(row, args.only))
        times = {}
        for label, function, (arrays, *rest) in eager_programs(layout) if args.eager else ():
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=where) for a in arrays]
            with jp.runtime.profile.enable_x64(
                any(a.dtype.itemsize == 8 for a in arrays) and layout.has_float64
            ):
                times.setdefault(label, []).append(compiled(function, shapes, *rest)[0] / least)
    if times:
        worst = sorted(times, key=lambda label: -max(times[label]))[:3]
        count = sum(map(len, times.values()))
        print(f"\n{count} eager programs compiled. The slowest, over the bare loop:")
        print(", ".join(f"{label} {max(times[label]):.1f}" for label in worst))
    both = (
        1e3 * roofline.estimate(name, 500, 2000, 512, 512 * TRIALS, fast) for fast in (False, True)
    )
    print("\nEstimate for 512 starts: {:.1f} ms, or {:.1f} ms with a rounded search.".format(*both))


if __name__ == "__main__":
    main()
