"""Seeded hard QPs and LPs, each with a planted answer, and a float64 judge that knows it.

A program is drawn in plain units from its optimality conditions, and half are then rescaled.
"""

from typing import NamedTuple

import jax
import numpy as np

import jaxprox as jp

N, M, P = 10, 14, 2
CURVATURES = ["definite", "singular", "linear"]
TWISTS = [
    *("plain", "huge cost", "masks", "huge bound", "far", "zero", "parallel", "degenerate"),
    *("stiff", "infeasible", "ray", "infeasible ray"),
]
KINDS = [(c, t) for c in CURVATURES for t in TWISTS if c != "definite" or "ray" not in t]


class Program(NamedTuple):
    kind: str
    plain: tuple  # Q, q, G, h, A, b, lower, upper
    given: tuple  # the same in other units, in which x is `plain`'s over `unit`
    unit: np.ndarray
    cost: float
    status: int
    x: np.ndarray
    rows: np.ndarray  # the planted multipliers of G,
    bounds: np.ndarray  # and of the box
    size: float  # of the objective's terms, without a huge cost


def draw(curvature, twist, seed, wide):
    """`wide` programs are for float64, and have rows that are more nearly parallel."""
    rng = np.random.default_rng([seed, KINDS.index((curvature, twist))])
    L, G, A, x = (rng.normal(size=shape) for shape in ((N, N), (M, N), (P, N), N))
    G *= rng.random((M, N)) < rng.choice([0.5, 1])
    G[np.arange(M), np.arange(M) % N] += 1
    L = L[:, : {"definite": N, "singular": 3, "linear": 0}[curvature]]
    Q = L @ L.T / N + 0.05 * np.eye(N) * (curvature == "definite")
    # As many held bounds and rows as leave one solution.
    pinned = int(rng.integers(3, 6) if twist == "masks" else rng.integers(1, 4))
    held = N - P - pinned - int(rng.integers(0, min(L.shape[1], 2) + 1))
    side = np.where(np.arange(N) < pinned, rng.choice([-1, 1], N), 0)
    y = rng.uniform(0.1, 1, M) * (np.arange(M) < held)
    slack, room = rng.uniform(0.1, 1, M) * (y == 0), rng.uniform(0.1, 2, (2, N))
    x[:pinned] *= rng.random() < 0.5
    if twist == "far":
        far = 10 ** rng.uniform(2, 6)
        x, slack, room, Q = far * x, far * slack, far * room, Q / far
    if twist == "zero":
        x = x * (rng.random(N) < rng.choice([0, 0, 0.3]))
    if twist == "parallel":
        G[1] = rng.choice([-1, 1]) * G[0] + 10 ** rng.uniform(-5 if wide else -2.5, -1) * G[1]
    if twist == "degenerate":
        slack[: M - 3], G[M - 4], A[1] = 0, 3 * G[0], A[0] + (curvature != "definite") * A[1]
    if twist == "stiff":  # a slack with a huge weight, which is hardly used
        weight = 10 ** rng.uniform(3, 9)
        Q[-1], Q[:, -1], x[-1] = 0, 0, rng.uniform(0.1, 1) / weight
        Q[-1, -1] = weight
    if twist == "huge bound":
        huge = rng.choice([1e6, 1e9, 1e20, 1e30])
        room = np.where(rng.random((2, N)) < rng.choice([0.2, 1]), huge, room)
        slack[-1] = huge
    else:
        room = np.where(rng.random((2, N)) < 0.3, np.inf, room)
    lower, upper = x - room[0], x + room[1]
    lower, upper = np.where(side < 0, x, lower), np.where(side > 0, x, upper)
    pull = side * rng.uniform(0.1, 1, N)
    q = -(Q @ x + y @ G + rng.normal(size=P) @ A + pull)
    size = max(abs(x) @ (abs(Q) @ abs(x) + abs(q)), 1)
    if twist in ("huge cost", "masks"):
        extra = side * 10 ** rng.uniform(4, 9) * (twist == "masks" or np.arange(N) == 0)
        q, pull = q - extra, pull + extra
    status = jp.Status.converged
    if "ray" in twist:
        ray = np.linalg.svd(np.r_[A, Q, np.eye(N)[:1]])[2][-1] * (np.arange(N) > 0)
        G, q = -np.sign(G @ ray)[:, None] * G, q - ray * (q @ ray + 10 ** rng.uniform(-2, 0))
        lower, upper = np.where(ray < 0, -np.inf, lower), np.where(ray > 0, np.inf, upper)
        q[0] += 10 ** rng.choice([0, 6])
        lower[0], status = x[0] - 1, jp.Status.unbounded
    h = G @ x + slack
    if "infeasible" in twist:
        w = rng.uniform(0.1, 1, 3)
        if "ray" in twist:
            G[:3] -= np.outer(G[:3] @ ray, ray)
            h[:3] = G[:3] @ x + slack[:3]
        G[-1], h[-1] = -w @ G[:3], -w @ h[:3] - 10 ** rng.uniform(-2, 0)
        status = jp.Status.infeasible
    D, E, c = (10.0 ** (seed % 2 * rng.uniform(-3, 3, shape)) for shape in (N, M, ()))
    plain = Q, q, G, h, A, A @ x, lower, upper
    given = c * Q * np.outer(D, D), c * q * D, G * np.outer(E, D), h * E, A * D, A @ x
    given += lower / D, upper / D
    return Program(f"{curvature}, {twist}", plain, given, D, c, status, x, y, pull, size)


def solve(Q, q, G, h, A, b, lower, upper):
    terms = jp.Polyhedron(G, h) + jp.Affine(A, b) + jp.Box(lower, upper)
    return jp.minimize(jp.Quadratic(Q, q), terms)


COTANGENT = np.cos(np.arange(N))


@jax.jit
@jax.vmap
def _solve_with_slope(given, unit):
    def score(q):
        sol = solve(given[0], q, *given[2:])
        return sol.x @ (unit * COTANGENT.astype(unit.dtype)), sol

    return jax.grad(score, has_aux=True)(given[1])


def solve_all(programs):
    """The gradient of `⟨COTANGENT, x⟩` in `q`, and the solutions."""
    given = tuple(map(np.stack, zip(*(one.given for one in programs), strict=True)))
    return jax.device_get(_solve_with_slope(given, np.stack([one.unit for one in programs])))


def exact_slope(program):
    """By the linear system of the planted active set, in plain units. `None` at a kink."""
    Q, _, G, _, A, *_ = program.plain
    C = np.r_[G[program.rows > 0], A, np.eye(N)[program.bounds != 0]]
    free = np.linalg.svd(C)[2][len(C) :].T
    dependent = np.linalg.matrix_rank(C) < len(C) or "degenerate" in program.kind
    if dependent or np.any(np.linalg.eigvalsh(free.T @ Q @ free) < 1e-12):
        return None
    return -free @ np.linalg.solve(free.T @ Q @ free, COTANGENT @ free)


def judge(program, found, status, slope, wide):
    """One of "right", "unsolved", "false" and "wrong derivative"."""
    if status not in (jp.Status.converged, jp.Status.infeasible, jp.Status.unbounded):
        return "unsolved"
    if status != program.status:
        return "false"
    if status != jp.Status.converged:
        return "right"
    (Q, _, G, h, A, b, lower, upper), error = program.plain, 1e-7 if wide else 1e-3
    x = found.astype(float) * program.unit
    d, size = x - program.x, np.maximum(abs(program.x), 1)
    on_bound = abs(d) <= 2 * np.finfo(found.dtype).eps * abs(x)
    gap = d @ Q @ d / 2 - program.rows @ G @ d - program.bounds @ np.where(on_bound, 0, d)
    misses = (G @ x - h) / (abs(G) @ size), abs(A @ x - b) / (abs(A) @ size)
    worst = max(
        abs(gap) / program.size, *map(np.max, (*misses, (lower - x) / size, (x - upper) / size))
    )
    if not worst <= error:
        return "false"
    if (exact := exact_slope(program)) is None:
        return "right"
    missed = np.linalg.norm(slope * program.unit * program.cost - exact)
    return (
        "right"
        if missed <= 0.02 * np.linalg.norm(exact) + error * np.max(size)
        else "wrong derivative"
    )


def verdicts(count, wide):
    """What `judge` says of the first `count` programs."""
    programs = [draw(*KINDS[i % len(KINDS)], i // len(KINDS), wide) for i in range(count)]
    slopes, sols = solve_all(programs)
    return [judge(*one, wide) for one in zip(programs, sols.x, sols.status, slopes, strict=True)]
