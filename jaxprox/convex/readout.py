"""The values of a sum's terms at a solution, which meets a curved term's domain only nearly."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxprox.convex.form import Form
from jaxprox.convex.method import Answer
from jaxprox.convex.sizes import own_rho, row_terms
from jaxprox.convex.terms import Stack
from jaxprox.core.trees import stop_gradient
from jaxprox.runtime.reductions import inner


def arguments(given: Form, answer: Answer, x: Array, y: Array) -> Array:
    """In the rows of each curved term, its argument at the nearest point on the graph."""
    form, (columns, rows, cost) = given.scaled(answer.scaling), answer.scaling
    x, y, least = x / columns, y / (rows * cost), answer.stiffness
    rho = stop_gradient(own_rho(form, row_terms(form, x), y, least, 4 * least))
    w = form.qp.times(x) + y / rho
    return form.on_curved(Stack.nearest, w, w, rho)


def value_of_terms(form: Form, answer: Answer, x: Array, y: Array) -> Array:
    qp, active = form.qp, answer.active
    each = form.by_stack(arguments(form, answer, x, y))
    priced = inner(active.prices(qp), qp.times(x) - active.bounds(qp))
    return sum((jnp.sum(stack.values(u)) for stack, u in each), priced)


def lagrangian_of_terms(form: Form, x: Array, y: Array) -> Array:
    """Their part of the Lagrangian: a number with its derivatives in their parameters.

    A curved term gives `h(u) + ⟨y, Kx − b − u⟩` at the `u` of its prox, which follows a moving set.
    """
    total = form.qp.rows_from(form.curved).lagrangian_of_rows(x, y[form.curved :])
    tiny = jnp.finfo(y.dtype).tiny ** 0.5
    rho = stop_gradient(own_rho(form, row_terms(form, x), y, tiny, 1 / tiny))
    for stack, z, own, firm in form.by_stack(form.qp.times(x), y, rho):
        image = stack.argument(z)
        u = stack.nearest(stop_gradient(image + own / firm) - stack.offset, firm)
        total += jnp.sum(stack.values(u)) + inner(own, image - u)
    return total
