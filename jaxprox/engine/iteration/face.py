"""The Newton system of a problem at a point, on the face of the penalty that the point lies on.

Let `P` be the prox, `J` its Jacobian, `H` the Hessian of the loss, and `a` a step. A change `r` in
the right-hand side of `x = P(x − a·g(x))` moves the fixed point by `d`, where

    (I − J + aJH)·d = r.

`J` is symmetric, so `d = r + Ju` turns this into the symmetric system

    (J − J² + aJHJ)·u = J(r − aHr),

which is semidefinite at a local minimum. Vectors are real: see `to_reals`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxprox.core.tolerances import rounding, vanishing
from jaxprox.core.trees import Linear, from_reals, select, to_reals
from jaxprox.engine.iteration.curvature import from_gradients
from jaxprox.losses.base import Loss
from jaxprox.penalties.base import Penalty
from jaxprox.runtime.krylov import conjugate_gradients

_LONGEST = 100  # steps of conjugate gradients in a fit. A solver goes on from there.


def real_gradient(loss: Loss, v: Array, like: PyTree) -> Array:
    return to_reals(loss.value_and_grad(from_reals(v, like))[1])


def real_prox(penalty: Penalty, v: Array, step: Array, x: PyTree) -> Array:
    return to_reals(penalty.local_prox(from_reals(v, x), step, jax.lax.stop_gradient(x)))


def face_step(penalty: Penalty, curvature: Array, last_step: Array) -> Array:
    """A step near `1/L` conditions the system. Some proxes fix `x` only up to the solver's last."""
    step = 1 / curvature
    step = jnp.where(
        (step > 0) & (step < jnp.inf), step, jnp.where(last_step < jnp.inf, last_step, 1)
    )
    return jax.lax.stop_gradient(
        step if penalty.fixed_at_any_step else jnp.minimum(step, last_step)
    )


class FaceSystem(NamedTuple):
    H: Linear
    J: Linear
    step: Array

    def keep(self, v: Array) -> Array:
        """`(I − aH)·v`."""
        return v - self.step * self.H(v)

    def symmetric(self, u: Array) -> Array:
        moved = self.J(u)
        return self.J(u - moved + self.step * self.H(moved))


def fit_on_face(loss: Loss, penalty: Penalty, x: PyTree, goal: Array) -> PyTree:
    """A Newton step from `x`, for a problem on unit columns, unless that ends higher.

    Conjugate gradients solve for it, until the gradient on the face is within `goal`.
    """
    point, at = to_reals(x), from_gradients(loss, x, x)
    step = jnp.ones_like(at.value)
    z, J = jax.linearize(lambda v: real_prox(penalty, v, step, x), point - at.gradient)
    face, r = FaceSystem(at.H, J, step), z - point
    found = conjugate_gradients(
        face.symmetric, J(face.keep(r)), lambda now: (now.largest > goal) & (now.steps < _LONGEST)
    )
    there = from_reals(real_prox(penalty, z + J(found.x), vanishing(x) * step, x), x)
    before = at.value + penalty(x)
    return select(loss(there) + penalty(there) <= before + rounding(before), there, x)
