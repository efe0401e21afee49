"""The sum of losses."""

import functools
from collections.abc import Collection, Iterator

import jax.numpy as jnp
import optax.tree_utils as otu
from jaxtyping import Array, PyTree

from jaxprox.core.component import Condition, all_conditions
from jaxprox.core.inputs import as_variable
from jaxprox.core.trees import inner, matmul, max_abs, real_dtype, replace, with_precision
from jaxprox.losses.base import Loss, MatrixForm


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


class Linear(Loss):
    """`⟨slope, x⟩`."""

    slope: PyTree

    def __call__(self, x: PyTree) -> Array:
        return inner(self.slope, x)
