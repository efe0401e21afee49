"""The smooth part `f` of the objective."""

import abc
import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.closure import Function
from jaxprox.core.component import Component, Condition, all_conditions
from jaxprox.core.inputs import as_variable
from jaxprox.core.jaxprs import largest_dependent
from jaxprox.core.trees import is_complex, matmul, real_dtype, replace, with_precision
from jaxprox.losses.lanczos import spectral_radius
from jaxprox.runtime.reductions import max_abs


class MatrixForm(NamedTuple):
    """`½xᵀQx + qᵀx` with a symmetric `Q`, or `½‖root·x − target‖² + qᵀx` if there is a `root`."""

    Q: Array
    q: Array
    root: Any = None
    target: Any = None


class Loss(Component):
    """Base class of losses. A subclass defines `__call__`; everything else has a default."""

    is_quadratic: ClassVar[bool] = False
    # Whether its value may hold a constant, so that no stopping test can take it for a size.
    has_constant: ClassVar[bool] = True
    _definition: ClassVar[str] = (
        "__call__ value_and_grad at_image misfit slope slopes weighted shifted by_rows operator"
    )

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Array:
        """The value `f(x)`, a real scalar."""

    def __add__(self, other: Any) -> "Loss":
        """The sum with another loss, or with any function of `x`."""
        is_loss = callable(other) and not hasattr(other, "prox")
        return AddedLosses((self, as_loss(other))) if is_loss else NotImplemented

    def __radd__(self, other: Any) -> "Loss":
        return self if isinstance(other, int) and other == 0 else self.__add__(other)  # for `sum`

    @property
    def has_matrix_form(self) -> bool:
        """Whether it is a real quadratic with stored matrices, which `matrix_form` gives."""
        return False

    def matrix_form(self) -> MatrixForm:
        raise NotImplementedError

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        """`f(x)` and its gradient: for complex `x`, the conjugate of what `jax.grad` returns."""
        value, gradient = jax.value_and_grad(self.__call__)(x)
        return value.astype(real_dtype(x)), otu.tree_conj(gradient)

    def lipschitz(self, x: PyTree | None = None) -> Array:
        """An estimate of the gradient's Lipschitz constant `L`, by Lanczos iteration.

        The built-in losses bound their curvature everywhere, and need `x` only if they cannot
        tell its shape. `Poisson` and other losses give the curvature at `x`.
        """
        x = self.as_point(x)
        return spectral_radius(jax.linearize(lambda x: self.value_and_grad(x)[1], x)[1], x)

    def zeros(self) -> PyTree | None:
        """The zero variable, if the loss knows its shape. It is the default start."""
        return None

    def as_point(self, x: Any, name: str = "x") -> PyTree:
        """`x` as arrays of the type that the data asks for, or `zeros()` for `None`."""
        if x is not None:
            return self._cast(as_variable(x, name))
        zeros = self.zeros()
        if zeros is None:
            raise ValueError(f"{name} is required, since this loss cannot tell the shape of x.")
        return zeros

    def _cast(self, x: PyTree) -> PyTree:
        return with_precision(x, real_dtype(x))

    def gradient_scale(self, x: PyTree) -> Array | None:
        """A size for gradients that does not depend on the start, if the loss has one."""
        return None

    def size_of(self, value: Array) -> Array:
        """The size that rounding in an objective `value` goes with. Terms may cancel in it."""
        return jnp.abs(value)

    def hessian_diagonal(self, x: PyTree) -> PyTree:
        """The curvature along each coordinate at `x`, or a bound on it."""
        bound = self.lipschitz(x)
        return jax.tree.map(lambda leaf: jnp.full(leaf.shape, bound), x)

    def ignored_coordinates(self) -> Array | None:
        """Which coordinates the loss ignores, if it can tell."""
        return None

    def for_batch(self, lanes: int, varying: Collection[str]) -> "Loss":
        """An equal loss that is faster on many lanes, whose `varying` fields differ by lane."""
        return self

    def workspace_size(self, x: PyTree) -> int:
        """About how many numbers one evaluation holds: twice the largest array that follows `x`."""
        jaxpr = jax.make_jaxpr(self.__call__)(x).jaxpr
        return 2 * largest_dependent(jaxpr, jaxpr.invars)


class AddedLosses(Loss):
    """`f₁(x) + f₂(x) + …`. The first term that has data sets the precision."""

    parts: tuple[Loss, ...]

    def __init__(self, parts: tuple[Loss, ...]) -> None:
        self.parts = tuple(
            one for f in parts for one in (f.parts if isinstance(f, AddedLosses) else [f])
        )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _for(self, x: PyTree) -> tuple[Loss, ...]:
        """The parts, with the data of those that know their shape in the precision of `x`."""
        real = real_dtype(x)
        return tuple(f if f.zeros() is None else with_precision(f, real) for f in self.parts)

    def __call__(self, x: PyTree) -> Array:
        x = as_variable(x)
        return functools.reduce(jnp.add, (f(x) for f in self._for(x)))

    def value_and_grad(self, x: PyTree) -> tuple[Array, PyTree]:
        return functools.reduce(otu.tree_add, (f.value_and_grad(x) for f in self._for(x)))

    def conditions(self, x: PyTree | None) -> Iterator[Condition]:
        if x is not None:
            yield from all_conditions(self.parts, x)

    def zeros(self) -> PyTree | None:
        return next((zeros for f in self.parts if (zeros := f.zeros()) is not None), None)

    def _cast(self, x: PyTree) -> PyTree:
        return functools.reduce(lambda x, f: f._cast(x), self.parts[::-1], x)

    def gradient_scale(self, x: PyTree) -> Array | None:
        scales = [f.gradient_scale(x) for f in self._for(x)]
        return None if any(scale is None for scale in scales) else max_abs(scales)

    def for_batch(self, lanes: int, varying: Collection[str]) -> Loss:
        return (
            self
            if varying
            else replace(self, parts=tuple(f.for_batch(lanes, ()) for f in self.parts))
        )

    @property
    def has_matrix_form(self) -> bool:
        return all(f.has_matrix_form for f in self.parts)

    def matrix_form(self) -> MatrixForm:
        forms = [f.matrix_form() for f in self._for(self.zeros())]
        Q, q = (functools.reduce(jnp.add, (form[i] for form in forms)) for i in (0, 1))
        fits = [form for form in forms if form.root is not None]
        if len(fits) == len(forms):
            return MatrixForm(Q, q, *(jnp.concatenate([form[i] for form in fits]) for i in (2, 3)))
        return MatrixForm(Q, q - sum(matmul(form.target, form.root) for form in fits))


class FunctionLoss(Loss):
    """Any callable from a pytree to a scalar."""

    function: Function

    def __call__(self, x: PyTree) -> Array:
        return as_value(self.function(x), x)


def as_value(value: Any, x: PyTree) -> Array:
    """What a user's function returned, checked."""
    if not jax.tree_util.all_leaves([value]) or jnp.shape(value) != ():
        shapes = jax.tree.map(jnp.shape, value)
        hint = " For a pair (value, aux), pass has_aux=True." if isinstance(value, tuple) else ""
        raise ValueError(f"loss must return one scalar, but returned shape {shapes}.{hint}")
    if is_complex(jnp.asarray(value)):
        raise ValueError("loss must return a real scalar, but returned a complex one.")
    return jnp.asarray(value, real_dtype(x))


def as_loss(loss: Loss | Callable[..., Any] | None) -> Loss:
    """`loss` itself, or a callable wrapped as a `Loss`."""
    if isinstance(loss, Loss):
        return loss
    if hasattr(loss, "prox") or not callable(loss):
        raise TypeError(f"loss must be a Loss or a callable, but is a {type(loss).__name__}.")
    return FunctionLoss(Function.of(loss))
