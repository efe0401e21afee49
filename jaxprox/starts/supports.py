"""Takes each start of an ℓ0 problem to a good support, by the means of the subset search.

A gradient method spends thousands of trials on each support of a collinear table. A point with few
nonzeros gets adds, drops and swaps with a full refit, until none gains. One with more gets the
Newton fit on its support.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxprox.core.component import behaves_as
from jaxprox.core.inputs import is_sharded
from jaxprox.core.trees import is_complex, is_traced, only_if, replace
from jaxprox.engine.iteration.stopping import Stationarity, default_tol
from jaxprox.engine.problem import Problem
from jaxprox.engine.variables.frame import Frame
from jaxprox.engine.variables.working import Working
from jaxprox.losses.linear import by_columns
from jaxprox.losses.restricted import Restricted
from jaxprox.penalties.sparsity.grouped import GroupL0
from jaxprox.penalties.sparsity.l0 import L0
from jaxprox.runtime.lanes import on_host, over_lanes
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import cold_program, program
from jaxprox.solvers.newton.working_set import fit_support
from jaxprox.subsets.chain import Effort, Form, best_of_walks, shorten_table
from jaxprox.subsets.flat_problem import as_vector, is_framed, is_plain
from jaxprox.subsets.items import Capacity, held_items, item_count
from jaxprox.subsets.refit import objective

_MOVED, _FITTED = 48, 256  # the most coordinates that the moves hold, and that a fit does
# A start only goes downhill, as the other starts do the exploring.
_DESCENT = Effort(patience=0, tries=2)
_BLOCK = 16  # starts in each job of a CPU's threads


def has_supports(problem: Problem) -> bool:
    options, penalty = problem.options, problem.penalty
    plain = options.is_default and type(options.test) is Stationarity and not options.trace_length
    if not (plain and behaves_as(penalty, L0, GroupL0) and is_framed(problem)):
        return False
    concrete = isinstance(penalty, L0) or not penalty.groups.padded  # type: ignore[attr-defined]
    return concrete and not is_complex(problem.x0) and not is_sharded(problem.loss.A)  # type: ignore[attr-defined]


def capacity_of(problem: Problem[Any, Any]) -> Capacity:
    """It is the same under `jit` and on any device, so that the answer is."""
    p = len(problem.x0)
    total = item_count(problem.penalty, p)
    room = max(4, _MOVED * total // p)
    return Capacity(total if total <= 1.4 * room else room, total, False)


@cold_program
def held_by(problem: Problem[Any, Any], xs: Array) -> Array:
    flat = replace(problem, penalty=problem.penalty.on(problem.x0))
    return jax.vmap(lambda x: held_items(flat, x))(xs)


@program
def _open_problem(problem: Problem, plain: bool | None) -> tuple[Problem, Frame]:
    """The problem in its working variables, as one vector stored by columns, and its frame."""
    own, frame = Working.of(problem)
    own = as_vector(shorten_table(own) if plain else own)
    return replace(own, loss=by_columns(own.loss), solver=None), frame


def _descend_by_moves(problem: Problem[Any, Any], form: Form, v: Array) -> Array:
    return best_of_walks(problem, v, _DESCENT, np.uint32(0), form, None).v


def _fit_on_support(problem: Problem[Any, Any], room: int, v: Array) -> Array:
    index = jnp.nonzero(v, size=room, fill_value=len(v))[0]
    target = 0.1 * default_tol(v) * problem.loss.gradient_scale(v)
    return fit_support(Restricted.of(problem.loss, v, index), problem.penalty, v, index, target)[0]


@program
def _improve_block(shared: tuple[Any, ...], lanes: tuple[Array, Array]) -> Array:
    """`job` of each wanted start of a block. A start stays if the result is no better."""
    problem, frame, job, setting = shared

    def one(x: Array, wanted: Array) -> Array:
        v = frame.inward(x)
        found = only_if(wanted, lambda: job(problem, setting, v), v)
        gains = wanted & (objective(problem, found) <= objective(problem, v))
        return jnp.where(gains, frame.outward(found), x)

    return (
        jax.lax.map(lambda lane: one(*lane), lanes)
        if profile().cheap_loops
        else jax.vmap(one)(*lanes)
    )


def _improve_starts(shared: tuple[Any, ...], xs: Any, wanted: Any, mesh: Mesh | None) -> Any:
    """`_improve_block` of all the starts, a block to each thread."""
    if not is_traced((shared, xs)) and not np.any(wanted):
        return xs
    (xs, wanted), count = on_host((xs, wanted)), len(xs)
    places = np.arange(-(-count // _BLOCK) * _BLOCK).reshape(-1, _BLOCK)
    index = np.minimum(places, count - 1)
    width = max(
        1, profile().memory // (8 * _BLOCK * _FITTED * (xs.shape[1] + len(shared[0].loss.target)))
    )
    found = over_lanes(
        _improve_block, shared, (xs[index], wanted[index] & (places < count)), mesh, width=width
    )
    return found.reshape(-1, xs.shape[1])[:count]


def on_supports(problem: Problem[Any, Any], xs: Any, wanted: Any, mesh: Mesh | None) -> Any:
    """A point that is no worse, for each of `xs` that is `wanted`. The problem is prepared."""
    form = Form("lam", capacity_of(problem), is_plain(problem))
    held, xs = on_host((held_by(problem, xs), xs))
    sound = (abs(xs) < np.inf).all(axis=1) & wanted
    opened, few = _open_problem(problem, form.plain), held <= form.capacity.now
    xs = _improve_starts((*opened, _descend_by_moves, form), xs, few & sound, mesh)
    if form.capacity.now == form.capacity.limit or not isinstance(problem.penalty, L0):
        return xs
    most = _FITTED if is_traced(held) else 32 * (int(held.max()) // 32 + 1)  # only to save time
    room = min(most, _FITTED, xs.shape[1])
    return _improve_starts(
        (*opened, _fit_on_support, room), xs, ~few & sound & (held <= _FITTED), mesh
    )
