"""Block coordinate gradient descent (Beck and Tetruashvili 2013), with a prox on each block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox._component import Parameter, parameter
from jaxprox._trees import flatten, scatter, select, unflatten
from jaxprox.losses.base import Loss, as_loss
from jaxprox.losses.linear import by_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.grouped import Grouped, GroupL0
from jaxprox.penalties.per_leaf import PerLeaf
from jaxprox.solvers.base import State, require
from jaxprox.solvers.blocks import BlockView, Blockwise, Cursor, block_prox
from jaxprox.solvers.points import Pair, bend, evaluate
from jaxprox.solvers.search import probed_start


class _Memory(NamedTuple):
    members: Array
    steps: Array
    sweeps: Array
    urgency: Array


class BlockGradient(Blockwise):
    """A proximal gradient step on each block in turn, at the newest point ("BCGD").

    An iteration is a sweep. `stats` counts each block's evaluation as one.

    Args:
        blocks: A number of equal runs of coordinates, labels as for `GroupL1`, or `"leaves"`. The
            default is the penalty's groups if it has any, and otherwise eight. The penalty must
            not couple blocks.
        order: `"cyclic"`, `"shuffled"` anew for each sweep by `key`, or `"greedy"`: the blocks
            furthest from stationary first. Every sweep visits every block.
        lipschitz: `Lᵢ`, one number or one for each block, for the step `1/Lᵢ`. By default each
            block backtracks, from a step that follows its curvature.
    """

    lipschitz: Parameter = parameter(per=None, rank=1, above=0)

    def __init__(
        self, blocks: Any = None, order: Any = "cyclic", *, lipschitz: Any = None, key: Any = None
    ) -> None:
        super().__init__(blocks, order, key=key)
        self.lipschitz = lipschitz

    def check(self, loss: Loss, penalty: Penalty) -> None:
        splits = penalty.separable or (isinstance(penalty, PerLeaf) and self.layout == "leaves")
        if isinstance(penalty, Grouped) and self.layout is None and self.labels is None:
            splits = not (isinstance(penalty, GroupL0) and penalty._is_bounded)
        needs = "a penalty that is separable, by groups with blocks=None, or by leaves"
        require(self, penalty, splits, needs)

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        if isinstance(penalty, PerLeaf) and not penalty.separable:
            parts = penalty._map(
                lambda part, own: part.separable or len(jax.tree.leaves(own)) == 1, state.x
            )
            require(
                self, penalty, all(jax.tree.leaves(parts)), "a penalty that couples no two leaves"
            )
        members = self._members(state.x, penalty)
        steps = state.step_size if self.lipschitz is None else 1 / self.lipschitz
        if jnp.shape(steps) not in ((), (len(members),)):
            raise ValueError(
                f"lipschitz needs one number, or one for each of {len(members)} blocks."
            )
        steps = jnp.full(len(members), steps, state.value.dtype)
        return state.replace(memory=_Memory(members, steps, jnp.int32(0), flatten(state.gradient)))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        loss, old = by_columns(as_loss(loss)), state.memory

        def visit(
            carry: tuple[Any, ...], block: Array
        ) -> tuple[tuple[Any, ...], tuple[Array, Array]]:
            cursor, normal, steps = carry
            view = BlockView(loss, state.x, cursor, old.members[block])
            here = view()

            def attempt(search: tuple[Any, ...]) -> tuple[Any, ...]:
                step, count = search[0] / 2, search[1] + 1
                v = here.x - step * here.gradient
                trial = view(block_prox(penalty, state.x, cursor.whole, view.index, v, step))
                pair = Pair.between(here, trial)
                passes = jnp.isfinite(trial.smooth) & jnp.isfinite(pair.sr)
                if self.lipschitz is None:
                    passes &= 2 * step * bend(loss, here, trial, pair) <= 1.01 * pair.ss
                return step, count, passes, trial, (v - trial.x) / step, pair

            start = 2 * steps[block], jnp.int32(0), False, here, here.x, Pair.between(here, here)
            step, count, passes, trial, own, pair = jax.lax.while_loop(
                lambda search: ~search[2] & (search[1] < here.trials), attempt, start
            )
            if self.lipschitz is None:
                steps = steps.at[block].set(jnp.minimum(pair.safeguard(pair.long, step), 4 * step))
            normal = scatter(normal, view.index, jnp.where(passes, own, jnp.inf))
            return (view.moved(select(passes, trial, here)), normal, steps), (count, step)

        start = Cursor.at(loss, state.x, state.smooth), jnp.zeros_like(old.urgency), old.steps
        (cursor, normal, steps), (trials, taken) = jax.lax.scan(
            visit, start, self._sequence(old.members, old.sweeps, old.urgency)
        )
        x = unflatten(cursor.whole, state.x)
        point = evaluate(loss, penalty, x, jnp.min(taken), unflatten(normal, x))
        work = jnp.sum(trials) + len(trials) + 1
        return state.after(point, True).replace(
            memory=_Memory(old.members, steps, old.sweeps + 1, flatten(point.gradient) + normal),
            stalled=jnp.all(cursor.whole == flatten(state.x)),
            stats=state.stats.plus(work, work, jnp.sum(trials)),
        )
