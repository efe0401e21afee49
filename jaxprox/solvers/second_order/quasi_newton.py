"""The inexact proximal quasi-Newton method of Scheinberg and Tang (2016)."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter
from jaxprox.core.trees import Linear, from_reals, real_dtype, select, to_reals, with_precision
from jaxprox.losses.base import Loss, as_loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.base import Solver, State, require
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.line_search import probed_start
from jaxprox.solvers.parts.metrics import LBFGS, ExactHessian, Metric
from jaxprox.solvers.parts.model import Proposal, differences, newton_trial
from jaxprox.solvers.parts.points import Point, gain_ratio


class Modelling(Solver):
    """A solver that minimises `h` plus a quadratic model of `f`, with an inner solver."""

    metric: Metric
    inner: Solver
    forcing: Parameter = parameter(above=0, below=1)
    inner_steps: Parameter = parameter(at_least=1, whole=True)
    shrink: Parameter = parameter(above=0, below=1)

    nests: ClassVar[bool] = True

    def __init__(
        self,
        metric: Metric | None = None,
        *,
        inner: Solver | None = None,
        forcing: Any = 0.03,
        inner_steps: Any = 300,
        shrink: Any = 0.5,
    ) -> None:
        if not isinstance(metric, Metric | None):
            raise TypeError(f"metric must be LBFGS(), BFGS() or ExactHessian(), but is {metric!r}.")
        self.metric, self.inner = metric or LBFGS(), inner or NPG()
        self.forcing, self.inner_steps, self.shrink = forcing, inner_steps, shrink

    def check(self, loss: Loss, penalty: Penalty) -> None:
        require(self, penalty, penalty.convex, "a convex penalty")
        self.inner.check(as_loss(jnp.sum), penalty)

    def _propose(
        self, loss: Loss, penalty: Penalty, base: Point, H: Linear, residual: Array
    ) -> Proposal:
        """The model is solved to `forcing` times the last outer residual."""
        tol = self.forcing * residual
        return newton_trial(self.inner, loss, penalty, base, H, tol, self.inner_steps)

    def _count_inner_work(self, state: State, proposal: Proposal) -> State:
        products = proposal.work.gradients * isinstance(self.metric, ExactHessian)
        return state.replace(stats=state.stats.plus(products, 0, proposal.work.prox_calls - 1))


class _Memory(NamedTuple):
    metric: Any
    damping: Array  # `1/μ`
    residual: Array


class ProximalQuasiNewton(Modelling):
    """Minimises `h` plus a model with Hessian `G + I/μ`, for a convex `h`.

    A trial is accepted if `F` falls by `decrease` times what the model predicts. Then `μ` grows,
    and otherwise it shrinks.

    Args:
        metric: `G`: `LBFGS()` (the default), `BFGS()` or `ExactHessian()`.
        decrease: `ρ`.
        inner: The solver for the model. The default is `NPG()`. Up to 256 real coordinates, with
            `L1`, `ElasticNet` or a box, an active-set method gives it its start.
        forcing: The model is solved to this share of the outer residual,
        inner_steps: or for this many trials.
        shrink: `β`, the factor on `μ`.
    """

    decrease: Parameter = parameter(above=0, at_most=1)

    def __init__(self, metric: Metric | None = None, *, decrease: Any = 0.01, **model: Any) -> None:
        super().__init__(metric, **model)
        self.decrease = decrease

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        state = probed_start(loss, penalty, x0)
        curvature = 1 / state.step_size
        metric = self.metric.init(to_reals(state.x), curvature)
        return state.replace(memory=_Memory(metric, 1e-4 * curvature, max_abs(state.gradient)))

    def step(self, loss: Loss, penalty: Penalty, state: State) -> State:
        """One trial: minimise the damped quadratic model plus `h`.

        It is accepted if `F` falls by `decrease` of what the model predicts. Then the damping
        falls, and otherwise it rises.
        """
        self, loss, old = with_precision(self, real_dtype(state.x)), as_loss(loss), state.memory

        def gradient(v: Array) -> Array:
            return to_reals(loss.value_and_grad(from_reals(v, state.x))[1])

        G = self.metric.operator(old.metric, gradient, to_reals(state.x))
        proposal = self._propose(
            loss, penalty, state.point, lambda d: G(d) + old.damping * d, old.residual
        )
        trial, (s, r) = proposal.point, differences(state, proposal.point)
        accepted = gain_ratio(state, trial, proposal.bent, proposal.modelled) >= self.decrease

        onward = _Memory(
            self.metric.update(old.metric, s, r), old.damping * self.shrink**2, trial.stationarity
        )
        # The damping may have fallen far below the curvature that the model missed.
        missed = jnp.nan_to_num(
            jnp.minimum(proposal.bent - proposal.modelled, jnp.abs(proposal.modelled))
            / jnp.sum(s**2),
            posinf=0,
            neginf=0,
        )
        again = old._replace(damping=jnp.maximum(old.damping / self.shrink, missed) + 1e-30)
        return self._count_inner_work(state.after(trial, accepted), proposal).replace(
            memory=select(accepted, onward, again), stalled=jnp.all(s == 0) | (old.damping > 1e30)
        )
