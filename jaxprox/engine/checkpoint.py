"""Stops a solve and goes on with it, in this process or another."""

import json
import os
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import Stored, is_valid
from jaxprox.core.files import replacing
from jaxprox.core.status import RUNNING, Status
from jaxprox.core.trees import epsilon, flatten, max_abs, only_if, replace, select, stop_gradient
from jaxprox.engine.derivatives.implicit import differentiable
from jaxprox.engine.iteration.loop import Lane, begin, finish, prepared, run
from jaxprox.engine.iteration.rounds import Plan, blank, joined
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import Lanes, as_solved
from jaxprox.runtime.programs import program
from jaxprox.solvers.parts.points import rounding

FORMAT = 2


class Checkpoint(Stored):
    """Where a solve stands. It holds the solver's state, and none of the problem's data."""

    lane: Lane
    solver: str = eqx.field(static=True)
    rounds: tuple[Plan, Solution] | None = None  # the lane's, and those before; not in format 1
    x: PyTree = None  # in the user's variables, as the lane of format 1 is

    def _header(self) -> dict[str, Any]:
        arrays = [f"{a.dtype}{list(a.shape)}" for a in jax.tree.leaves(self)]
        version = 1 if self.rounds is None else FORMAT
        return {"jaxprox": version, "solver": self.solver, "arrays": arrays}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a line of JSON, then `equinox.tree_serialise_leaves`.

        The file is replaced whole or not at all, even after a crash or beside another saver.
        """
        with replacing(path) as file:
            file.write(json.dumps(self._header()).encode() + b"\n")
            eqx.tree_serialise_leaves(file, self)


def _matching(found: dict[str, Any], like: Checkpoint) -> Checkpoint:
    """`like`, in the format of the header `found`, which must agree with it."""
    if found["jaxprox"] > FORMAT:
        raise ValueError(
            f"The checkpoint has format {found['jaxprox']}. Upgrade jaxprox to read it."
        )
    like = Checkpoint(like.lane, like.solver) if found["jaxprox"] == 1 else like
    if found != like._header():
        raise ValueError(
            f"The checkpoint is of another solve ({found['solver']}, x of "
            f"{found['arrays'][0]}). The solver, stop, and shape and type of x must agree."
        )
    return like


def _load(path: str | os.PathLike[str], like: Checkpoint) -> Checkpoint:
    with open(path, "rb") as file:
        try:
            header = json.loads(file.readline())
            header["jaxprox"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is not a jaxprox checkpoint.") from None
        like = _matching(header, like)
        try:
            return eqx.tree_deserialise_leaves(file, like)
        except (RuntimeError, ValueError, EOFError) as error:
            raise ValueError(f"The checkpoint {path} is cut short or damaged.") from error


def _begun(problem: Problem) -> Lane:
    return begin(problem, problem.loss.ignored_coordinates())


def _no_rounds(problem: Problem) -> tuple[Plan, Solution]:
    return Plan.first(problem), blank(problem)


@program
def _blank(given: Problem) -> Checkpoint:
    problem = prepared(as_solved(given).problem)
    return Checkpoint(_begun(problem), type(problem.solver).__name__, _no_rounds(problem), given.x0)


def _fits(problem: Problem, lane: Lane) -> Array:
    """Whether the lane is of this problem: it has its value and gradient, and no false end."""
    loss, penalty, state = problem.loss, problem.penalty, lane.state
    smooth, gradient = loss(state.x), state.gradient
    if not problem.solver.own_tolerances:
        gradient = loss.value_and_grad(state.x)[1]
    value, step = smooth + penalty(state.x), state.step_size
    swing = jnp.sum(jnp.abs(flatten(gradient) * flatten(state.x)))
    noise = 8 * rounding(jnp.abs(smooth) + jnp.abs(value) + swing)
    size = max_abs((state.gradient, jax.tree.leaves(lane.scale)[:1], max_abs(state.x) / step))
    same = max_abs(otu.tree_sub(gradient, state.gradient)) <= epsilon(value) ** 0.5 * size
    if problem.solver.splits:  # whose iterates break its constraints until the end
        value = jnp.where(jnp.isinf(value), state.value, value)
        onward = problem.solver.step(loss, penalty, state).stationarity
        moves = onward > 100 * jnp.maximum(lane.answer.residual, epsilon(value))
    else:
        z = penalty.prox(otu.tree_add_scale(state.x, -step, gradient), step)
        moves = jnp.any((flatten(z) == 0) != (flatten(state.x) == 0))
    valid = is_valid((loss, penalty, problem.solver, problem.options), state.x)
    return valid & same & (jnp.abs(value - state.value) <= noise) & ~(moves & (lane.status == 0))


def _reopened(problem: Problem, lane: Lane) -> Lane:
    """The lane under this problem's `tol` and `max_steps`."""
    options = problem.options
    short = (lane.status == Status.converged.value) & (lane.answer.residual > options.tol)
    goes_on = short | (lane.status == Status.step_limit.value)
    onward = jnp.where(lane.steps < options.max_steps, RUNNING, Status.step_limit.value)
    return lane._replace(status=jnp.where(goes_on, onward, lane.status))


@program
def _continued(given: Problem, held: Checkpoint) -> tuple[Solution, Checkpoint]:
    lanes = Lanes.of(stop_gradient(given), {}, None)
    problem = prepared(lanes.problem)
    now, held = _no_rounds(problem), stop_gradient(held)
    lane, fits, old = held.lane, _fits(problem, held.lane), held.rounds or now
    # The state of another problem is no more than a start.
    spent, x0 = joined(old[1], finish(lane)), lane.answer.x if held.x is None else held.x
    plan = now[0]._replace(number=jnp.int32(1), x0=lanes.frame.inward(x0), spent=spent.steps)
    now = select(fits, old, (plan, replace(now[1], steps=spent.steps, stats=spent.stats)))

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (plan, before), _, lane, resumes = carry
        own = plan.of(problem)
        lane = run(own, only_if(~resumes, lambda: _begun(own), _reopened(own, lane)))
        if problem.options.test.is_checked:
            onward = lanes.after(plan, before, finish(lane))
        else:
            onward = plan._replace(number=jnp.int32(-1)), joined(before, finish(lane))
        return onward, (plan, before), lane, jnp.array(False)

    start: tuple[Any, ...] = (now, now, lane, fits)
    last, now, lane, _ = jax.lax.while_loop(lambda c: c[0][0].number >= 0, one_round, start)
    solution = lanes.restored(last[1])
    kept = Checkpoint(lane, type(problem.solver).__name__, now, solution.x)
    return differentiable(given, solution), kept


def solve_resumably(problem: Problem, resume: PyTree) -> Solution:
    """`resume` is a `Checkpoint`, the path of one, or `None` for a new solve."""
    if problem.options.trace_length:
        raise ValueError("A checkpoint cannot hold a trace, whose length max_steps sets.")
    if resume is None:  # one program runs new and resumed solves, so that they round alike
        resume = _blank(stop_gradient(problem))
    else:
        like = eqx.filter_eval_shape(_blank, problem)
        if isinstance(resume, Checkpoint):
            _matching(resume._header(), like)
        else:
            resume = _load(resume, like)
    solution, checkpoint = _continued(problem, resume)
    return replace(solution, checkpoint=checkpoint)
