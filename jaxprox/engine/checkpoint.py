"""Stops a solve and goes on with it, in this process or another."""

import json
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxprox._trees import replace, stop_gradient
from jaxprox.engine.implicit import differentiable
from jaxprox.engine.loop import RUNNING, Lane, begin, finish, prepared, run
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution, Status

FORMAT = 1


class Checkpoint(eqx.Module):
    """Where a solve stands. It holds the solver's state, and none of the problem's data."""

    lane: Lane
    solver: str = eqx.field(static=True)

    def _header(self) -> dict[str, Any]:
        arrays = [f"{a.dtype}{list(a.shape)}" for a in jax.tree.leaves(self.lane)]
        return {"jaxprox": FORMAT, "solver": self.solver, "arrays": arrays}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a line of JSON, then `equinox.tree_serialise_leaves`, replacing the file whole."""
        unfinished = Path(f"{os.fspath(path)}.partial")
        with unfinished.open("wb") as file:
            file.write(json.dumps(self._header()).encode() + b"\n")
            eqx.tree_serialise_leaves(file, self.lane)
        unfinished.replace(path)


def _require_match(found: dict[str, Any], like: Checkpoint) -> None:
    if found["jaxprox"] > FORMAT:
        raise ValueError(
            f"The checkpoint has format {found['jaxprox']}. Upgrade jaxprox to read it."
        )
    if found != like._header():
        raise ValueError(
            f"The checkpoint is of another solve ({found['solver']}, x of "
            f"{found['arrays'][0]}). The solver, stop, and shape and type of x must agree."
        )


def _load(path: str | os.PathLike[str], like: Checkpoint) -> Lane:
    with open(path, "rb") as file:
        try:
            header = json.loads(file.readline())
            header["jaxprox"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is not a jaxprox checkpoint.") from None
        _require_match(header, like)
        try:
            return eqx.tree_deserialise_leaves(file, like.lane)
        except (RuntimeError, ValueError, EOFError) as error:
            raise ValueError(f"The checkpoint {path} is cut short or damaged.") from error


@eqx.filter_jit
def _first(problem: Problem) -> Lane:
    return begin(prepared(problem), problem.loss.ignored_coordinates())


@eqx.filter_jit
def _continued(problem: Problem, lane: Lane) -> tuple[Solution, Lane]:
    has_steps = (lane.status == Status.step_limit.value) & (lane.steps < problem.options.max_steps)
    lane = lane._replace(status=jnp.where(has_steps, RUNNING, lane.status))
    lane = run(*stop_gradient((prepared(problem), lane)))
    return differentiable(problem, finish(lane)), lane


def solve_resumably(problem: Problem, resume: PyTree) -> Solution:
    """`resume` is a `Checkpoint`, the path of one, or `None` for a new solve."""
    if problem.options.trace_length:
        raise ValueError("A checkpoint cannot hold a trace, whose length max_steps sets.")
    name = type(problem.solver).__name__
    if resume is None:
        lane = _first(stop_gradient(problem))
    else:
        like = Checkpoint(eqx.filter_eval_shape(_first, problem), name)
        if isinstance(resume, Checkpoint):
            _require_match(resume._header(), like)
        lane = resume.lane if isinstance(resume, Checkpoint) else _load(resume, like)
    solution, lane = _continued(problem, lane)
    return replace(solution, checkpoint=Checkpoint(lane, name))
