"""ADMM with a growing penalty (Boža 2024; Meng, Behdin, Wang and Mazumder 2024)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.component import Parameter, parameter, require_count, static
from jaxprox.core.trees import select, stop_gradient
from jaxprox.losses.base import Loss, as_loss
from jaxprox.losses.linear import LinearModel
from jaxprox.penalties.base import Penalty
from jaxprox.solvers.base import State, Stats
from jaxprox.solvers.first_order.npg import NPG
from jaxprox.solvers.parts.spectrum import Spectrum, has_fixed_hessian

# `σ²` follows the support over about five passes. At once, it would swing with it.
_MEMORY = 0.8
_LEAST_SHARE = 0.03  # of `σ²`. With its square as `ρ`, a pass forgets all of the start.


class _Model(NamedTuple):
    """The quadratic with the Hessian `G`, and with the loss's gradient at some point."""

    slope: Array  # `−Vᴴc`
    tightness: Any  # the loss's curvature at that point, as a share of the bound


class _Pass(NamedTuple):
    z: Array
    y: Array
    log_share: Array  # `log σ²`, averaged over the last passes
    model: _Model | None  # at the last `x`, unless one model is the loss itself


def _is_own_model(loss: Loss) -> bool:
    return not isinstance(loss, LinearModel) or loss.is_quadratic and not loss.has_entry_weights


def _model_at(loss: Any, spectrum: Spectrum, x: Array, rotated: Array) -> _Model:
    """`x` is in the spectrum's units, and `rotated` is `Vᴴx`."""
    x, tightness = spectrum.units * x, jnp.ones((), spectrum.values.dtype)
    if not _is_own_model(loss):
        curvatures = loss.curvatures(loss.operator(x))
        most = loss.max_curvature * loss.by_rows(jnp.ones_like(curvatures))
        tightness = jnp.fmax(jnp.sum(curvatures) / jnp.sum(most), _LEAST_SHARE)
    slope = spectrum.rotate(spectrum.units * loss.value_and_grad(x)[1])
    return _Model(slope - spectrum.values * rotated, jax.lax.stop_gradient(tightness))


class AnnealedADMM(NPG):
    """ADMM whose penalty `ρ` grows, and then `NPG`. For ℓ0 it finds lower minima than `NPG` alone.

    On unit columns, with `G` the Hessian and `c = −∇f(0)`, a pass is

        x = (G + ρI)⁻¹(c + ρz − y),   z = prox(x + y/ρ, 1/ρ),   y ← y + ρ(x − z).

    One eigendecomposition serves every `ρ`, and all the lanes that share `G`. So a pass is two
    matrix products and a prox. At a small `ρ` the support moves freely, and near 1 it freezes.

    The loss is `Quadratic` or `LeastSquares`, with a stored matrix. For `Logistic` and `Huber`, a
    bound on the Hessian stands for `G`, and a pass is four products. The factor is dense, with
    `p·min(n, p)` entries. The result is never above the start. `stats` counts a pass as a gradient
    and a prox call, while `steps`, `max_steps` and a trace are those of `NPG`.

    Args:
        passes: How many to make. More find lower minima.
        rho: The first `ρ` and the last, over the mean curvature of a column. By default it rises
            geometrically from `σ⁴` to 1, and so is `σ²` half way. That is the share of a column's
            variance that the rest of the support leaves unexplained, which is the curvature that
            an entering column meets. It is estimated from the eigenvalues and the count of `z`.
            Under a bound, it is also multiplied by the share of that bound which the loss has.
    """

    passes: int = static(default=100)
    rho: Parameter = parameter(None, above=0, rank=1, per=None)

    is_scale_free: ClassVar[bool] = True

    def __init__(self, passes: int = 100, *, rho: Any = None) -> None:
        super().__init__()
        if rho is not None and jnp.shape(jnp.asarray(rho))[-1:] != (2,):
            raise ValueError(f"AnnealedADMM: rho must be a pair (first, last), but is {rho!r}.")
        self.passes, self.rho = require_count(passes, "AnnealedADMM: passes"), rho

    def check(self, loss: Loss, penalty: Penalty) -> None:
        if not has_fixed_hessian(loss):
            raise TypeError(
                "AnnealedADMM needs a stored matrix that gives the Hessian or bounds it, as in "
                f"Quadratic, LeastSquares or Logistic, and this {type(loss).__name__} has none. "
                "NPG takes any loss."
            )

    @property
    def work(self) -> Stats:
        """That of `anneal`."""
        return Stats().plus(self.passes + 1, 2, self.passes)

    def _rho(self, log_share: Array, tightness: Array, progress: Array) -> Array:
        if self.rho is None:
            return tightness * jnp.exp(2 * log_share * (1 - progress))
        first, last = jnp.asarray(self.rho, progress.dtype)
        return first * (last / first) ** progress

    def anneal(self, loss: Loss, penalty: Penalty, x0: Array) -> Array:
        """The last `z`, or `x0` if that is no higher."""
        e, _, units = spectrum = Spectrum.of(loss, penalty, x0)
        own, z0, frozen = penalty.in_units(units), x0 / units, stop_gradient(spectrum)
        log_shares = jnp.log(jnp.clip(frozen.unexplained(), _LEAST_SHARE, 1))
        concavity = jnp.maximum(-jnp.min(frozen.values), 0)  # `ρ` must be twice this, to be stable
        size, is_fixed = frozen.mean, _is_own_model(loss)
        anchor = jnp.zeros_like(z0) if is_fixed else z0  # a far start would cost `c` its digits
        first = _model_at(loss, spectrum, anchor, spectrum.rotate(anchor))

        def log_share_of(z: Array) -> Array:
            return log_shares[jnp.count_nonzero(z) // (z.size // len(z))]

        def one_pass(number: Array, now: _Pass) -> _Pass:
            slope, tightness = now.model or first
            progress = (number + 1).astype(e.dtype) / self.passes
            rho = size * self._rho(now.log_share, tightness, progress) + 2 * concavity
            aim = now.z - now.y / rho
            rotated = spectrum.rotate(aim)
            move = (slope + e * rotated) / (e + rho)
            x = aim - spectrum.rotate_back(move)
            z = own.prox(x + now.y / rho, 1 / rho)
            log_share = _MEMORY * now.log_share + (1 - _MEMORY) * log_share_of(z)
            model = None if is_fixed else _model_at(loss, spectrum, x, rotated - move)
            return _Pass(z, now.y + rho * (x - z), log_share, model)

        start = _Pass(z0, jnp.zeros_like(z0), log_share_of(z0), None if is_fixed else first)
        x = units * jax.lax.fori_loop(0, self.passes, one_pass, start).z
        return select(loss(x) + penalty(x) < loss(x0) + penalty(x0), x, x0)

    def init(self, loss: Loss, penalty: Penalty, x0: PyTree) -> State:
        if not self.passes:  # the engine has made them already
            return super().init(loss, penalty, x0)
        self.check(loss := as_loss(loss), penalty)
        state = super().init(loss, penalty, self.anneal(loss, penalty, loss.as_point(x0, "x0")))
        return state.replace(stats=jax.tree.map(jnp.add, state.stats, self.work))
