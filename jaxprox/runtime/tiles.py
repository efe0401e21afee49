"""The one loop over the lanes of a batch: gather a tile of unfinished lanes, work, scatter.

Under plain `vmap` every lane waits for the slowest, and pays for each branch that any lane takes.
Here each lane is at some *stage*, and each stage has a job. A turn picks the stage that fills a
tile best, and does its job for those lanes alone. All shapes are static, so it is one program.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxprox.core.trees import rows_at, select, take
from jaxprox.runtime.packing import Packed, pack
from jaxprox.runtime.profile import profile
from jaxprox.runtime.reductions import sums

T = TypeVar("T")

Job = Callable[[T, Array | None, Any], T]
"""`job(rows, index, others_wait)` gives the new rows of the lanes `index`, or of all for `None`.

`others_wait` says that more lanes are on their way to this stage, so a long job should yield.
"""

DONE = -1


def run_in_turn(jobs: Sequence[Job[T]], stage_of: Callable[[T], Array], rows: T) -> T:
    """Do each job in order, until all lanes are `DONE`. A job must leave such a lane as it is."""

    def turn(rows: T) -> T:
        for job in jobs:
            rows = job(rows, None, False)
        return rows

    return jax.lax.while_loop(lambda rows: jnp.any(stage_of(rows) != DONE), turn, rows)


def run_in_tiles(jobs: Sequence[Job[T]], stage_of: Callable[[T], Array], rows: T, width: int) -> T:
    """The same for `width` lanes at a time. `stage_of` gives each lane's place in `jobs`."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= width:
        return run_in_turn(jobs, stage_of, rows)

    def with_census(rows: T) -> tuple[T, Array]:
        """With how many lanes are at each stage."""
        stages = stage_of(rows)
        return rows, jnp.stack(sums(*((stages == i).astype(jnp.int32) for i in range(len(jobs)))))

    def turn(carry: tuple[T, Array]) -> tuple[T, Array]:
        rows, waiting = carry
        stage = jnp.argmax(jnp.minimum(waiting, width))
        others_wait = jnp.sum(jnp.where(jnp.arange(len(jobs)) <= stage, waiting, 0)) > width
        wanted = stage_of(rows) == stage
        index = jax.lax.top_k(wanted.astype(jnp.float32), width)[1]
        # A spare place repeats a wanted lane, so that it is never the one that others wait for.
        is_used = jnp.arange(width) < waiting[stage]
        taken = jnp.where(is_used, index, jnp.argmax(wanted))
        tile = jax.lax.switch(stage, jobs, rows_at(rows, taken), taken, others_wait)
        places = jnp.where(is_used, index, count)
        return with_census(
            jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), rows, tile)
        )

    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] > 0), turn, with_census(rows))[0]


def over_tile(function: Callable[..., T], axes: tuple[Any, ...], width: int) -> Callable[..., T]:
    """`jax.vmap`. A tile of one lane runs unbatched, so that its own branches cost nothing."""
    if width != 1:
        return jax.vmap(function, axes)

    def of_one_lane(*arguments: Any) -> T:
        def own(axis: int | None, tree: Any) -> Any:
            return tree if axis is None else take(tree, 0)

        lane = jax.tree.map(own, axes, arguments, is_leaf=lambda axis: axis is None)
        return take(function(*lane), None)

    return of_one_lane


def _lift_closure(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with the arrays that it closes over as a first argument, and those arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr = closed.jaxpr
    structure: Any = jax.tree.structure(shapes)

    @jax.jit  # so that each later trace is of one call
    def call(constants: list[Any], *args: Any) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args)))

    return call, list(closed.consts)


def while_wanted(
    step: Callable[[T], tuple[Array, T]], wanted: ArrayLike, carry: T, width: int
) -> T:
    """`while wanted: wanted, carry = step(carry)`. It has forward derivatives only.

    Under `vmap`, each pass takes a tile of up to `width` of the lanes that still want one.
    """
    state = jnp.asarray(wanted), jax.tree.map(jnp.asarray, carry)
    call, constants = _lift_closure(step, state[1])

    def alone(constants: list[Any], state: Any) -> Any:
        return jax.lax.while_loop(lambda now: now[0], lambda now: call(constants, now[1]), state)

    loop = jax.custom_batching.custom_vmap(alone)

    @loop.def_vmap
    def _(count: int, batched: Any, constants: list[Any], state: Any) -> Any:
        axes = [0 if varies else None for varies in batched[0]]

        def step_lane(constants: list[Any], row: Packed) -> Packed:
            wanted, carry = row.unpack()
            new = pack(call(constants, carry))
            return new if count > width else select(wanted, new, row)

        def step_tile(rows: Packed, index: Array | None, _: Any) -> Packed:
            pairs = zip(constants, batched[0], strict=True)
            own = [rows_at(a, index) if varies and index is not None else a for a, varies in pairs]
            return over_tile(step_lane, (axes, 0), min(count, width))(own, rows)

        state_axes = jax.tree.map(lambda varies: 0 if varies else None, batched[1])
        rows = jax.vmap(pack, (state_axes,), axis_size=count)(state)
        rows = run_in_tiles(
            [step_tile], lambda rows: jnp.where(rows.unpack()[0], 0, DONE), rows, width
        )
        return rows.unpack(), jax.tree.map(lambda _: True, state)

    # JAX cannot batch the derivative of a batching rule, so that is the plain loop's.
    gathered = jax.custom_jvp(lambda *arguments: loop(*arguments))
    gathered.defjvp(lambda primals, tangents: jax.jvp(alone, primals, tangents))
    return gathered(constants, state)[1]


def rarely(wanted: ArrayLike, compute: Callable[[], T], otherwise: T, workspace: int = 0) -> T:
    """`compute()` if `wanted`. Under `vmap` the lanes that want it take turns.

    `workspace` is the bytes that one lane needs. XLA reserves them whether or not any lane does.
    """
    layout = profile()
    width = layout.lanes_within_memory(1 if layout.cheap_loops else layout.tile // 64, workspace)
    return while_wanted(lambda _: (jnp.array(False), compute()), wanted, otherwise, width)
