"""Block coordinate gradient descent (Beck and Tetruashvili 2013), with a prox on each block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.trees import flatten, scatter, select, unflatten
from jaxprox.losses.base import Loss, as_loss
from jaxprox.losses.linear import by_columns
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.per_leaf import PerLeaf
from jaxprox.penalties.sparsity.grouped import Grouped, GroupL0
from jaxprox.solvers.base import State, require
from jaxprox.solvers.parts.block_view import BlockPenalty, BlockView, Cursor, image_of, sweep_counts
from jaxprox.solvers.parts.blocks import Blockwise
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.points import Pair, bend, evaluate


class _Memory(NamedTuple):
    steps: Array
    sweeps: Array
    urgency: Array
    image: Array | None


class _Search(NamedTuple):
    step: Array
    trials: Array
    passes: Array
    trial: Any  # a `BlockPoint`
    normal: Array  # a subgradient of the penalty at the trial
    pair: Pair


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
            splits = not (isinstance(penalty, GroupL0) and penalty.bounds_count)
        needs = "a penalty that is separable, by groups with blocks=None, or by leaves"
        require(self, penalty, splits, needs)

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        if isinstance(penalty, PerLeaf) and not penalty.separable:
            parts = penalty.map_parts(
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
        image = image_of(loss, state.x)
        return state.replace(memory=_Memory(steps, jnp.int32(0), flatten(state.gradient), image))

    def _search(self, view: BlockView, penalty: BlockPenalty, first: Array) -> _Search:
        """Halve the step from `first` until the block's trial passes."""
        here = view()

        def attempt(last: _Search) -> _Search:
            step = last.step / 2
            v = here.x - step * here.gradient
            trial, pair = view.trial(here, penalty.prox(v, step))
            passes = jnp.isfinite(trial.smooth) & jnp.isfinite(pair.sr)
            if self.lipschitz is None:
                passes &= 2 * step * bend(view.loss, here, trial, pair) <= 1.01 * pair.ss
            return _Search(step, last.trials + 1, passes, trial, (v - trial.x) / step, pair)

        stay, empty = here._replace(gradient=None), Pair(*[0 * first] * 3)
        start = _Search(2 * first, jnp.int32(0), jnp.array(False), stay, here.x, empty)
        found = jax.lax.while_loop(lambda s: ~s.passes & (s.trials < here.trials), attempt, start)
        return select(found.passes, found, found._replace(trial=stay, normal=here.x + jnp.inf))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One sweep: a proximal gradient step with its own line search in each block.

        Unless `lipschitz` is given, a block's next step is its Barzilai–Borwein step, and at most
        four times its last.
        """
        loss, old = by_columns(as_loss(loss)), state.memory
        members = self._members(state.x, penalty)
        sequence = self._sequence(members, old.sweeps, old.urgency)

        def visit(cursor: Cursor, block: Array) -> tuple[Cursor, _Search]:
            view = BlockView(loss, state.x, cursor, members[block])
            own = BlockPenalty(penalty, state.x, cursor.whole, view.index)
            found = self._search(view, own, old.steps[block])
            return view.moved(found.trial), found._replace(trial=None)

        start = Cursor(flatten(state.x), state.smooth, old.image)
        cursor, found = jax.lax.scan(visit, start, sequence)
        steps, pair = old.steps, found.pair
        if self.lipschitz is None:
            bent = pair.safeguard(pair.long, found.step)
            steps = steps.at[sequence].set(jnp.minimum(bent, 4 * found.step))

        # A fresh `Ax` goes with the gradient, so no rounding gathers from sweep to sweep.
        x = unflatten(cursor.whole, state.x)
        normal = scatter(old.urgency, members[sequence], found.normal)
        point = evaluate(loss, penalty, x, jnp.min(found.step), unflatten(normal, x))
        urgency, trials = flatten(point.gradient) + normal, jnp.sum(found.trials)
        spent = sweep_counts(old.image, len(sequence), trials)
        return state.after(point, True).replace(
            memory=_Memory(steps, old.sweeps + 1, urgency, image_of(loss, x)),
            stalled=jnp.all(cursor.whole == flatten(state.x)),
            stats=state.stats.plus(*spent, trials),
        )
