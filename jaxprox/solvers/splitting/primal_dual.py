"""Primal-dual splitting, for sums of convex terms."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.convex.derivative import attach_derivatives
from jaxprox.convex.form import Form
from jaxprox.convex.method import solve
from jaxprox.core.component import static
from jaxprox.core.status import Status
from jaxprox.core.tolerances import half_digits, rounding
from jaxprox.core.trees import epsilon, from_reals, ratio, select, size, stop_gradient, to_reals
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.sparsity.separable import Zero
from jaxprox.runtime.reductions import all_finite, largest_in_scale, max_abs
from jaxprox.runtime.tiles import rarely
from jaxprox.solvers.base import State, require
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.splitting.base import Splitting, value_and_infeasibility
from jaxprox.solvers.splitting.terms import Terms

# The most coordinates for a dense Newton system, and the iterations that most problems need fewer
# than. Newton's method then gets as many steps.
_NEWTON_SIZE, _NEWTON_AFTER = 2048, 200
_REFLECTION = 0.5  # the most that a map of this kind allows


class _Iterate(NamedTuple):
    v: Array
    gradient: Array
    duals: list[Array]


class _Memory(NamedTuple):
    duals: list[Array]  # those that go with `State.x`
    base: _Iterate  # of the next trial
    anchor: _Iterate
    step: Array
    curvature: Array  # that the step allows for
    seen: Array  # the largest since the last restart
    norms: list[Array]
    first_move: Array
    last_move: Array
    age: Array
    iteration: Array
    newton_at: Array


def _squares(arrays: list[Array], weights: list[Array]) -> Array:
    return jnp.asarray(sum(w * jnp.sum(a * a) for a, w in zip(arrays, weights, strict=True)))


class PrimalDual(Splitting):
    """For `f + h₁(x) + h₂(K₂x) + …`, with every term convex.

    With `g = ∇f`, a step is `x⁺ = prox(x − a·g(x) − a·Kᵀy)`, and then a proximal step of
    `σ = 1/(a‖K‖²)` in each multiplier `y`, at `2x⁺ − x + a·(g(x) − g(x⁺))`. That is Condat and Vũ's
    method with the correction of three-operator splitting, which allows any `a ≤ 1/L`. The iterates
    are pulled toward an anchor, as in Halpern's method. At each restart of that, `a` follows how
    far `x` and `y` have moved, so there is no step to tune.

    Args:
        newton: Whether a slow run hands its point to the Newton method for dense sums, and goes
            on from the result, or ends with its certificate that there is no solution. The default
            is to do so for up to 2,048 coordinates.
    """

    newton: bool | None = static(default=None)
    _start: Any = eqx.field(default=None, kw_only=True)  # multipliers, which are used if they fit

    def check(self, loss: Loss, penalty: Penalty) -> None:
        require(self, penalty, penalty.convex, "a convex penalty")

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        x0 = as_loss(loss).as_point(x0, "x0")
        terms = Terms.of(loss, penalty, x0)
        state = probed_start(terms.smooth, terms.direct.penalty, x0)
        v, slopes = to_reals(state.x), jax.lax.stop_gradient(jnp.abs(to_reals(state.gradient)))
        # A mask hides the curvature from the probe, and shortens its step by the size of the mask.
        step = state.step_size * jnp.maximum(max_abs(slopes) / largest_in_scale(slopes), 1)
        zero, count = jnp.zeros_like(step), jnp.int32(0)
        none, given = terms.no_duals(), self._start or []
        fits = [y.shape for y in given] == [y.shape for y in none]
        here = _Iterate(v, to_reals(state.gradient), given if fits else none)
        norms = jax.lax.stop_gradient([term.norm(v) for term in terms.links])
        memory = _Memory(
            here.duals, here, here, step, zero, zero, norms, zero, zero, count, count,
            count + _NEWTON_AFTER,
        )  # fmt: skip
        return state.replace(memory=memory)

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One step of the class's formula from the base point, and the residual where it ends.

        It is rejected if the curvature of `f` is too large for `a`. Then the run restarts from `x`
        with a shorter step. The residual is the larger of the infeasibility and the Lagrangian's
        gradient over the size of its terms.
        """
        terms, old = Terms.of(loss, penalty, state.x), state.memory
        base, a = old.base, jax.lax.stop_gradient(old.step)  # a constant to `unroll`
        shares = _shares(old)

        aim = base.v - a * (base.gradient + terms.pull(base.duals))
        v = terms.direct.prox(aim, a)
        smooth, gradient = terms.value_and_grad(v)
        s, r = v - base.v, gradient - base.gradient
        duals, nearest = [], []
        for term, y, share in zip(terms.links, base.duals, shares, strict=True):
            w = term.forward(v + s - a * r) + y * (a / share)
            nearest.append(term.prox(w, a / share))
            duals.append((w - nearest[-1]) * (share / a))
        new = _Iterate(v, gradient, duals)

        # The base is a blend of points. The curvature is read between two true ones.
        ds, dr = v - to_reals(state.x), gradient - to_reals(state.gradient)
        telling = max_abs(ds) > 100 * epsilon(v) * max_abs(v)
        dr = jnp.where((ds == 0) & (jnp.abs(dr) <= rounding(gradient)), 0, dr)
        telling &= max_abs(dr) > 100 * epsilon(v) * max_abs(jnp.where(ds == 0, 0, gradient))
        ds, dr = jax.lax.stop_gradient((ds, dr))
        curvature = jnp.where(telling, jnp.sqrt(jnp.sum(dr * dr) / jnp.sum(ds * ds)), 0)
        finite = jnp.isfinite(smooth) & all_finite(new)
        accepted = finite & (a * curvature <= 1.3)

        normal = (aim - v) / a
        pulls = [n * max_abs(y) for n, y in zip(old.norms, duals, strict=True)]
        # A force on a coordinate that is held, such as a mask, is a size for that coordinate alone.
        own = jnp.maximum(jnp.abs(gradient), jnp.abs(normal))
        force = max_abs((jnp.where((ds == 0) & (normal != 0), 0, own), pulls))
        reach = jnp.maximum(max_abs(v), 1e-2 * a * force)
        value, infeasible = value_and_infeasibility(
            terms, v, smooth, nearest, duals, old.norms, reach, [a / share for share in shares]
        )
        force = jnp.maximum(force, 0.1 * old.curvature * max_abs(v))
        # The multipliers come from differences of points, so this much of their pull is rounding.
        # A step too short to move `x` would make all of it so.
        lost = jnp.minimum(epsilon(v) * max_abs(v) / a, half_digits(v) * force)
        left = jnp.abs(gradient + normal + terms.pull(duals)) - lost
        errors = ratio(jnp.maximum(left, 0), jnp.maximum(own, force))
        residual = jnp.maximum(infeasible, max_abs(errors))

        onward = self._onward(old, new, shares, curvature)
        bound = jnp.where(finite, 1.1 * curvature, 4 / a)
        here = _Iterate(to_reals(state.x), to_reals(state.gradient), old.duals)
        again = _restart_at(old, here)._replace(step=1 / bound, curvature=bound)
        moved = state.replace(
            x=from_reals(v, state.x),
            gradient=from_reals(gradient, state.x),
            value=value,
            smooth=smooth,
            step_size=a,
            stationarity=residual,
        )
        return select(accepted, moved, state).replace(
            memory=select(accepted, onward, again),
            accepted=accepted,
            stalled=a < 1e-30,
            stats=state.stats.plus(1, 1, 1 + len(duals)),
        )

    def between_steps(self, loss: Loss, penalty: Penalty, state: State, running: Array) -> State:
        if not (self.newton or self.newton is None and size(state.x) <= _NEWTON_SIZE):
            return state
        due = running & state.accepted & (state.memory.iteration >= state.memory.newton_at)
        memory, value = rarely(
            due,
            lambda: _jump_by_newton(Terms.of(loss, penalty, state.x), state),
            (state.memory, state.value),
        )
        return state.replace(memory=memory, value=value)

    def _onward(self, old: _Memory, new: _Iterate, shares: list[Array], seen: Array) -> _Memory:
        """The next base, or a restart if the moves have shrunk enough or stopped shrinking."""

        def distances(start: _Iterate) -> tuple[Array, Array]:
            apart = jax.lax.stop_gradient(jax.tree.map(jnp.subtract, new, start))
            return jnp.sum(apart.v**2), _squares(apart.duals, [1 / share for share in shares])

        a, (primal, dual) = old.step, distances(old.base)
        move, age = jnp.sqrt(primal / a + a * dual), old.age + 1
        first = jnp.where(old.age == 0, move, old.first_move)
        share = 1 / (age + 1).astype(a.dtype)
        base = jax.tree.map(
            lambda new, base, anchor: (
                (far := new + _REFLECTION * (new - base)) + share * (anchor - far)
            ),
            *(new, old.base, old.anchor),
        )
        kept = old._replace(
            duals=new.duals,
            base=base,
            seen=jnp.maximum(old.seen, seen),
            first_move=first,
            last_move=move,
            age=age,
            iteration=old.iteration + 1,
        )
        rises = (move <= 0.8 * first) & (move > old.last_move)
        restarts = (move <= 0.2 * first) | rises | (age >= 0.36 * kept.iteration.astype(a.dtype))

        primal, dual = distances(old.anchor)
        change = jnp.sqrt(jnp.sqrt(ratio(primal, dual)) / a)
        change = jnp.where((primal > 0) | (dual > 0), jnp.clip(change, 0.25, 4), 1)
        curvature = jnp.maximum(kept.seen, 0.8 * old.curvature)
        step = jnp.minimum(jnp.minimum(a * change, 1 / curvature), 1e20)
        return select(
            restarts, _restart_at(kept, new)._replace(step=step, curvature=curvature), kept
        )


def _restart_at(memory: _Memory, at: _Iterate) -> _Memory:
    return memory._replace(base=at, anchor=at, age=0 * memory.age, seen=0 * memory.seen)


def _shares(memory: _Memory) -> list[Array]:
    return [1 / (len(memory.norms) * norm * norm) for norm in memory.norms]


def _jump_by_newton(terms: Terms, state: State) -> tuple[_Memory, Array]:
    """The memory restarted at the result of Newton's method, which is next due thrice as late.

    With it comes the state's value, or `±∞` if the problem was proved infeasible or unbounded.
    """
    memory = state.memory
    at = _Iterate(to_reals(state.x), to_reals(state.gradient), memory.duals)
    aim = at.v - memory.step * (at.gradient + terms.pull(at.duals))
    normal = (aim - terms.direct.prox(aim, memory.step)) / memory.step
    # No term for a direct `Zero`, which would only add rows.
    first = int(isinstance(terms.direct.penalty, Zero) and bool(terms.links))
    form, places = Form.of(terms.smooth, state.x, (terms.direct, *terms.links)[first:])
    pairs = sorted(
        zip(places, [normal, *at.duals][first:], strict=True), key=lambda pair: pair[0].start
    )
    y = jnp.concatenate([own for _, own in pairs])
    tol = Splitting.own_tolerances[8 * y.dtype.itemsize] / 4
    answer = solve(*stop_gradient((form, at.v, y)), tol, _NEWTON_AFTER)
    v, y = attach_derivatives(form, answer)
    found = _Iterate(v, terms.value_and_grad(v)[1], [y[own] for own in places[1 - first :]])
    is_better = all_finite(found) & (answer.status <= Status.stalled.value)
    memory = memory._replace(newton_at=3 * memory.newton_at)
    value = jnp.where(answer.status == Status.unbounded.value, -jnp.inf, state.value)
    value = jnp.where(answer.status == Status.infeasible.value, jnp.inf, value)
    return select(is_better, _restart_at(memory, found), memory), value


class ThreeOperator(PrimalDual):
    """Davis and Yin's splitting, for `f + h₁ + h₂` with every term convex.

    `x = prox₁(z)`, `y = prox₂(2x − z − a·∇f(x))` and `z ← z + y − x`. That is `PrimalDual` with
    `K = I`, and the rest is as there.
    """

    def check(self, loss: Loss, penalty: Penalty) -> None:
        super().check(loss, penalty)
        if not takes_three_operators(penalty):
            raise TypeError(
                "ThreeOperator needs at most two terms, and none of the form h.of(K). "
                "PrimalDual takes any convex sum."
            )


def takes_three_operators(penalty: Penalty) -> bool:
    links = penalty.split().links
    return len(links) <= 1 and all(link.forward is None for link in links)
