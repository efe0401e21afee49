"""Derivatives of a solution that a splitting method found, from its optimality conditions.

Each term has a multiplier `y`, and `Kx = P(Kx + y/σ)` for its prox `P`. Let `J` be the Jacobian of
`P`, `w` the change in its argument, and `s`, `q` and `r` what the parameters alone do to the
gradient of the Lagrangian, to `Kx` and to `P`. Then the change `d` in `x` solves

    H·d + Σ σKᵀ(I − J)·w = Σ σKᵀr − s,        σ(I − J)(K·d − J·w) = σ(I − J)(r − q).

That is symmetric and indefinite. It is singular where the multipliers are not unique, but `d` is.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.tolerances import half_digits, most_digits
from jaxprox.core.trees import (
    Linear,
    arbitrary,
    from_reals,
    matmul,
    only_if,
    stop_gradient,
    to_reals,
)
from jaxprox.engine.iteration.face import real_prox
from jaxprox.runtime.krylov import is_sound, least_squares, minres
from jaxprox.runtime.profile import profile
from jaxprox.runtime.reductions import max_abs
from jaxprox.runtime.tiles import rarely
from jaxprox.solvers.splitting.terms import Terms

_DENSE_SIZE = 6144  # beyond it, a factorisation takes longer than the iterations that it saves
_DENSE_COPIES = 3  # the matrix, its factors, and one more while those are made


def _solve_saddle_system(apply: Linear, rhs: Array, primal: int) -> Array:
    """By MINRES, or if that is slow by a factorisation, or failing that by least squares."""
    fine, n = 4 * most_digits(rhs), len(rhs)
    dense_bytes = _DENSE_COPIES * len(rhs) ** 2 * rhs.dtype.itemsize
    small = n <= _DENSE_SIZE and dense_bytes <= profile().memory
    x = minres(apply, rhs, fine, 1000 if small else 20_000)

    def solve_slowly() -> Array:
        found, product = x, apply
        if small:
            # A column at a time, as each product has a workspace of its own.
            M = jax.lax.map(lambda j: apply(jax.nn.one_hot(j, n, dtype=rhs.dtype)), jnp.arange(n))
            signs = np.where(np.arange(n) < primal, 1, -1).astype(rhs.dtype)
            lu = jax.scipy.linalg.lu_factor(M + jnp.diag(most_digits(rhs) / 2 * max_abs(M) * signs))
            product = functools.partial(matmul, M)
            found = jax.lax.fori_loop(
                0, 8, lambda _, x: x + jax.scipy.linalg.lu_solve(lu, rhs - product(x)), 0 * rhs
            )
        return only_if(
            ~is_sound(product(found), found, rhs, 0.01),
            lambda: least_squares(product, rhs, fine, 20_000)[0],
            found,
        )

    return rarely(
        ~is_sound(apply(x), x, rhs, half_digits(rhs) / 2), solve_slowly, x, small * dense_bytes
    )


def saddle_tangent(
    model: tuple[Any, Any], change: Any, x: PyTree, duals: list[Array], last_step: Array
) -> tuple[PyTree, list[Array]]:
    """The changes in `x` and in the `duals` for a `change` in the loss and the penalty."""
    terms, v = Terms.of(*model, x), to_reals(x)
    every, probe = (terms.direct, *terms.links), arbitrary(v)
    gradient, H = jax.linearize(lambda v: terms.value_and_grad(v)[1], v)
    duals, norms = [-gradient - terms.pull(duals), *duals], [term.norm(v) for term in every]
    # `σ` makes the two parts of `Kx + y/σ` alike in size, so that neither's error hides a face.
    force = max_abs([norm * max_abs(y) for norm, y in zip(norms, duals, strict=True)])
    curvature = jnp.linalg.norm(H(probe)) / jnp.linalg.norm(probe)
    stiffness = jnp.where(curvature > 0, curvature, force / max_abs(v))
    stiffness = jnp.where((stiffness > 0) & (stiffness < jnp.inf), stiffness, 1)
    if not terms.direct.penalty.fixed_at_any_step:
        stiffness = jnp.maximum(stiffness, 1 / last_step)
    stiffness, norms = stop_gradient((stiffness, norms))
    steps = [norm * norm / stiffness for norm in norms]
    images = [term.forward(v) for term in every]
    points = [u + step * y for u, step, y in zip(images, steps, duals, strict=True)]

    def prox(terms: Terms, i: int) -> Callable[[Array], Array]:
        term = (terms.direct, *terms.links)[i]
        return lambda w: real_prox(term.penalty, w, steps[i], from_reals(images[i], term.like))

    def conditions(model: tuple[Any, Any]) -> tuple[Array, list[Array], list[Array]]:
        own = Terms.of(*model, x)
        s = own.value_and_grad(v)[1] + own.pull(duals[1:])
        q = [term.forward(v) for term in (own.direct, *own.links)]
        return s, q, [prox(own, i)(w) for i, w in enumerate(points)]

    Js = [jax.linearize(prox(terms, i), w)[1] for i, w in enumerate(points)]
    at, moved = eqx.filter_jvp(conditions, (model,), (change,))
    s, qs, rs = eqx.combine(moved, jax.tree.map(jnp.zeros_like, at))
    ends = np.cumsum([len(v), *map(len, points)])[:-1]

    # Each `w` is taken over `‖K‖`, and all over the stiffness, so that the blocks are alike.
    def apply(unknown: Array) -> Array:
        d, *ws = jnp.split(unknown, ends)
        top, rows = H(d) / stiffness, []
        for term, J, norm, w in zip(every, Js, norms, ws, strict=True):
            along = J(w)
            top += term.adjoint(w - along) / norm
            missed = term.times(d) / norm - along
            rows.append(missed - J(missed))
        return jnp.concatenate([top, *rows])

    top, rows = -s / stiffness, []
    for term, J, norm, q, r in zip(every, Js, norms, qs, rs, strict=True):
        top += term.adjoint(r) / norm**2
        rows.append((r - q - J(r - q)) / norm)
    solution = jax.lax.custom_linear_solve(
        apply,
        jnp.concatenate([top, *rows]),
        lambda f, b: _solve_saddle_system(f, b, len(v)),
        symmetric=True,
    )
    d, *ws = jnp.split(solution, ends)
    each = zip(Js, norms, ws, rs, steps, strict=True)
    return from_reals(d, x), [(norm * (w - J(w)) - r) / step for J, norm, w, r, step in each][1:]
