"""A penalty plus a linear term, for the solves of a smoothed gradient."""

import jax
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.trees import inner, replace
from jaxprox.penalties.base import Penalty, Split
from jaxprox.penalties.sparsity.separable import Zero


class Tilted(Penalty):
    """`h(x) + ⟨tilt, x⟩`. Held here, the tilt leaves the loss and its matrix as they were."""

    penalty: Penalty
    tilt: PyTree

    def __call__(self, x: PyTree) -> Array:
        return self.penalty(x) + inner(self.tilt, x)

    def _moved(self, x: PyTree, step: PyTree) -> PyTree:
        if jax.tree_util.all_leaves([step]):
            return jax.tree.map(lambda a, t: a - step * t, x, self.tilt)
        return otu.tree_sub(x, otu.tree_mul(step, self.tilt))

    def prox(self, x: PyTree, step: ArrayLike = 1.0) -> PyTree:
        return self.penalty.prox(self._moved(x, step), step)

    def local_prox(self, x: PyTree, step: Array, solution: PyTree) -> PyTree:
        return self.penalty.local_prox(self._moved(x, step), step, solution)

    def split(self) -> Split:
        direct, links = self.penalty.split()
        return Split(replace(self, penalty=direct or Zero()), links)

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    @property
    def separable(self) -> bool:
        return self.penalty.separable

    @property
    def fixed_at_any_step(self) -> bool:
        return self.penalty.fixed_at_any_step


def untilted(penalty: Penalty) -> tuple[Penalty, PyTree | None]:
    return (penalty.penalty, penalty.tilt) if isinstance(penalty, Tilted) else (penalty, None)
