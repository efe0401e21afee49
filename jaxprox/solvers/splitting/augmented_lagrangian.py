"""Linear constraints beside a nonconvex penalty."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.trees import from_reals, max_abs, only_if, ratio, to_reals
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.combining.adding import is_linear_set
from jaxprox.solvers.base import State
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.splitting.augmented import Augmented
from jaxprox.solvers.splitting.base import Splitting, value_and_infeasibility
from jaxprox.solvers.splitting.terms import Terms

_INNER = NPG()
_INNER_STEPS, _GROWTH = 200, 4.0


class _Memory(NamedTuple):
    duals: list[Array]  # those that go with `State.x`
    held: list[Array]  # those of the inner problem
    inner: State
    rho: Array
    norms: list[Array]
    infeasible: Array  # when the multipliers last moved
    age: Array


class AugmentedLagrangian(Splitting):
    """For any `f` and one term `h` that need not be convex, under linear constraints.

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
            if not is_linear_set(link.penalty):
                raise TypeError(
                    f"No exact prox is known for {name} with the other terms. Splitting needs all "
                    "of them to be convex, and an augmented Lagrangian takes only linear "
                    "constraints beside a nonconvex one. L0 has its own l1 and l2."
                )

    def _begun(self, terms: Terms, memory: _Memory, x: PyTree) -> _Memory:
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
        return state.replace(memory=self._begun(terms, memory, state.x))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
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
        kept = old._replace(duals=duals, inner=inner, age=old.age + 1)
        rho = old.rho * jnp.where(slow, _GROWTH, 1)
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
            memory=only_if(due, lambda: self._begun(terms, outer, inner.x), kept),
        )
