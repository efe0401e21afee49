"""Seeded hard tables, functions and sums, each with a planted answer, and a float64 judge.

All minimise a convex misfit of `Ax − b`, plus an ℓ1 term in a box. A sum has some inequalities too,
and an "l0 sum" has an equation beside a count. Half are rescaled.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp

N, ROWS = 8, 24
FAMILIES = ["table", "function", "sum", "curved sum", "l0 sum"]
WITH_ROWS = ("sum", "curved sum")
TWISTS = ["plain", "huge cost", "masks", "huge bound", "far", "zero", "parallel", "small penalty"]
COTANGENT = np.cos(np.arange(N))


class Fit(NamedTuple):
    family: str
    twist: str
    plain: tuple  # A, b, lam, lower, upper, G, h
    given: tuple  # the same in other units, in which x is `plain`'s over `unit`
    unit: np.ndarray
    x: np.ndarray
    held: np.ndarray  # the rows that hold at x


def draw(family, twist, seed):
    rng = np.random.default_rng([seed, TWISTS.index(twist)])
    A = np.r_[rng.normal(size=(ROWS - N, N)), np.eye(N)]
    x, G = rng.choice([-1, 1], N) * rng.uniform(0.5, 2, N), rng.normal(size=(3, N))
    if twist == "parallel":
        A[:, -1] = A[:, -2] + 10 ** rng.uniform(-2, -1) * A[:, -1]
    if twist == "far":
        x *= 10 ** (rng.uniform(2, 4) * (np.arange(N) >= rng.choice([0, N - 1])))
    # The first three coordinates are at their lower bound, and the fourth at the kink.
    pressed = np.arange(N) < 3
    x *= (np.arange(N) > 3) * (twist != "zero")
    lam = np.full(N, 10 ** rng.uniform(-3, -2) if twist == "small penalty" else rng.uniform(0.2, 1))
    force = lam * np.where(x == 0, rng.uniform(-0.8, 0.8, N), np.sign(x)) - pressed * 2 * lam
    y = rng.uniform(0.1, 1, 3) * [1, 0, 0] * (family in WITH_ROWS and twist != "zero")
    slopes = -np.linalg.lstsq(A.T, force + y @ G)[0]
    noise = rng.normal(size=ROWS) / 3
    slopes += noise - A @ np.linalg.lstsq(A, noise)[0]
    b = A @ x - slopes
    if twist in ("huge cost", "masks"):
        b[-N:][: 3 if twist == "masks" else 1] -= 10 ** rng.uniform(4, 9)
    room = 1e20 if twist == "huge bound" else 2 * np.max(abs(x)) + 1
    lower, upper = np.where(pressed, 0, -room), np.full(N, room)
    h = G @ x + (y == 0) * (family != "l0 sum") * rng.uniform(0.5, 1, 3)
    D = 10.0 ** (seed % 2 * rng.uniform(-3, 3, N))
    held = np.r_[np.eye(N)[x == 0], G[y > 0]]
    plain, given = (
        (A, b, lam, lower, upper, G, h),
        (A * D, b, lam * D, lower / D, upper / D, G * D, h),
    )
    return Fit(family, twist, plain, given, D, x, held)


def solve(family, A, b, lam, lower, upper, G, h):
    loss, penalty = jp.LeastSquares(A, b), jp.L1(lam) + jp.Box(lower, upper)
    if family == "function":
        return jp.minimize(lambda x: jnp.sum((A @ x - b) ** 2) / 2, penalty, jnp.zeros(N, A.dtype))
    if family == "l0 sum":
        return jp.minimize(loss, jp.L0(max_nonzero=6) + jp.Affine(G[:2], h[:2]))
    if family == "sum":  # a QP, but for a splitting method
        return jp.minimize(loss, penalty + jp.Box(upper=h).of(G), solver=jp.PrimalDual())
    if family == "curved sum":  # each inequality as the near side of a ball, on a line
        r = abs(h) + 10
        return jp.minimize(loss, penalty + jp.Ball(1.0).blockwise(1).of(G / r[:, None], h / r - 1))
    return jp.minimize(loss, penalty)


@functools.partial(jax.jit, static_argnums=0)
def _solve_with_slopes(family, given, units):
    def score(b, given, unit):
        sol = solve(family, given[0], b, *given[2:])
        return sol.x @ (unit * COTANGENT.astype(unit.dtype)), sol

    return jax.vmap(jax.grad(score, has_aux=True))(given[1], given, units)


def solve_all(fits):
    """The gradient of `⟨COTANGENT, x⟩` in `b`, and the solutions. All are of one family."""
    given = tuple(map(np.stack, zip(*(one.given for one in fits), strict=True)))
    units = np.stack([one.unit for one in fits])
    return jax.device_get(_solve_with_slopes(fits[0].family, given, units))


def judge(fit, x, status, slope, wide):
    """One of "right", "unsolved", "false" and "wrong derivative"."""
    if status != jp.Status.converged:
        return "false" if status in (jp.Status.infeasible, jp.Status.unbounded) else "unsolved"
    (A, b, lam, _, _, G, h), error = fit.plain, 1e-7 if wide else 1e-3
    x, size = x.astype(float) * fit.unit, np.maximum(abs(fit.x), 1)
    if fit.family == "l0 sum":  # which has many local solutions, so only its equations are known
        met = abs(G @ x - h)[:2] <= error * (abs(G) @ abs(x) + abs(h) + 1)[:2]
        return "right" if met.all() else "false"
    d, left = x - fit.x, A @ fit.x - b
    gap = left @ A @ d + np.sum((A @ d) ** 2) / 2 + lam @ (abs(x) - abs(fit.x))
    scale = np.sum(left[: ROWS - N] ** 2) + lam @ size
    broken = fit.family in WITH_ROWS and np.any(G @ x - h > error * abs(G) @ size)
    if not abs(gap) <= error * scale or broken:
        return "false"
    free = np.linalg.svd(fit.held)[2][len(fit.held) :].T
    exact = np.linalg.pinv(A @ free).T @ (COTANGENT @ free)
    missed = np.linalg.norm(slope - exact)
    return "right" if missed <= 0.02 * np.linalg.norm(exact) + error else "wrong derivative"


def verdicts(family, count, wide):
    """What `judge` says of the first `count` of a family."""
    fits = [draw(family, TWISTS[i % len(TWISTS)], i // len(TWISTS)) for i in range(count)]
    slopes, sols = solve_all(fits)
    return [judge(*one, wide) for one in zip(fits, sols.x, sols.status, slopes, strict=True)]
