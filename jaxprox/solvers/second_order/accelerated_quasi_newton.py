"""The accelerated proximal quasi-Newton method of Ghanbari and Scheinberg (2018)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter, static, warn_if_unused
from jaxprox.core.tolerances import half_digits
from jaxprox.core.trees import real_dtype, select, to_reals, with_precision
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import State
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.metrics import BFGS, LBFGS, ExactHessian, Metric
from jaxprox.solvers.parts.model import differences
from jaxprox.solvers.parts.points import Point, extrapolate, next_t
from jaxprox.solvers.second_order.quasi_newton import Modelling

_RESTART = 1e-2  # the momentum is cleared once changes of `G` have cut `σ` to this share

_WARMUP = 10  # the default, which fills the memory of `LBFGS()`


class _Memory(NamedTuple):
    metric: Any
    scale: Array  # `H = G/scale`
    share: Array  # `σ = scale·share`
    sigma: Array  # of the last iteration
    t: Array  # of the last iteration, or 0 for no momentum
    previous: Point
    iteration: Array
    residual: Array


class AcceleratedQuasiNewton(Modelling):
    """Minimises a quadratic model at an extrapolated point, for convex `f` and `h`.

    A trial is accepted if the model lies above `F` there. If not, the model's Hessian `H` grows,
    the momentum is cut to match, and the extrapolation is made again.

    Args:
        metric: `LBFGS()` (the default) or `BFGS()`.
        hessian: `H₀`, a positive definite matrix. With the identity this is FISTA with full
            backtracking. Its updates are those of `BFGS()`.
        warmup: The iterations that learn `H₀`, with no momentum, if there is no `hessian`.
        varying: Whether to go on updating the Hessian after that. Each update cuts the momentum,
            which is cleared when little is left.
        grow: The factor on `σ` between iterations.

    The other arguments are those of `ProximalQuasiNewton`.
    """

    varying: bool = static()
    hessian: Parameter = parameter(per=None, rank=2)
    warmup: Parameter = parameter(at_least=0, whole=True)
    grow: Parameter = parameter(at_least=1)

    def __init__(
        self,
        metric: Metric | None = None,
        *,
        hessian: Any = None,
        varying: bool = False,
        warmup: Any = _WARMUP,
        grow: Any = 1.1,
        **model: Any,
    ) -> None:
        if isinstance(metric, ExactHessian):
            raise TypeError("AcceleratedQuasiNewton takes LBFGS() or BFGS(), not ExactHessian().")
        unused = hessian is not None and isinstance(metric, LBFGS)
        warn_if_unused(self, unused, "LBFGS", "with a hessian, which is updated by dense BFGS")
        super().__init__(metric if hessian is None else BFGS(), **model)
        self.hessian, self.varying, self.grow = hessian, varying, grow
        warn_if_unused(
            self, hessian is not None and warmup is not _WARMUP, "warmup", "with a hessian"
        )
        self.warmup = warmup if hessian is None else 0

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        v, one = to_reals(state.x), jnp.ones_like(state.value)
        if self.hessian is None:
            metric = self.metric.init(v, 1 / state.step_size)
        elif self.hessian.shape != 2 * v.shape:
            raise ValueError(f"hessian has shape {self.hessian.shape}, but x has {len(v)} entries.")
        else:
            metric = jnp.asarray(self.hessian, v.dtype)
        residual = max_abs(state.gradient)
        memory = _Memory(metric, one, one, one, 0 * one, state.point, jnp.int32(0), residual)
        return state.replace(memory=memory)

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One trial: minimise the quadratic model plus `h` at the extrapolated point.

        It is accepted if the model is above `f` there. If not, the model is made stiffer. Momentum
        restarts during the warm-up, and once the metric has grown too far.
        """
        self, loss, old = with_precision(self, real_dtype(state.x)), as_loss(loss), state.memory
        sigma = old.scale * old.share
        t = next_t(old.t, old.sigma / sigma)
        y, cost = extrapolate(loss, state.point, (jnp.minimum(1 - old.t, 0) / t, old.previous))

        G = self.metric.operator(old.metric, lambda v: v, to_reals(y.x))
        proposal = self._propose(loss, penalty, y, lambda d: G(d) / old.scale, old.residual)
        trial, (s, r) = proposal.point, differences(y, proposal.point)
        accepted = trial.is_finite & (proposal.bent <= proposal.modelled * (1 + half_digits(s)))

        warming = old.iteration < self.warmup
        metric = select(warming | self.varying, self.metric.update(old.metric, s, r), old.metric)
        share = old.share
        if self.varying:
            share /= jax.lax.stop_gradient(self.metric.growth(old.metric, metric))
        restarts = warming | ~(share > _RESTART)
        onward = _Memory(
            metric,
            jnp.where(warming, jnp.minimum(old.scale / self.shrink, 1), old.scale * self.grow),
            jnp.where(restarts, 1, share),
            sigma,
            jnp.where(restarts, 0, t),
            state.point,
            old.iteration + 1,
            trial.stationarity,
        )
        return self._count_inner_work(state.after(trial, accepted, extra=cost), proposal).replace(
            memory=select(accepted, onward, old._replace(scale=old.scale * self.shrink)),
            stalled=jnp.all(s == 0) | (old.scale < 1e-30),
        )
