"""Every solver family and kind of penalty in a Python loop, under `vmap` and by `minimize_batch`.

python bench/batching.py [--lanes 256] [--only lasso ...]

The lanes share the matrix and differ in the response. With "one hard lane", the first is NaN or
infeasible, and the second far harder than the rest. The loop calls one jitted solve for each lane,
and is timed on 32 of them. A cell is the loop's time over the batch's, in float32.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from helpers.harness import geometric_mean, print_machine, print_table, race

import jaxprox as jp

N, P, LOOPED = 60, 30, 32
RNG = np.random.default_rng(0)
A = np.float32(RNG.normal(size=(N, P)) + 0.5 * RNG.normal(size=(N, 1)))
G, K = np.float32(RNG.normal(size=(20, P))), np.diff(np.eye(P, dtype="f"), axis=0)
HELD, GROUPS = np.float32(RNG.dirichlet(np.ones(P))), np.arange(P) // 3


def on_image(_: Any, b: jax.Array) -> Any:
    """The response as a noisy 6 × 10 image."""
    return jp.LeastSquares(np.eye(6, dtype="f"), b.reshape(*b.shape[:-1], 6, 10))


# The loss, the penalty and the solver.
CASES: dict[str, tuple[Any, Any, Any]] = {
    "lasso": (jp.LeastSquares, jp.L1(3.0), None),
    "l0": (jp.LeastSquares, jp.L0(1.0), None),
    "cardinality": (jp.LeastSquares, jp.L0(max_nonzero=5), None),
    "mcp": (jp.Huber, jp.MCP(3.0), None),
    "groups": (jp.LeastSquares, jp.GroupL1(5.0, GROUPS), None),
    "simplex": (jp.Huber, jp.Simplex(), None),
    "turnover": (jp.Huber, jp.Simplex() + jp.L1(1.0).around(HELD), None),
    "total variation": (jp.LeastSquares, jp.TotalVariation(3.0), None),
    "image": (on_image, jp.TotalVariation(3.0, axis=0) + jp.TotalVariation(3.0, axis=1), None),
    "qp": (jp.LeastSquares, jp.Polyhedron(G, 1.0) + jp.Affine(K[:2], 0.0), None),
    "dense sum": (jp.Huber, jp.L1(2.0).of(K) + jp.Box(-1, 1), None),
    "splitting": (jp.Huber, jp.L1(2.0).of(K) + jp.Box(-1, 1), jp.PrimalDual()),
    "augmented": (jp.LeastSquares, jp.L0(0.5) + jp.Hyperplane(1.0, 1.0), None),
    "FISTA": (jp.LeastSquares, jp.L1(3.0), jp.FISTA()),
    "PANOC": (jp.LeastSquares, jp.L1(3.0), jp.PANOC()),
    "quasi-Newton": (jp.LeastSquares, jp.L1(3.0), jp.ProximalQuasiNewton()),
    "coordinates": (jp.LeastSquares, jp.L1(3.0), jp.CoordinateDescent()),
    "Newton": (jp.LeastSquares, jp.L1(3.0), jp.ActiveSetNewton()),
}


def responses(lanes: int, hard: bool) -> jax.Array:
    rng = np.random.default_rng(1)
    bs = (rng.normal(size=(lanes, P)) * (rng.uniform(size=(lanes, P)) < 0.2)) @ A.T
    bs += 0.3 * rng.normal(size=bs.shape)
    if hard:
        bs[0], bs[1] = np.nan, 100 * rng.normal(size=N)
    return jnp.float32(bs)


def ways(kind: Any, penalty: Any, solver: Any, gradients: bool) -> dict[str, Callable[..., Any]]:
    def one(b: jax.Array) -> jax.Array:
        return jp.minimize(kind(A, b), penalty, solver=solver).x

    def batch(bs: jax.Array) -> jax.Array:
        return jp.minimize_batch(
            kind(A, bs), penalty, None, solver, in_axes=({"b": 0}, None, None)
        ).x

    def jitted(solve: Any) -> Any:
        return jax.jit(jax.grad(lambda b: jnp.sum(jnp.sin(solve(b)))) if gradients else solve)

    single = jitted(one)
    return {
        "loop": lambda bs: [single(b) for b in bs],
        "vmap": jitted(jax.vmap(one)),
        "batch": jitted(batch),
    }


def ratios(name: str, lanes: int) -> Iterator[float]:
    for gradients in (False, True):
        calls = ways(*CASES[name], gradients)
        for hard in (False, True):
            bs = responses(lanes, hard)
            odd, usual = list(bs[:2]), list(bs[2:LOOPED])
            given = {"odd": (calls["loop"], odd), "usual": (calls["loop"], usual)}
            given |= {way: (calls[way], bs) for way in ("vmap", "batch")}
            jobs = {way: lambda pair=pair: pair[0](pair[1]) for way, pair in given.items()}
            times = {way: seconds for way, (seconds, _) in race(jobs, 4).items()}
            loop = times["odd"] + times["usual"] * (lanes - 2) / len(usual)
            yield from (loop / times["vmap"], loop / times["batch"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lanes", type=int, default=256)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    print_machine()
    kinds = [
        f"{what}{lane}" for what in ("Values", "Gradients") for lane in ("", ", one hard lane")
    ]
    header = ["Problem", *(f"{kind}: {way}" for kind in kinds for way in ("vmap", "batch"))]
    table = np.array(
        [
            row[1:]
            for row in print_table(
                header, ([name, *ratios(name, args.lanes)] for name in args.only)
            )
        ]
    )
    print(f"Geometric mean {geometric_mean(table.ravel()):.2f}, worst {table.min():.2f}")
    alike = geometric_mean((table[:, ::2] / table[:, 1::2]).ravel())
    print(f"vmap's speed over minimize_batch's: {alike:.2f}")


if __name__ == "__main__":
    main()
