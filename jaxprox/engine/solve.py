"""Solves one problem, or a batch: the change of variables, the rounds, and the way back.

Under a JAX transformation the rounds are a loop. An eager call runs their halves as two programs,
so that the Newton check is compiled only if it is needed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprox.core.trees import is_staging, is_traced, only_if, replace, size, take
from jaxprox.engine.batching.axes import Varying, across, lane_count, with_lane
from jaxprox.engine.batching.mapped import as_one_batch
from jaxprox.engine.batching.tiles import default_width, for_tiles, run_tiles
from jaxprox.engine.iteration import rounds
from jaxprox.engine.iteration.loop import run_solver
from jaxprox.engine.iteration.rounds import Plan
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.variables.frame import Frame
from jaxprox.engine.variables.working import Working, for_framing, framed, restored
from jaxprox.runtime.profile import profile
from jaxprox.runtime.programs import cold_program, program

_FEW_COORDINATES = 4  # every check is then short


def _part(varying: Varying, prefix: str) -> Varying:
    return {name[len(prefix) :]: leaf for name, leaf in varying.items() if name.startswith(prefix)}


def _uses_frame(problem: Problem) -> bool:
    return problem.options.assisted or problem.options.test.is_checked


def as_solved(problem: Problem) -> Working:
    """The default solver has the working variables, and one that the user names has theirs."""
    if problem.options.assisted:
        return Working.of(problem)
    return Working(framed(problem) if _uses_frame(problem) else problem, Frame())


class Lanes(NamedTuple):
    """A batch in its solver's variables, or with nothing `varying`, one problem."""

    problem: Problem
    frame: Frame
    varying: Varying
    frames: Varying
    width: int

    @classmethod
    def of(cls, problem: Problem, varying: Varying, width: int | None) -> "Lanes":
        if not varying:
            return cls(*as_solved(problem), {}, {}, 0)
        (problem, frame), varying = across(as_solved, problem, varying)
        frames, varying = _part(varying, "frame."), _part(varying, "problem.")
        width = min(lane_count(varying), width or default_width(problem, varying))
        problem = for_tiles(problem, varying, width) if problem.options.assisted else problem
        return cls(problem, frame, varying, frames, width)

    def each(self, job: Callable[..., Any], *lanes: Any) -> Any:
        """`job(problem, ...)` of each lane."""
        if not self.varying:
            return job(self.problem, *lanes)
        return jax.vmap(lambda own, *rest: job(with_lane(self.problem, own), *rest))(
            self.varying, *lanes
        )

    def run(self, plan: Plan) -> Solution:
        if not self.varying:
            return run_solver(plan.of(self.problem))
        batch = across(lambda own, plan: plan.of(own), self.problem, self.varying, plan)
        return run_tiles(*batch, self.width)

    def after(self, plan: Plan, before: Solution, new: Solution) -> tuple[Plan, Solution]:
        """The next round and the result so far, once the round `plan` has given `new`."""
        solution = self.each(lambda _, *both: rounds.joined(*both), before, new)
        wanted, found = self.each(rounds.needs_check, plan, solution), rounds.unchecked(solution)
        if not self.varying:
            found = only_if(wanted, lambda: rounds.checked(self.problem, solution), found)
        else:
            found = self._checked(solution, wanted, found)
        return self.each(rounds.following, plan, before, solution, found)

    def _checked(self, solutions: Solution, wanted: Array, found: Any) -> Any:
        """`found`, with the check of each wanted lane put in. Those run a tile at a time."""
        order, total = jnp.nonzero(wanted, size=len(wanted))[0], jnp.sum(wanted)
        # With no matrix to share, lanes gain little from each other, and all wait for the longest.
        alone = not Frame.applies(self.problem.loss) and size(self.problem.x0) > _FEW_COORDINATES
        width = 1 if alone and profile().cheap_loops else self.width

        def some(turn: Array, found: Any) -> Any:
            index = order[jnp.minimum(turn * width + jnp.arange(width), total - 1)]
            tile = self._replace(varying=take(self.varying, index))
            new = tile.each(rounds.checked, take(solutions, index))
            return jax.tree.map(lambda old, new: old.at[index].set(new), found, new)

        return jax.lax.fori_loop(0, -(-total // width), some, found)

    def restored(self, solution: Solution) -> Solution:
        if not self.varying:
            return restored(self.frame, solution)
        return jax.vmap(lambda own, sol: restored(with_lane(self.frame, own), sol))(
            self.frames, solution
        )


def _for_lanes(tree: Any, varying: Varying) -> Any:
    shape = (lane_count(varying),) if varying else ()
    return jax.tree.map(lambda a: np.broadcast_to(a, shape + a.shape), tree)


@program
def _in_one_program(problem: Problem, varying: Varying, width: int | None) -> Solution:
    lanes = Lanes.of(problem, varying, width)
    start = Plan.first(problem), rounds.blank(problem)
    if varying:
        start = jax.tree.map(lambda a: jnp.broadcast_to(a, (lane_count(varying), *a.shape)), start)
    if not problem.options.test.is_checked:
        return lanes.restored(lanes.run(start[0]))
    last = jax.lax.while_loop(
        lambda now: jnp.any(now[0].number >= 0),
        lambda now: lanes.after(*now, lanes.run(now[0])),
        start,
    )
    return lanes.restored(last[1])


@cold_program
def _frames(problem: Problem, varying: Varying) -> tuple[Frame | None, Varying]:
    if not varying:
        return framed(problem).frame, {}
    frame, own = across(lambda lane: framed(lane).frame, problem, varying)
    return frame, {f"frame.{name}": leaf for name, leaf in own.items()}


@program
def _round(problem: Problem, varying: Varying, width: int | None, plan: Plan) -> tuple[Any, ...]:
    """What a round gives, that in the user's variables, and whether a first round is the last."""
    lanes = Lanes.of(problem, varying, width)
    new = lanes.run(plan)
    return new, lanes.restored(new), jnp.all(lanes.each(rounds.is_settled, new))


def _after(problem: Problem, varying: Varying, width: int | None, *rest: Any) -> tuple[Any, ...]:
    lanes = Lanes.of(problem, varying, width)
    plan, solution = lanes.after(*rest)
    return plan, solution, lanes.restored(solution)


# The check of a small table is a few short products, but a user's function may cost anything.
_AFTER_TABLE, _AFTER_FUNCTION = cold_program(_after), program(_after)


def solve(problem: Problem, varying: Varying | None = None, width: int | None = None) -> Solution:
    """Solve the problem, or every lane of `varying`, at most `width` at a time."""
    varying = varying or {}
    if is_traced((problem, varying)):
        return as_one_batch(_in_one_program, problem, varying, width)
    if is_staging():
        return _in_one_program(problem, varying, width)
    if problem.frame is None and _uses_frame(problem):
        on_columns = Frame.applies(problem.loss) or problem.solver.splits
        frame, frames = _frames(for_framing(problem), varying) if on_columns else (Frame(), {})
        problem, varying = replace(problem, frame=frame), varying | frames
    plan = _for_lanes(Plan.first(problem), varying)
    new, result, settled = _round(problem, varying, width, plan)
    if not problem.options.test.is_checked or settled:
        return result
    so_far = _for_lanes(rounds.blank(problem), varying)
    after = _AFTER_TABLE if Frame.applies(problem.loss) else _AFTER_FUNCTION
    while True:
        plan, so_far, result = after(problem, varying, width, plan, so_far, new)
        if np.all(np.asarray(plan.number) < 0):
            return result
        new = _round(problem, varying, width, plan)[0]
