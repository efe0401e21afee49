"""What the other rooms may ask of a penalty, beyond its value and its prox."""

from typing import Any, Protocol, Self, runtime_checkable

from jaxtyping import Array, PyTree

from jaxprox.penalties.base import Pieces


@runtime_checkable
class Sparsifying(Protocol):
    """A penalty whose solution is zero once its `lam` is large. It has paths, and validation."""

    lam: Any

    def zeroing_lam(self, gradient: PyTree, steps: PyTree) -> Array:
        """The least `lam` at which a proximal gradient step from zero stays at zero.

        `steps` has one over the curvature for each coordinate. A convex penalty can ignore it.
        """


@runtime_checkable
class Coordinatewise(Protocol):
    """A penalty with a term for each coordinate, which is quadratic in `|x|` piece by piece.

    A convex one, whose term is `a|x| + ½bx²`, gets Newton's method on paths and in
    `ActiveSetNewton`.
    """

    def on(self, x: PyTree) -> Self:
        """A copy for the flat vector of `x`, which the other methods need."""

    def at(self, index: Array) -> Self:
        """The penalty on the coordinates `index` alone."""

    def terms(self, v: Array) -> Array:
        """The value of each coordinate's term."""

    def pieces(self) -> Pieces:
        """The pair `(a, b)` of each piece, from zero outward."""

    def prox(self, x: Array, step: Any) -> Array: ...


@runtime_checkable
class Sectioned(Protocol):
    """A set that leaves some coordinates a set of the same kind, when the others stand still."""

    def on(self, x: PyTree) -> Self: ...

    def section(self, v: Array, index: Array) -> Any: ...
