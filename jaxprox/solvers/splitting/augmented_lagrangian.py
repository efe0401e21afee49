"""Convex constraints beside a nonconvex penalty."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import from_reals, only_if, ratio, to_reals
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import State
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.splitting.base import Splitting, value_and_infeasibility
from jaxprox.solvers.splitting.terms import Augmented, Terms

_INNER = NPG()
# The most trials before the multipliers move anyway, and the factor on `ρ`: a larger one soon makes
# the inner problem stiff.
_INNER_STEPS, _GROWTH = 200, 4.0
# What is left of an infeasibility that has not moved, and a pull that outweighs the loss's.
_UNMOVED, _DOMINANT = 0.99, 10


class _Memory(NamedTuple):
    duals: list[Array]  # those that go with `State.x`
    held: list[Array]  # those of the inner problem
    inner: State
    rho: Array
    norms: list[Array]
    infeasible: Array  # when the multipliers last moved
    age: Array


class AugmentedLagrangian(Splitting):
    """For any `f` and one term `h` that need not be convex, under convex constraints.

    `NPG` minimises `f + h` plus `(ρ/2)·dist²(Kx + y/ρ, C)` for each constraint `Kx ∈ C`. Once that
    is nearer stationary than it is feasible, the multipliers `y` move, and `ρ` grows unless the
    violation has fallen. The result is a local solution.
    """

    def check(self, loss: Loss, penalty: Penalty) -> None:
        for link in penalty.split().links:
            name = type(link.penalty).__name__
            if not link.penalty.convex:
                where = "another term that is not convex" if link.forward is None else "a matrix"
                raise TypeError(
                    f"No solver takes this penalty: {name} is not convex, and no prox is known "
                    f"for it together with {where}."
                )
            if not link.penalty.is_set:
                raise TypeError(
                    f"No exact prox is known for {name} with the other terms. Splitting needs all "
                    "of them to be convex, and an augmented Lagrangian takes only convex "
                    "constraints beside a nonconvex one. L0 has its own l1 and l2."
                )

    def _restart_inner(self, terms: Terms, memory: _Memory, x: PyTree) -> _Memory:
        """The memory with the inner solver started at `x`, on the present multipliers."""
        inner = _INNER.init(self._loss(terms, memory), terms.direct.penalty, x)
        return memory._replace(inner=inner, age=jnp.int32(0))

    def _loss(self, terms: Terms, memory: _Memory) -> Augmented:
        return Augmented(memory.held, [memory.rho / norm**2 for norm in memory.norms], terms)

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        x0 = as_loss(loss).as_point(x0, "x0")
        terms = Terms.of(loss, penalty, x0)
        state = probed_start(terms.smooth, terms.direct.penalty, x0)
        norms, none = [term.norm(to_reals(x0)) for term in terms.links], terms.no_duals()
        unknown = jnp.full_like(state.value, jnp.inf)
        memory = _Memory(none, none, state, 1 / state.step_size, norms, unknown, jnp.int32(0))
        return state.replace(memory=self._restart_inner(terms, memory, state.x))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One trial on the augmented Lagrangian, and a move of the multipliers when that is due.

        It is due once the inner error is a tenth of the infeasibility, or the inner solver is stuck
        or slow. `ρ` then grows if the infeasibility has not halved. But if that has not moved,
        though the constraints outweigh the loss, no point of this support meets them. A larger `ρ`
        would only shorten the steps. So it stays, and the growing multipliers push `x` off it.
        """
        terms, old = Terms.of(loss, penalty, state.x), state.memory
        augmented = self._loss(terms, old)
        inner = _INNER.step(augmented, terms.direct.penalty, old.inner)
        v = to_reals(inner.x)
        nearest, duals, added = augmented.pulled(v)
        smooth, gradient = inner.smooth - added, to_reals(inner.gradient) - terms.pull(duals)
        force = max_abs((gradient, [n * max_abs(y) for n, y in zip(old.norms, duals, strict=True)]))
        force = jnp.maximum(force, 0.1 * max_abs(v) / jnp.maximum(inner.step_size, 1 / old.rho))
        reach = max_abs((v, [max_abs(u) / n for n, u in zip(old.norms, nearest, strict=True)]))
        value, infeasible = value_and_infeasibility(
            terms, v, smooth, nearest, duals, old.norms, reach, [1 / w for w in augmented.weights]
        )
        moving = ratio(inner.stationarity, force)

        due = inner.accepted & (moving <= 0.1 * jnp.minimum(infeasible, 0.1))
        due |= inner.stalled | (old.age >= _INNER_STEPS) & (infeasible > 0)
        slow = (infeasible > 0.5 * old.infeasible) & (infeasible > moving)
        is_trapped = (infeasible > _UNMOVED * old.infeasible) & (
            force > _DOMINANT * max_abs(gradient)
        )
        kept = old._replace(duals=duals, inner=inner, age=old.age + 1)
        rho = old.rho * jnp.where(slow & ~is_trapped, _GROWTH, 1)
        outer = kept._replace(held=duals, rho=rho, infeasible=infeasible)
        return state.replace(
            x=inner.x,
            value=value,
            smooth=smooth,
            gradient=from_reals(gradient, state.x),
            step_size=inner.step_size,
            stationarity=jnp.maximum(moving, infeasible),
            accepted=inner.accepted,
            stalled=(rho > 1e30) | inner.stalled & (infeasible <= moving) & (old.age == 0),
            stats=state.stats.plus(1 + 2 * due, 1 + 2 * due, 1 + len(duals)),
            memory=only_if(due, lambda: self._restart_inner(terms, outer, inner.x), kept),
        )
