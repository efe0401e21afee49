"""Solves as layers: the value and the gradients in all parameters, beside other libraries.

python bench/layers.py [--only shared own portfolio others cones rollout memory lasso]

The layers are in float32. A peer gets the loosest tolerance at which its `x` is within 3e-4 of
Clarabel's on the first lanes, or if there is none, the one at which it is nearest.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from helpers import cone_layers, lasso_layer, qp_peers, rollout
from helpers.harness import geometric_mean, print_machine, print_table, race, timed

import jaxprox as jp

ACCURACY, CHECKED = 3e-4, 8
# Variables, inequalities, equalities and lanes.
SHARED = [(10, 10, 0, 1024), (20, 20, 0, 256), (20, 20, 5, 256), (50, 50, 0, 256)]
SHARED += [(50, 100, 10, 128), (100, 100, 0, 128), (200, 200, 20, 32)]
OWN = [(10, 10, 0, 1024), (20, 20, 5, 256), (50, 50, 0, 128), (100, 100, 10, 64), (200, 200, 0, 32)]
PORTFOLIOS = [(20, 256), (50, 256), (100, 128)]
IN_Q = (None, 0, None, None, None, None)


def random_qps(n: int, m: int, p: int, lanes: int, shared: bool) -> tuple[jax.Array, ...]:
    rng, each = np.random.default_rng(0), () if shared else (lanes,)
    L, z = rng.normal(size=(*each, n, n)) / n**0.5, 0.3 * rng.normal(size=n)
    G, A = rng.normal(size=(*each, m, n)), rng.normal(size=(*each, p, n))
    h, q = G @ z + rng.uniform(0.1, 1, (*each, m)), rng.normal(size=(lanes, n))
    return tuple(map(jnp.float32, (L @ L.mT + 0.01 * np.eye(n), q, G, h, A, A @ z)))


def ours(Q: Any, q: Any, G: Any, h: Any, A: Any, b: Any, **options: Any) -> jax.Array:
    return jp.minimize(jp.Quadratic(Q, q), jp.Polyhedron(G, h) + jp.Affine(A, b), **options).x


def training(layer: Callable[..., Any], axes: Any) -> Callable[..., Any]:
    """The solutions, and the gradients of a score in every argument."""

    def score(arguments: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        x = layer(*arguments) if axes is None else jax.vmap(layer, axes)(*arguments)
        return jnp.sum(x**2), x

    step = jax.grad(score, has_aux=True)
    return step if axes is None else jax.jit(step)


def measured(job: Callable[[], Any], exact: np.ndarray) -> tuple[float, float]:
    """The first call's seconds, and the error in `x`."""
    seconds, (_, x) = timed(job)
    return seconds, float(np.nan_to_num(abs(x[:CHECKED] - exact).max(), nan=np.inf))


def tuned(
    make: Callable[[float], Any], axes: Any, data: Any, exact: np.ndarray, most_digits: int = 6
) -> tuple[Any, ...]:
    tried, tols = [], [10.0**-digits for digits in range(3, most_digits + 1)]
    for tol in tols:
        job = functools.partial(training(make(tol), axes), data)
        tried.append((job, *measured(job, exact)))
        if tried[-1][2] <= ACCURACY:
            break
    return min(tried, key=lambda one: one[2])


def references(data: Any, axes: Any) -> np.ndarray:
    lanes = (
        [a if at is None else a[i] for a, at in zip(data, axes, strict=True)]
        for i in range(CHECKED)
    )
    return np.array([qp_peers.clarabel(*lane) for lane in lanes])


def beside_peer(
    name: Any, mine: Any, peer: Any, axes: Any, data: Any, exact: Any, most_digits: int = 6
) -> list[Any]:
    job = functools.partial(training(mine, axes), data)
    first, error = measured(job, exact)
    other, other_first, other_error = tuned(peer, axes, data, exact, most_digits)
    times = [seconds for seconds, _ in race({"ours": job, "peer": other}, 5).values()]
    errors = f"{error:.0e} / {other_error:.0e}"
    return [
        name,
        1e3 * times[0],
        1e3 * times[1],
        f"{first:.1f} / {other_first:.1f}",
        errors,
        times[1] / times[0],
    ]


def plain(shared: bool) -> Iterator[list[Any]]:
    axes = IN_Q if shared else (0,) * 6
    for sizes in SHARED if shared else OWN:
        data = random_qps(*sizes, shared)
        yield beside_peer(sizes, ours, qp_peers.qpax, axes, data, references(data, axes))


def portfolio(C: Any, mu: Any, held: Any, cost: Any) -> jax.Array:
    return jp.minimize(jp.Quadratic(C, -mu), jp.Simplex() + jp.L1(cost).around(held)).x


def lifted(C: Any, mu: Any, held: Any, cost: Any) -> tuple[Any, ...]:
    """The portfolio as a plain QP in the weights and the sizes of the trades, in units near 1."""
    n, eye = len(mu), jnp.eye(len(mu))
    Q = jnp.zeros((2 * n, 2 * n)).at[:n, :n].set(100 * C)
    G = jnp.block([[-eye, 0 * eye], [eye, -eye], [-eye, -eye]])
    q, h = 100 * jnp.append(-mu, jnp.full(n, cost)), jnp.concatenate([0 * held, held, -held])
    return Q, q, G, h, jnp.repeat(jnp.array([[1.0, 0.0]]), n, axis=1), jnp.ones(1)


def portfolios() -> Iterator[list[Any]]:
    for n, lanes in PORTFOLIOS:
        rng = np.random.default_rng(0)
        F, own = 0.01 * rng.normal(size=(n, 3)), rng.uniform(0.01, 0.02, n)
        mu, held = 0.002 * rng.normal(size=(lanes, n)), rng.dirichlet(np.ones(n), lanes)
        data = tuple(map(jnp.float32, (10 * (F @ F.T + np.diag(own**2)), mu, held, 1e-3)))
        each = (lifted(data[0], data[1][i], data[2][i], data[3]) for i in range(CHECKED))
        exact = np.array([qp_peers.clarabel(*one)[:n] for one in each])

        def peer(tol: float, n: int = n) -> Any:
            return lambda *given: qp_peers.qpax(tol)(*lifted(*given))[:n]

        yield beside_peer((n, lanes), portfolio, peer, (None, 0, 0, None), data, exact)


def others() -> Iterator[list[Any]]:
    for sizes in [(20, 20, 5, 256), (50, 50, 0, 128)]:
        for axes in (IN_Q, (0,) * 6):
            data = random_qps(*sizes, axes == IN_Q)
            exact, row = references(data, axes), [sizes, "shared" if axes == IN_Q else "own"]
            for name in ("jaxprox", "osqp", "moreau", "cvxpylayers"):
                jax.config.update("jax_enable_x64", False)  # which a peer has switched on
                try:
                    if name == "osqp":
                        job, _, error = tuned(qp_peers.osqp, axes, data, exact)
                    else:
                        layer = ours if name == "jaxprox" else getattr(qp_peers, name)(*sizes[:3])
                        step = training(layer, None if name == "cvxpylayers" else axes)
                        error = measured(job := functools.partial(step, data), exact)[1]
                    row.append(f"{1e3 * race({name: job}, 2)[name][0]:.1f} ({error:.0e})")
                except ImportError:
                    row.append("not installed")
            yield row


def cones() -> Iterator[list[Any]]:
    import moreau.jax  # noqa: F401

    jax.config.update("jax_enable_x64", False)  # which Moreau has switched on
    for layer in cone_layers.layers():
        exact = np.array([cone_layers.clarabel(layer.lane(i)) for i in range(CHECKED)])
        peer = functools.partial(cone_layers.moreau, layer)
        *row, ratio = beside_peer(layer.name, layer.ours, peer, layer.axes, layer.data, exact, 9)
        program = training(layer.ours, layer.axes).lower(layer.data).compile()
        yield [*row, program.as_text().count(" fusion("), ratio]


def memory() -> Iterator[tuple[int, float]]:
    for steps in (10, 10**5):
        step = training(functools.partial(ours, max_steps=steps), IN_Q)
        program = step.lower(random_qps(50, 50, 0, 256, True)).compile()
        yield steps, program.memory_analysis().temp_size_in_bytes / 2**20


def main() -> None:
    parts = ("shared", "own", "portfolio", "others", "cones", "rollout", "memory", "lasso")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    only = parser.parse_args().only
    print_machine()
    header = ["jaxprox, ms", "qpax, ms", "First calls, s", "Errors in x", "Over qpax"]
    tables = {"shared": lambda: plain(True), "own": lambda: plain(False), "portfolio": portfolios}
    for name in (name for name in tables if name in only):
        ratios = [row[-1] for row in print_table([name, *header], tables[name]())]
        print(f"Geometric mean {geometric_mean(ratios):.1f}, worst {min(ratios):.1f}")
    if "others" in only:
        names = ["jaxprox", "jaxopt's OSQP", "Moreau", "cvxpylayers"]
        print_table(["Sizes", "Matrices", *(f"{name}, ms (error)" for name in names)], others())
    if "cones" in only:
        names = ["jaxprox, ms", "Moreau, ms", *header[2:4], "Kernels", "Over Moreau"]
        ratios = [row[-1] for row in print_table(["128 layers", *names], cones())]
        print(f"Geometric mean {geometric_mean(ratios):.1f}, worst {min(ratios):.1f}")
    if "rollout" in only:
        names = ["Cold, ms", "Warm, ms", "First calls, s", "Newton steps", "Warm over cold"]
        print_table(["Limits", "Goals", *names], rollout.rows())
    if "memory" in only:
        print_table(["max_steps", "Memory of a QP layer's gradient, MiB"], memory())
    if "lasso" in only:
        lasso_layer.main()


if __name__ == "__main__":
    main()
