"""Layers with second-order cones, each also as a conic program for Moreau and for Clarabel."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxprox as jp

LANES = 128


class Conic(NamedTuple):
    """`½·weight·‖x‖² + qᵀx`, with `b − Ax` zero, then nonnegative, then in cones of these sizes."""

    weight: float
    q: Any
    A: Any
    b: Any
    zeros: int
    signs: int
    cones: list[int]


class Layer(NamedTuple):
    """Only the first of the `data` differs by lane."""

    name: str
    ours: Callable[..., jax.Array]
    conic: Callable[..., Conic]
    data: tuple[jax.Array, ...]

    @property
    def axes(self) -> tuple[Any, ...]:
        return 0, *[None] * len(self.data[1:])

    def lane(self, i: int) -> Conic:
        return self.conic(self.data[0][i], *self.data[1:])


def _linear(q: jax.Array) -> jp.Quadratic:
    return jp.Quadratic(np.zeros((len(q), len(q)), q.dtype), q)


def risk_cap(n: int) -> Layer:
    """The best expected return on the simplex, with `‖Lx‖` capped."""
    rng = np.random.default_rng(0)
    data = rng.random((LANES, n)), rng.normal(size=(n, n)) / n**0.5, 1.1 / n**0.5

    def ours(mu: Any, L: Any, cap: Any) -> jax.Array:
        return jp.minimize(_linear(-mu), jp.Simplex() + jp.Ball(cap).of(L)).x

    def conic(mu: Any, L: Any, cap: Any) -> Conic:
        A = jnp.vstack([jnp.ones(n), -jnp.eye(n), jnp.zeros(n), L])
        return Conic(0, -mu, A, jnp.zeros(len(A)).at[0].set(1).at[n + 1].set(cap), 1, n, [n + 1])

    return Layer(f"Risk cap, {n} assets", ours, conic, tuple(map(jnp.float32, data)))


def friction(contacts: int) -> Layer:
    """The least contact forces that balance a wrench, each within its friction cone."""
    rng, n = np.random.default_rng(0), 3 * contacts
    grasp, forces = rng.normal(size=(6, n)), 0.2 * rng.normal(size=(LANES, contacts, 3))
    forces[..., 0] = rng.random((LANES, contacts)) ** 3 + np.linalg.norm(forces[..., 1:], axis=-1)
    data = forces.reshape(LANES, n) @ grasp.T, grasp

    def ours(wrench: Any, G: Any) -> jax.Array:
        effort = jp.Quadratic(np.eye(n, dtype=G.dtype), np.zeros(n, G.dtype))
        return jp.minimize(effort, jp.SecondOrderCone().blockwise(3) + jp.Affine(G, wrench)).x

    def conic(wrench: Any, G: Any) -> Conic:
        A, b = jnp.vstack([G, -jnp.eye(n)]), jnp.pad(wrench, (0, n))
        return Conic(1, jnp.zeros(n), A, b, 6, 0, [3] * contacts)

    return Layer(f"Friction, {contacts} contacts", ours, conic, tuple(map(jnp.float32, data)))


def robust(n: int, count: int = 6, rank: int = 10) -> Layer:
    """An LP whose rows lie in ellipsoids: `⟨aᵢ, x⟩ + ‖Pᵢx‖ ≤ 1`."""
    rng, bound = np.random.default_rng(0), np.eye(rank + 1, dtype=np.float32)[0]
    rows = 0.2 * rng.normal(size=(count, n)), rng.normal(size=(count, rank, n))
    data = rng.normal(size=(LANES, n)), *(a / n**0.5 for a in rows)

    def ours(q: Any, a: Any, P: Any) -> jax.Array:
        each = (jp.SecondOrderCone().of(jnp.vstack([-a[i], P[i]]), -bound) for i in range(count))
        return jp.minimize(_linear(q), sum(each)).x

    def conic(q: Any, a: Any, P: Any) -> Conic:
        A = jnp.concatenate([a[:, None], P], axis=1).reshape(-1, n)
        return Conic(0, q, A, jnp.tile(bound, count), 0, 0, [rank + 1] * count)

    return Layer(f"Robust LP, {n} variables", ours, conic, tuple(map(jnp.float32, data)))


def layers() -> Iterator[Layer]:
    yield from (risk_cap(20), risk_cap(50), friction(4), friction(16), robust(30))


def clarabel(problem: Conic) -> np.ndarray:
    """The reference, in float64."""
    import cvxpy as cp

    q, A, b = (np.asarray(a, float) for a in problem[1:4])
    x, ends = cp.Variable(len(q)), np.cumsum([0, problem.zeros, problem.signs, *problem.cones])
    zero, signed, *cones = (slice(*pair) for pair in zip(ends, ends[1:], strict=False))
    slack = b - A @ x
    rows = [slack[zero] == 0] * bool(problem.zeros) + [slack[signed] >= 0] * bool(problem.signs)
    rows += [cp.SOC(slack[at][0], slack[at][1:]) for at in cones]
    objective = cp.Minimize(problem.weight * cp.sum_squares(x) / 2 + q @ x)
    cp.Problem(objective, rows).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value


def moreau(layer: Layer, tol: float) -> Callable[..., jax.Array]:
    """It is given only the entries that are not zero."""
    import moreau
    from moreau.jax import Solver

    first = layer.lane(0)
    m, n = first.A.shape
    P, A = (scipy.sparse.csr_array(np.asarray(a)) for a in (first.weight * np.eye(n), first.A))
    cones = moreau.Cones(
        num_zero_cones=first.zeros, num_nonneg_cones=first.signs, so_cone_dims=first.cones
    )
    accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    settings = moreau.Settings(device="cpu", ipm_settings=accuracy)
    solver = Solver(n, m, P.indptr, P.indices, A.indptr, A.indices, cones, settings)

    def solve(*data: Any) -> jax.Array:
        own = layer.conic(*data)
        return solver.solve(jnp.asarray(P.data), own.A[A.nonzero()], own.q, own.b).x

    return solve
