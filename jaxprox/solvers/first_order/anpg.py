"""Accelerated nonmonotone methods, which fall back on a plain step when extrapolation fails."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import require_count, static
from jaxprox.core.trees import select
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import inner
from jaxprox.solvers.base import State
from jaxprox.solvers.parts.line_search import Search, Searching, probed_start
from jaxprox.solvers.parts.points import Pair, Point, extrapolate, next_t, proximal_trial
from jaxprox.solvers.parts.references import AverageOf, MaxOf, Reference
from jaxprox.solvers.parts.steps import StepRule

_CAP = 1e6  # `f(y)` may exceed `F(x₀)` by this many times its size


class _Memory(NamedTuple):
    search: Search
    from_x: Array  # whether the search is the fallback's
    y: Point
    z: Point  # where the search from `y` ended
    fallback: Pair  # `x` against the previous `y`
    t: Array
    history: Any  # of `F(x)`
    window: Array  # of `F(y)`
    cap: Array


class ANPG(Searching):
    """Accelerated NPG (Barbosa 2025), for any `f` and `h`.

    It searches from an extrapolated `y`, against the largest of the last `window` values `F(y)`. If
    the result `z` does not also pass against the reference of `F(x)`, it searches from `x` too and
    keeps the better point. The default reference is `MaxOf(5)`. With `restart` the momentum is
    cleared after such a fallback, or a step that turns against it: that takes fewer gradients, and
    finds somewhat worse local minima. The rest is as for `NPG`.
    """

    window: int = static()
    restart: bool = static(default=False)

    _default_reference: ClassVar[Reference] = MaxOf(5)
    _ends_early: ClassVar[bool] = False

    def __init__(
        self,
        step: StepRule | None = None,
        reference: Reference | None = None,
        *,
        window: int = 5,
        restart: bool = False,
        **search: Any,
    ) -> None:
        super().__init__(step, reference, **search)
        self.window, self.restart = require_count(window, "ANPG: window"), restart

    def _fall(self, pair: Pair) -> Array | None:
        return None

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        here, value = state.point, state.value
        memory = _Memory(
            self._cast(state)._first(state),
            jnp.array(False),
            here,
            here,
            Pair.between(here, here),
            jnp.ones_like(value),
            (self.reference or self._default_reference).init(value),
            MaxOf(self.window).init(value),
            value + _CAP * (jnp.abs(value) + 1),
        )
        return state.replace(memory=memory)

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One trial: a proximal step from the extrapolated point `y`, or else from `x`.

        A trial from `y` ends the iteration if it is far enough below the reference. If it only ends
        its own line search, the next trials are from `x`, and the lower of the two results is kept.
        """
        self, loss, old = self._cast(state), as_loss(loss), state.memory
        reference, window = self.reference or self._default_reference, MaxOf(self.window)
        x, search = state.point, old.search

        base = select(old.from_x, x, old.y)
        trial = proximal_trial(loss, penalty, base, search.step)
        pair = Pair.between(base, trial)
        good = self._passes(trial, pair, reference(old.history), self._fall(pair))
        stuck = self._is_stuck(base, trial, search, good)
        ends_at_y = self._passes(trial, pair, window(old.window), self._fall(pair))
        ends_at_y |= (good & self._ends_early) | ~jnp.isfinite(base.value) | stuck
        accepted = good & (old.from_x | ends_at_y)
        falls_back = ~old.from_x & ends_at_y & ~good

        z = select(old.from_x, old.z, trial)
        new = select(z.is_finite & (z.value < trial.value), z, trial)
        last_t, leads = old.t, old.from_x
        if self.restart:
            turn = inner(otu.tree_sub(old.y.x, new.x), otu.tree_sub(new.x, x.x))
            last_t, leads = jnp.where(old.from_x | (turn > 0), 1, old.t), jnp.array(False)
        t = next_t(last_t)
        lead = jnp.where(leads, last_t / t, 0), z
        y, cost = extrapolate(loss, new, lead, ((1 - last_t) / t, x), wanted=accepted)
        y = select(y.smooth <= old.cap, y._replace(value=y.smooth + penalty(y.x)), new)
        onward = old._replace(
            search=self._next(search, Pair.between(old.y, y)),
            from_x=jnp.array(False),
            y=y,
            fallback=Pair.between(old.y, new),
            t=t,
            history=reference.update(old.history, new.value),
            window=jnp.where(y.value < jnp.inf, window.update(old.window, y.value), old.window),
        )
        again = old._replace(
            search=select(falls_back, self._next(search, old.fallback), self._shorter(search)),
            from_x=old.from_x | falls_back,
            z=z,
        )
        return state.after(new, accepted, extra=cost).replace(
            memory=select(accepted, onward, again), stalled=stuck & (old.from_x | good)
        )


class NonmonotoneAPG(ANPG):
    """The nonmonotone accelerated proximal gradient method of Li and Lin (2015), "nmAPG".

    It is `ANPG` with the reference `AverageOf(0.8)`, `shrink=0.4`, and the fall `δ‖z − y‖²` with
    `δ = 1e-4`. The search from `y` ends once `z` passes against the reference or against `F(y)`.
    """

    _defaults: ClassVar[tuple[float, float]] = (1e-4, 0.4)
    _default_reference: ClassVar[Reference] = AverageOf(0.8)
    _ends_early: ClassVar[bool] = True

    def __init__(
        self, step: StepRule | None = None, reference: Reference | None = None, **search: Any
    ) -> None:
        super().__init__(step, reference, window=1, **search)

    def _fall(self, pair: Pair) -> Array:
        return self.decrease * pair.ss
