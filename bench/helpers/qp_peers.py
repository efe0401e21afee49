"""Other libraries' QP layers, each as `(Q, q, G, h, A, b) -> x` for one problem or a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from helpers.harness import import_jaxopt

Layer = Callable[..., jax.Array]


def clarabel(Q: Any, q: Any, G: Any, h: Any, A: Any, b: Any) -> np.ndarray:
    """The reference, in float64."""
    import cvxpy as cp

    Q, q, G, h, A, b = (np.asarray(a, float) for a in (Q, q, G, h, A, b))
    x = cp.Variable(len(q))
    objective = cp.quad_form(x, cp.psd_wrap((Q + Q.T) / 2)) / 2 + q @ x
    problem = cp.Problem(cp.Minimize(objective), [G @ x <= h, *([A @ x == b] * bool(len(b)))])
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value


def qpax(tol: float) -> Layer:
    import qpax

    return lambda Q, q, G, h, A, b: qpax.solve_qp_primal(Q, q, A, b, G, h, solver_tol=tol)


def osqp(tol: float) -> Layer:
    solver = import_jaxopt().OSQP(tol=tol)

    def layer(Q: Any, q: Any, G: Any, h: Any, A: Any, b: Any) -> jax.Array:
        equations = (A, b) if len(b) else None
        return solver.run(params_obj=(Q, q), params_eq=equations, params_ineq=(G, h)).params.primal

    return layer


def moreau(n: int, m: int, p: int) -> Layer:
    import moreau
    from moreau.jax import Solver

    def dense(rows: int) -> tuple[np.ndarray, np.ndarray]:
        return n * np.arange(rows + 1), np.tile(np.arange(n), rows)

    cones = moreau.Cones(num_zero_cones=p, num_nonneg_cones=m)
    solver = Solver(n, m + p, *dense(n), *dense(m + p), cones)

    def layer(Q: Any, q: Any, G: Any, h: Any, A: Any, b: Any) -> jax.Array:
        return solver.solve(
            Q.ravel(), jnp.concatenate([A, G]).ravel(), q, jnp.concatenate([b, h])
        ).x

    return layer


def cvxpylayers(n: int, m: int, p: int) -> Layer:
    """It takes a whole batch, and cannot be jitted."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, shapes = cp.Variable(n), [(n, n), (n,), (m, n), (m,), *[(p, n), (p,)] * bool(p)]
    root, q, G, h, *equations = parameters = [cp.Parameter(shape) for shape in shapes]
    constraints = [G @ x <= h, *([equations[0] @ x == equations[1]] if p else [])]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), constraints)
    layer = CvxpyLayer(problem, parameters, [x])
    return lambda Q, *rest: layer(jnp.linalg.cholesky(Q).mT, *rest[: len(shapes) - 1])[0]
