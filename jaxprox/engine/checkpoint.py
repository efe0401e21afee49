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
from jaxprox.core.files import replace_file
from jaxprox.core.status import RUNNING, Status
from jaxprox.core.tolerances import half_digits, rounding
from jaxprox.core.trees import epsilon, flatten, replace, select, stop_gradient
from jaxprox.engine.batching.devices import Layout
from jaxprox.engine.batching.varying import Varying
from jaxprox.engine.driver import Driver
from jaxprox.engine.duals import with_duals
from jaxprox.engine.iteration.loop import Lane, adapt_to_solver, begin, finish, in_working_precision
from jaxprox.engine.iteration.rounds import Plan, blank, join_rounds
from jaxprox.engine.method import Method
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import as_solved
from jaxprox.engine.variables.working import restore_solution
from jaxprox.runtime.programs import program
from jaxprox.runtime.reductions import max_abs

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
        with replace_file(path) as file:
            file.write(json.dumps(self._header()).encode() + b"\n")
            eqx.tree_serialise_leaves(file, self)


def _match_header(found: dict[str, Any], like: Checkpoint) -> Checkpoint:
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
            header["jaxprox"] + 0, header["solver"], header["arrays"][0]
        except (ValueError, LookupError, TypeError):
            raise ValueError(f"{path} is not a jaxprox checkpoint, or is damaged.") from None
        like = _match_header(header, like)
        try:
            return eqx.tree_deserialise_leaves(file, like)
        except Exception as error:  # NumPy parses the header of each array as Python
            raise ValueError(f"The checkpoint {path} is cut short or damaged.") from error


def _begun(problem: Problem) -> Lane:
    return begin(problem, problem.loss.ignored_coordinates())


def _no_rounds(problem: Problem) -> tuple[Plan, Solution]:
    """The plan and the result of a solve that has not begun."""
    return Plan.first(problem), blank(problem)


@program
def _blank(given: Problem) -> Checkpoint:
    """The checkpoint of a solve that has made no trial."""
    problem = adapt_to_solver(as_solved(given).problem)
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
    same = max_abs(otu.tree_sub(gradient, state.gradient)) <= half_digits(value) * size
    if problem.solver.splits:  # whose iterates break its constraints until the end
        value = jnp.where(jnp.isinf(value), state.value, value)
        onward = problem.solver.step(loss, penalty, state).stationarity
        moves = onward > 100 * jnp.maximum(lane.answer.residual, epsilon(value))
    else:
        z = penalty.prox(otu.tree_add_scale(state.x, -step, gradient), step)
        moves = jnp.any((flatten(z) == 0) != (flatten(state.x) == 0))
    valid = is_valid((loss, penalty, problem.solver, problem.options), state.x)
    return valid & same & (jnp.abs(value - state.value) <= noise) & ~(moves & (lane.status == 0))


def _reopen_lane(problem: Problem, lane: Lane) -> Lane:
    """The lane under this problem's `tol` and `max_steps`."""
    options = problem.options
    short = (lane.status == Status.converged.value) & (lane.answer.residual > options.tol)
    goes_on = short | (lane.status == Status.step_limit.value)
    onward = jnp.where(lane.steps < options.max_steps, RUNNING, Status.step_limit.value)
    return lane._replace(status=jnp.where(goes_on, onward, lane.status))


@program
def _continue_solve(given: Problem, held: Checkpoint) -> tuple[Solution, Checkpoint]:
    """The solve from `held` on. The state of another problem is no more than a start."""
    problem, frame = as_solved(given)
    driver, held = Driver.of(problem, {}), stop_gradient(held)
    problem = in_working_precision(driver.stepped)
    first, fits = _no_rounds(problem), _fits(problem, held.lane)
    old = held.rounds or first
    spent, x0 = (
        join_rounds(old[1], finish(held.lane)),
        held.lane.answer.x if held.x is None else held.x,
    )
    plan = first[0]._replace(number=jnp.int32(1), x0=frame.inward(x0), spent=spent.steps)
    rounds = select(fits, old, (plan, replace(first[1], steps=spent.steps, stats=spent.stats)))
    lane = _reopen_lane(rounds[0].of(problem), held.lane)
    lane = lane._replace(status=jnp.where(fits, lane.status, Status.not_run.value))
    solution, rounds, lane = driver.resume(rounds, lane)
    solution = restore_solution(frame, solution)
    kept = Checkpoint(lane, type(problem.solver).__name__, rounds, solution.x)
    return solution, kept


class Resumable(Method):
    """Trials that go on from `start`: a `Checkpoint`, its file, or `None` for a new solve."""

    start: Any

    def solve(self, problem: Problem, varying: Varying, layout: Layout, smoothing: Any) -> Solution:
        if problem.options.trace_length:
            raise ValueError("A checkpoint cannot hold a trace, whose length max_steps sets.")
        held, frozen = self.start, stop_gradient(problem)
        if held is None:  # one program runs new and resumed solves, so that they round alike
            held = _blank(frozen)
        elif isinstance(held, Checkpoint):
            _match_header(held._header(), eqx.filter_eval_shape(_blank, frozen))
        else:
            held = _load(held, eqx.filter_eval_shape(_blank, frozen))
        solution, checkpoint = _continue_solve(frozen, held)
        solution = Method().attach(problem, {}, solution, smoothing)
        # The counts stay the checkpoint's, so that they are the same wherever a solve is cut.
        duals = with_duals(problem, {}, solution, smoothing).duals
        return replace(solution, duals=duals, checkpoint=checkpoint)
