"""Runs chains as lanes, grows their capacity, and finishes their solutions."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxprox.core.inputs import canonical
from jaxprox.core.trees import is_staging, is_traced, replace, size, stop_gradient, take
from jaxprox.engine.batching.varying import (
    Varying,
    with_lane,
)
from jaxprox.engine.problem import Problem
from jaxprox.engine.solution import Solution
from jaxprox.engine.solve import settle
from jaxprox.runtime.lanes import is_on_host, on_host, over_lanes, repeat_tree
from jaxprox.runtime.profile import profile
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.references import MaxOf
from jaxprox.subsets.chain import Effort, Form, Task, walk_along_values
from jaxprox.subsets.flat_problem import SubsetProblem, is_plain
from jaxprox.subsets.items import Capacity, item_count

LINKS = 8  # an eager call on a CPU pads each chain to this, so that one program serves all
QUICK = Effort(20, 32)  # enough to leave a shallow minimum, and to try every promising move
_MONOTONE = NPG(reference=MaxOf(1))
NO_LIMIT = 2**30


def _lane(shared: tuple[SubsetProblem, Form], lane: tuple[Varying, Task]) -> tuple[Solution, Any]:
    return walk_along_values(
        with_lane(shared[0], lane[0]) if lane[0] else shared[0], shared[1], lane[1]
    )


class Walks(NamedTuple):
    """A prepared problem, and how its chains run."""

    problem: SubsetProblem
    form: Form
    seed: Any
    mesh: Mesh | None
    wide: bool  # many short walks, which suit an accelerator, in place of a few long ones

    @classmethod
    def of(
        cls,
        problem: SubsetProblem,
        name: str = "lam",
        seed: Any = None,
        capacity: int | None = None,
        mesh: Mesh | None = None,
        wide: bool = False,
    ) -> "Walks":
        room = Capacity.of(problem, capacity, is_traced((problem, seed)) or is_staging())
        seed = np.uint32(0) if seed is None else seed
        return cls(stop_gradient(problem), Form(name, room, is_plain(problem)), seed, mesh, wide)

    @property
    def width(self) -> int:
        """How many lanes fit in memory at once."""
        x, loss = self.problem.x0, self.problem.loss
        coordinates = self.form.capacity.now * size(x) // self._items
        numbers = 8 * coordinates * (size(x) + loss.workspace_size(x))
        return max(1, profile().memory // (numbers * jax.tree.leaves(x)[0].dtype.itemsize))

    @property
    def searches(self) -> int:
        """How many whole searches do. Each has up to 16 walks at once."""
        return max(1, self.width // 16)

    @property
    def _items(self) -> int:
        return item_count(self.problem.penalty, size(self.problem.x0))

    def fitting(self, held: Any) -> "Walks":
        return self._replace(form=self.form._replace(capacity=self.form.capacity.fitting(held)))

    def most_held(self, xs: PyTree) -> int:
        """About how many items the largest of some concrete points holds."""
        counts = sum(np.sum(a.reshape(len(a), -1) != 0, axis=1) for a in jax.tree.leaves(xs))
        return int(np.max(counts)) * self._items // size(self.problem.x0)

    def run(
        self,
        rows: Varying,
        values: PyTree,
        starts: PyTree,
        effort: Effort = QUICK,
        stream: Any = 0,
        most: int = NO_LIMIT,
    ) -> tuple[Solution, Any]:
        """A chain for each start, along its row of `values`: the solutions and their support sizes.

        A chain stops once a support reaches `most`, and later values have size −1. An eager call
        runs again with a larger capacity whenever a support has filled it.
        """
        lanes, links = jax.tree.leaves(values)[0].shape[:2]
        values, starts = on_host(stop_gradient((values, starts)))
        if is_on_host(self, values, starts):
            values = jax.tree.map(lambda a: a[:, np.minimum(np.arange(LINKS), links - 1)], values)
        values = (
            canonical(values) if is_traced(values) else jax.tree.map(self._as_parameter, values)
        )
        counts = jax.tree.map(np.int32, (links, most, effort))
        walks = self if is_traced(starts) else self.fitting(self.most_held(starts))
        streams = stream * lanes + np.arange(lanes, dtype=np.int32)
        tasks = Task._make(
            [values, starts, *repeat_tree((*counts, self.seed), lanes), streams, None]
        )
        while True:
            shared = replace(self.problem, solver=None), walks.form
            found = over_lanes(_lane, shared, (rows, tasks), self.mesh, width=walks.width)
            solutions, held = take(found, np.s_[:, :links])
            if is_traced(held) or (grown := walks.fitting(held.max())).form == walks.form:
                return solutions, held
            walks = grown
            if links == 1:
                tasks = tasks._replace(start=take(solutions.x, np.s_[:, 0]))

    def _as_parameter(self, values: np.ndarray) -> np.ndarray:
        return values.astype(jax.dtypes.canonicalize_dtype(float))

    def each(self, starts: PyTree, effort: Effort, stream: Any = 0) -> Solution:
        """A walk from each start, at the problem's own parameter."""
        lanes, value = (
            len(jax.tree.leaves(starts)[0]),
            getattr(self.problem.penalty, self.form.name),
        )
        found = self.run({}, repeat_tree(repeat_tree(value, 1), lanes), starts, effort, stream)[0]
        return take(found, np.s_[:, 0])

    def along(
        self, rows: Varying, values: Any, starts: PyTree, effort: Effort, most: int = NO_LIMIT
    ) -> tuple[Solution, Any]:
        """`run`, but if `wide` the links are lanes too, all from their row's start."""
        if not self.wide:
            return self.run(rows, values, starts, effort, most=most)
        lanes, links = values.shape
        rows, starts = take(on_host((rows, starts)), np.repeat(np.arange(lanes), links))
        found = self.run(rows, values.reshape(-1, 1), starts, effort)
        solutions, held = jax.tree.map(lambda a: a.reshape(lanes, links, *a.shape[2:]), found)
        late = (held >= most).cumsum(axis=1) > (held >= most)
        return solutions, held * ~late - late


def settle_walks(problem: Problem, varying: Varying, found: Solution) -> Solution:
    """`settle`, by a monotone search, which cannot end on a worse support than the walk did."""
    return settle(replace(problem, solver=canonical(_MONOTONE)), varying, found)
