"""Solves one problem, or a batch: the change of variables, the rounds, and the way back."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxprox.core.closure import has_effects
from jaxprox.core.component import behaves_as
from jaxprox.core.status import Status
from jaxprox.core.trees import is_staging, is_traced, only_if, replace, select, stop_gradient, take
from jaxprox.engine.batching.mapped import as_one_batch
from jaxprox.engine.batching.varying import (
    Varying,
    across,
    under,
    vary,
    with_lane,
)
from jaxprox.engine.driver import Driver
from jaxprox.engine.iteration.face import fit_on_face
from jaxprox.engine.iteration.loop import Lane, finish, in_working_precision
from jaxprox.engine.iteration.rounds import Plan, blank, judge_without_check, may_skip_check
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution, with_work_of
from jaxprox.engine.variables.frame import Frame
from jaxprox.engine.variables.working import (
    Working,
    for_framing,
    prepare,
    restore_solution,
    with_frame,
)
from jaxprox.losses.quadratic import Quadratic
from jaxprox.runtime.lanes import is_on_host, join_trees, on_host, over_lanes
from jaxprox.runtime.programs import cold_program, program
from jaxprox.solvers.first_order.annealed import AnnealedADMM


def _uses_frame(problem: Problem) -> bool:
    return problem.options.assisted or problem.options.test.is_checked


def as_solved(problem: Problem) -> Working:
    """The default solver has the working variables, and one that the user names has theirs."""
    if isinstance(problem.solver, AnnealedADMM) and behaves_as(problem.loss, Quadratic):
        return Working.of_quadratic(problem)
    if problem.options.assisted:
        return Working.of(problem)
    return Working(with_frame(problem) if _uses_frame(problem) else problem, Frame())


def with_frames(problem: Problem, varying: Varying) -> tuple[Problem, Varying]:
    """With the frame of each lane worked out, so that the solve and its derivative share it."""
    if not varying:
        return replace(problem, frame=prepare(stop_gradient(problem)).frame), varying
    frame, own = across(lambda lane: with_frame(lane).frame, *stop_gradient((problem, varying)))
    frames = {("frame", *place): leaf for place, leaf in own.items()}
    return replace(problem, frame=frame), varying | frames


@program
def _solve(problem: Problem, varying: Varying, width: int | None) -> Solution:
    if not varying:
        problem, frame = as_solved(problem)
        return restore_solution(frame, Driver.of(problem, {}).run())
    (problem, frame), varying = across(as_solved, problem, varying)
    found = Driver.of(problem, under(varying, "problem")).run(width)
    return jax.vmap(lambda own, sol: restore_solution(with_lane(frame, own), sol))(
        under(varying, "frame"), found
    )


@program
def _first_round(given: Problem) -> tuple[Solution, Array, Lane]:
    problem, frame = as_solved(given)
    lane = Driver.of(problem, {}).first_round()
    solution, is_final = judge_without_check(problem, finish(lane))
    return restore_solution(frame, solution), is_final, lane


@program
def _later_rounds(given: Problem, lane: Lane) -> Solution:
    problem, frame = as_solved(given)
    rounds = Plan.first(problem), blank(problem)
    return restore_solution(frame, Driver.of(problem, {}).resume(rounds, lane)[0])


@program
def annealed_starts(problem: Problem, varying: Varying, refit: bool = False) -> PyTree:
    """Where the passes of `AnnealedADMM` take each lane. All share what they can of its factor.

    They leave a small error in every flat direction. A `refit` takes that out in a tenth of the
    products that `NPG` would need.
    """

    def of_lane(own: Varying) -> PyTree:
        lane, frame = as_solved(in_working_precision(with_lane(problem, own)))
        loss, penalty = lane.loss, lane.penalty
        x = cast(AnnealedADMM, lane.solver).anneal(loss, penalty, lane.x0)
        if refit and (size := loss.gradient_scale(x)) is not None:
            x = fit_on_face(loss, penalty, x, lane.options.tol * size / 2)
        return frame.outward(x)

    return jax.vmap(of_lane)(varying) if varying else of_lane({})


def _solve_annealed(problem: Problem, varying: Varying, width: int | None) -> Solution:
    """The passes have a fixed number, so they need no tiles. No later round repeats them."""
    xs, work = annealed_starts(problem, varying, True), cast(AnnealedADMM, problem.solver).work
    problem = replace(
        problem, solver=replace(problem.solver, passes=0), x0=take(xs, 0) if varying else xs
    )
    found = solve(problem, varying and varying | vary(x0=xs), width)
    return replace(found, stats=jax.tree.map(jnp.add, found.stats, work))


def solve(problem: Problem, varying: Varying | None = None, width: int | None = None) -> Solution:
    """Solve the problem, or every lane of `varying`, at most `width` at a time.

    The Newton check is half of the program. So an eager solve that may not need it pauses after
    its first round, as for a checkpoint, and compiles the rest only if it must go on.
    """
    varying = varying or {}
    if isinstance(problem.solver, AnnealedADMM) and problem.solver.passes:
        return _solve_annealed(problem, varying, width)
    if is_traced((problem, varying)) and not has_effects(problem):
        return as_one_batch(_solve, problem, varying, width)
    problem = for_framing(problem) if problem.frame is None else problem
    if varying or is_traced(problem) or is_staging() or not may_skip_check(problem):
        return _solve(problem, varying, width)
    solution, is_final, lane = _first_round(problem)
    return solution if is_final else _later_rounds(problem, lane)


@cold_program
def _prefer_solve(proposed: Solution, solved: Solution) -> Solution:
    """The solve's result, unless the proposal had converged. A full capacity stays noted."""
    is_full = solved.converged & (proposed.status == Status.capacity_full.value)
    solved = replace(solved, status=jnp.where(is_full, proposed.status, solved.status))
    return select(proposed.converged, proposed, with_work_of(solved, proposed))


def _settle_lane(problem: Problem, lane: tuple[Varying, Solution]) -> Solution:
    own, proposed = lane
    return _prefer_solve(proposed, solve(replace(with_lane(problem, own), x0=proposed.x)))


def settle(problem: Problem, varying: Varying, proposed: Solution) -> Solution:
    """A batch that a path follower or a search proposed, with its doubtful points decided.

    Those methods have no Newton check. So a point that `confirm` did not pass becomes the start of
    a solve, which has one. On a host only those lanes run, and most calls compile no solve at all.
    """

    def solve_all() -> Solution:
        return jax.vmap(_prefer_solve)(proposed, solve(problem, varying | vary(x0=proposed.x)))

    if is_traced(proposed):
        return only_if(~jnp.all(proposed.converged), solve_all, proposed)
    doubtful = np.flatnonzero(on_host(proposed.status))
    if not len(doubtful):
        return proposed
    if not is_on_host(problem, varying):
        return solve_all()
    lanes = on_host((varying, proposed))
    again = over_lanes(_settle_lane, problem, take(lanes, doubtful))
    places = np.arange(len(proposed))
    places[doubtful] = len(proposed) + np.arange(len(doubtful))
    return take(join_trees([lanes[1], again]), places)
