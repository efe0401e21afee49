"""The Gauss–Newton model `½‖Jd + r‖²` of a sum of squares, and its damped minimisers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, ArrayLike, PyTree

from jaxprox.core.jacobians import by_forward_mode
from jaxprox.core.trees import flatten, from_reals, is_complex, matmul, to_reals
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.residuals import Residuals
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.constraints.sets import Box
from jaxprox.penalties.groups import root
from jaxprox.runtime import linalg
from jaxprox.runtime.reductions import max_abs
from jaxprox.solvers.first_order.annealed import AnnealedADMM
from jaxprox.solvers.newton.kinks import Face, Kinks
from jaxprox.solvers.parts.model import solve_model
from jaxprox.solvers.second_order.projected_lbfgs import takes_lbfgs

# A model is minimised to this share of its first subgradient, or for this many trials. A few passes
# are enough, since every step of the fit makes them again.
_INNER, _INNER_SHARE, _TRIALS = AnnealedADMM(20), 1e-3, 200


class _OnReals(Penalty):
    """A penalty of a pytree `like`, as one of the vector of its real coordinates."""

    penalty: Penalty
    like: PyTree

    def __call__(self, v: Array) -> Array:
        return self.penalty(from_reals(v, self.like))

    def prox(self, v: Array, step: ArrayLike) -> Array:
        return to_reals(self.penalty.prox(from_reals(v, self.like), step))

    def nearest_units(self, wanted: Array) -> Array:
        return jnp.ones_like(wanted)

    def in_units(self, units: Array) -> Penalty:
        return self

    @property
    def convex(self) -> bool:
        return self.penalty.convex


def _is_box(penalty: Penalty) -> bool:
    return penalty.is_set and penalty.separable and penalty.convex


def has_faces(penalty: Penalty, x: PyTree) -> bool:
    """Whether it is a box or has an ℓ1 term, so that the model can be minimised exactly."""
    return (takes_lbfgs(penalty) or _is_box(penalty)) and not is_complex(x)


def faces_of(penalty: Any, x: PyTree) -> Kinks:
    """For a penalty that `has_faces`. A box in any form has its bounds found by projection."""
    if not takes_lbfgs(penalty):
        ends = (penalty.prox(otu.tree_full_like(x, end), 1.0) for end in (-jnp.inf, jnp.inf))
        penalty = Box(*map(flatten, ends))
    return Kinks(penalty.on(x), jnp.ones_like(flatten(x)))


def linearised(loss: Residuals | LeastSquares, x: PyTree) -> Array:
    """`[J  r]`, in the real coordinates of `x`."""
    if isinstance(loss, Residuals):
        return loss.linearised(x)

    def residuals(v: Array) -> Array:
        r = loss.operator(from_reals(v, x)) - loss.b
        return to_reals(r * root(loss.by_rows(jnp.ones_like(r.real))))

    return by_forward_mode(residuals, to_reals(x))


def column_norms(matrix: Array) -> Array:
    """With no overflow or underflow, as parameters may be in any units."""
    top = jnp.max(jnp.abs(matrix), axis=0)
    return top * jnp.linalg.norm(matrix / jnp.where(top > 0, top, 1)[None], axis=0)


class Model(NamedTuple):
    """`‖Jd + r‖² = ‖R·(scales∘d) + z‖² + constant`, from a QR factorisation of `[J  r]`.

    `JᵀJ` would square the condition number, which is 1e5 in many ordinary fits.
    """

    R: Array
    z: Array
    scales: Array  # of the parameters: `R` has columns of at most unit norm

    @property
    def gradient(self) -> Array:
        return self.scales * matmul(self.z, self.R)

    def bend(self, d: Array) -> Array:
        """`½‖Jd‖²`."""
        return jnp.sum(jnp.square(matmul(self.R, self.scales * d))) / 2

    def _inverse_factor(self, face: Face, free: Array, damping: Array) -> Array:
        """`W`, where `WWᵀ` is the inverse of the damped Hessian on the `free` coordinates."""
        ridge = jnp.hypot(jnp.sqrt(damping), jnp.sqrt(face.diagonal) / self.scales)
        stacked = jnp.concatenate([self.R * free[None], jnp.diag(jnp.where(free, ridge, 1))])
        return linalg.inverse_factor(stacked) * free[:, None]

    def decrement(self, face: Face, damping: Array) -> Array:
        """The root of twice what a damped step on the face would gain, were there no walls."""
        W = self._inverse_factor(face, face.free, damping)
        return column_norms(matmul(face.slope / self.scales, W)[:, None])[0]

    def minimise_on_face(self, kinks: Kinks, x: Array, damping: Array) -> Array:
        """Newton steps on the face of `x`. Each ends at the first kink or bound, and holds that."""
        face = kinks.face(x, self.gradient, 1.0)

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (y, free, _), d = carry, carry[0] - x
            W, u = self._inverse_factor(face, free, damping), self.scales * d
            slope = (face.slope + face.diagonal * d) / self.scales + damping * u
            slope += matmul(matmul(self.R, u), self.R)
            move = -matmul(W, matmul(slope, W)) / self.scales
            reach, wall = kinks.walls(face, y, move)
            length = jnp.minimum(jnp.min(reach), 1)
            meets = reach <= length
            return jnp.where(meets, wall, y + length * move), free & ~meets, length < 1

        start = x, face.free, jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[2], step, start)[0]

    def minimise_by_prox(self, penalty: Penalty, x: PyTree, damping: Array) -> tuple[Any, ...]:
        """For any penalty, by `AnnealedADMM` on the scaled parameters.

        Returns the point, a subgradient of the penalty there, and the step that gave those.
        """
        wanted = jax.tree.map(lambda a: jnp.maximum(a.real, a.imag), from_reals(1 / self.scales, x))
        units = penalty.nearest_units(wanted)
        unit = to_reals(jax.tree.map(lambda u, a: u * (1 + 1j) if is_complex(a) else u, units, x))
        eye, v = jnp.eye(len(unit), dtype=unit.dtype), to_reals(x) / unit
        A = jnp.concatenate([self.R, jnp.sqrt(damping) * eye]) * (self.scales * unit)[None]
        model = LeastSquares(A, matmul(A, v) - jnp.pad(self.z, (0, len(v))))
        own = _OnReals(penalty.in_units(units), x)
        step = 1 / jnp.sum(A * A)  # short enough for the prox-gradient step to go downhill

        def descend(v: Array, gradient: Array) -> tuple[Array, Array]:
            z = own.prox(aim := v - step * gradient, step)
            return z, (aim - z) / step

        first = model.value_and_grad(v)[1]
        goal = _INNER_SHARE * max_abs(first + descend(v, first)[1])
        solved = solve_model(_INNER, model, own, v, lambda now: now.stationarity <= goal, _TRIALS)
        z, normal = descend(solved.x, solved.gradient)
        return z * unit, normal / unit, step * jnp.min(unit) ** 2
