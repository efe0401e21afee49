"""Exchanges of up to two items for up to two, ranked on a quadratic model of the objective."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.trees import gather, matmul, scatter, select
from jaxprox.runtime import linalg
from jaxprox.subsets.flat_problem import SubsetProblem
from jaxprox.subsets.items import Items, negligible, ridge, shrinkage_slope
from jaxprox.subsets.move_scores import hessian_rows, small_inverse
from jaxprox.subsets.moves import REFIT_STEPS, improves, make_move
from jaxprox.subsets.refit import add_damping, objective

MAX_COORDINATES = 8192  # the whole Hessian is held


def _product(indices: str, *arrays: Array) -> Array:
    return jnp.einsum(indices, *arrays, precision=jax.lax.Precision.HIGHEST)


def _pair_gains(members: Array, pull: Array, D: Array, diagonal: Array) -> Array:
    """How far each pair of items can lower `½⟨z, Dz⟩ − ⟨pull, z⟩`."""
    D = gather(jnp.moveaxis(gather(D, members), 0, -1), members)
    floor = gather(diagonal, members)
    floor = jax.vmap(jnp.diag)(jnp.where(floor > 0, negligible(pull) * floor, 1))
    own, pull = _product("uaub->uab", D) + floor, gather(pull, members)
    inverse = small_inverse(own)
    z, W = _product("uab,ub->ua", inverse, pull), _product("uab,ubvc->uavc", inverse, D)
    left = pull[None] - _product("uavb,ua->uvb", D, z)
    stiffness = own[None] - _product("uavb,uavc->uvbc", D, W)
    second = _product("uva,uvab,uvb->uv", left, small_inverse(stiffness), left)
    return (jnp.sum(z * pull, axis=1)[:, None] + second) / 2


def exchange_pairs(
    problem: SubsetProblem, v: Array, slots: Array, tries: int, full: bool
) -> tuple[Array, Array]:
    """The point and its value after the first of the `tries` best-ranked moves that improves it."""
    p, penalty, items = len(v), problem.penalty, Items.of(problem.penalty, len(v))
    gradient, H = hessian_rows(problem.loss, v, jnp.arange(p))
    gradient, H = gradient + shrinkage_slope(penalty, v), H + jnp.diag(ridge(penalty, v))
    none, every = items.total, jnp.arange(items.total + 1)
    members, price = items.coordinates(every, p), gather(items.price, every)
    counts = gather(items.counted, every).astype(jnp.int32)
    real, outside = (every < none).astype(jnp.int32), ~scatter(every < 0, slots, slots < none)
    may_enter = outside[:, None] & outside[None] & (every[:, None] < every[None])
    may_enter = may_enter.at[none, none].set(True)
    # Two empty places come first, so the early pairs are all those of the items that can leave.
    movable = jnp.sort(jnp.where(counts[slots] > 0, slots, none))
    places = jnp.concatenate([jnp.full(2, none, slots.dtype), movable])
    leaving = places[np.column_stack(np.tril_indices(len(places), -1))]

    def slots_without(out: Array) -> Array:
        return jnp.where(jnp.isin(slots, out), none, slots)

    def score(i: Array, table: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = slots_without(leaving[i])
        d = scatter(v, items.coordinates(leaving[i], p), 0) - v
        slope, D = gradient + matmul(H, d), H
        change = jnp.sum(d * (gradient + slope)) / 2 - jnp.sum(price[leaving[i]])
        if full:
            index = items.coordinates(kept, p).ravel()
            rows = gather(H, index).T
            W = linalg.solve(add_damping(gather(rows, index)), rows)
            refit = linalg.solve(add_damping(gather(rows, index)), gather(slope, index))
            change -= jnp.sum(refit * gather(slope, index)) / 2
            slope, D = slope - matmul(refit, rows), H - matmul(rows.T, W)
        count = jnp.sum(counts[kept]) + counts[:, None] + counts[None]
        fits = jnp.sum(real[kept]) + real[:, None] + real[None] <= len(slots)
        allowed = may_enter & fits & (count >= items.least) & (count <= items.most)
        changes = (
            change + price[:, None] + price[None] - _pair_gains(members, -slope, D, H.diagonal())
        )
        changes = jnp.where(allowed & ~jnp.isnan(changes), changes, jnp.inf)
        best = jnp.stack(jnp.unravel_index(jnp.argmin(changes), changes.shape))
        return table[0].at[i].set(jnp.min(changes)), table[1].at[i].set(best.astype(slots.dtype))

    held = jnp.sum(places < none)
    blank = jnp.full(len(leaving), jnp.inf, v.dtype), jnp.full_like(leaving, none)
    changes, entering = jax.lax.fori_loop(0, (held + 2) * (held + 1) // 2, score, blank)
    order, value = jnp.argsort(changes)[:tries], objective(problem, v)

    def attempt(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        out, into = leaving[order[now[2]]], entering[order[now[2]]]
        optimised = jnp.concatenate([slots_without(out), into]) if full else into
        found = make_move(problem, items, v, out, optimised, REFIT_STEPS)
        return *select(improves(found[1], value), found, (v, value)), now[2] + 1

    def goes_on(now: tuple[Array, Array, Array]) -> Array:
        return (now[1] == value) & (now[2] < jnp.sum(changes[order] < jnp.inf))

    return jax.lax.while_loop(goes_on, attempt, (v, value, jnp.int32(0)))[:2]
