"""The powers of machine epsilon `ε` that the library compares with, each with its reason.

A test of an answer uses the user's `tol`. These say what rounding alone can do.
"""

import math

from jaxtyping import Array, PyTree

from jaxprox.core.trees import epsilon

GAIN = 1e5
"""A Newton step may gain `GAIN·tol²` of the objective's size, at a point that has converged.

A gain is quadratic in the gradient, so it goes with `tol²`. The factor makes that 1e-5 at the
default `tol` of float32, ten times what rounding does to a value.
"""

ROUNDINGS = 8  # how many times `ε` a short sum or product may be off by


def rounding(value: Array) -> Array:
    """How far two numbers near `value` can differ and still mean the same."""
    return ROUNDINGS * epsilon(value) * abs(value)


def vanishing(like: PyTree) -> float:
    """`ε²`: a share that no rounding can bring to light. A prox with such a step only projects."""
    return epsilon(like) ** 2


def most_digits(like: PyTree) -> float:
    """`ε^¾`: the relative error to expect of a long computation, such as a linear solve."""
    return epsilon(like) ** 0.75


def half_digits(like: PyTree) -> float:
    """`√ε`: what is left of a number whose square was rounded, as of `x` near a minimum.

    So it parts rounding from a true difference when nothing more is known.
    """
    return epsilon(like) ** 0.5


def third_of_digits(like: PyTree) -> float:
    """`∛ε`: the step that balances rounding against a second-order error, as in differences."""
    return epsilon(like) ** (1 / 3)


def second_difference_step(like: PyTree) -> float:
    """The same for a second difference, which divides the rounding by the square of its step."""
    return math.sqrt(half_digits(like))
