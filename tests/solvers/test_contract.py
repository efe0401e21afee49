"""What every solver promises. A new solver joins `SOLVERS`.

The cases are lanes of a few batches, so that each solver is compiled only a few times.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, lasso, regression, sampled
from scipy.optimize import lsq_linear

import jaxprox as jp

SOLVERS = [
    jp.NPG(),
    jp.AnnealedADMM(),
    jp.VariableMetricNPG(),
    jp.ANPG(),
    jp.NonmonotoneAPG(),
    jp.VariableStepAPG(),
    jp.ProximalGradient(),
    jp.FISTA(),
    jp.ProjectedGradient(),
    jp.ProximalQuasiNewton(),
    jp.AcceleratedQuasiNewton(),
    jp.ZeroFPR(),
    jp.PANOC(),
    jp.TRDH(),
    jp.LevenbergMarquardt(),
    jp.CoordinateDescent(),
    jp.BlockGradient(),
    jp.RegularizedBCD(),
    jp.DerivativeFreeBCD(),
    jp.ActiveSetNewton(),
    jp.PrimalDual(),
    jp.ThreeOperator(),
    jp.AugmentedLagrangian(),
]
QUICK = "NPG", "FISTA", "ProximalQuasiNewton", "CoordinateDescent", "ActiveSetNewton", "PrimalDual"
SETS_ONLY = jp.ProjectedGradient | jp.RegularizedBCD
NEED_A_FORM = jp.CoordinateDescent | jp.ActiveSetNewton | jp.AnnealedADMM | jp.LevenbergMarquardt
REAL_ONLY = jp.ActiveSetNewton | jp.TRDH | jp.RegularizedBCD | jp.DerivativeFreeBCD

A, b = regression(n=40, p=10)
A[:, 4] = 0


@pytest.fixture(params=sampled(SOLVERS, *QUICK, name=lambda solver: type(solver).__name__))
def solver(request):
    return request.param


def accuracy(solver, usual):
    """Finite differences give about half the digits."""
    return max(usual, 2e-5) if isinstance(solver, jp.DerivativeFreeBCD) else usual


def test_every_solver_is_listed():
    exported = [getattr(jp, name) for name in jp.__all__]
    solvers = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, jp.Solver)}
    assert solvers - {jp.Solver, jp.Auto} == {type(solver) for solver in SOLVERS}


def test_a_batch_of_awkward_cases_and_its_derivative(solver):
    if isinstance(solver, SETS_ONLY):
        x, penalty = lsq_linear(A, b, (0, np.inf), "bvls", tol=1e-14).x, lambda _: jp.NonNegative()
    else:
        x, penalty = lasso(A, b, 3.0), lambda scale: jp.L1(3.0 * scale)
    zero = np.zeros(10)
    # Plain, from the solution, scaled twice, from afar, a NaN start, and NaN data.
    scales = np.array([1, 1, 1e-6, 1e6, 1, 1, np.nan])
    starts = np.stack([zero, x, zero, zero, zero - 30 * A.any(0), zero * np.nan, zero])

    def solve(b):
        loss = jp.LeastSquares(A, b, jnp.outer(scales, jnp.ones(40)))
        axes = ({"weights": 0}, None if isinstance(solver, SETS_ONLY) else 0, 0)
        sols = jp.minimize_batch(
            loss, penalty(jnp.nan_to_num(scales)), starts, solver, in_axes=axes
        )
        return sols.x, sols

    change = np.cos(np.arange(40.0))
    _, tangents, sols = jax.jit(lambda b: jax.jvp(solve, (b,), (change,), has_aux=True))(b)
    assert sols.converged.tolist() == [True] * 5 + [False] * 2
    assert (sols.status[5:] >= jp.Status.non_finite).all()
    assert sols.steps[1] <= 1
    close(sols.x[:5], np.tile(x, (5, 1)), accuracy(solver, 1e-7))
    expected = np.zeros(10)
    expected[x != 0] = np.linalg.lstsq(A[:, x != 0], change)[0]
    close(tangents[:5], np.tile(expected, (5, 1)))


def test_a_pytree_with_a_domain_or_no_curvature(solver):
    def loss(x, curved):
        barrier = jnp.where(curved, x["w"], 1)
        return jnp.sum(x["w"] * jnp.array([10, -1]) + (barrier**2 - 2 * jnp.log(barrier))) + x["b"]

    def solve(curved, tol):
        x0 = {"w": np.array([3.0, 50.0]), "b": 7.0}
        return jp.minimize(
            lambda x: loss(x, curved), jp.Box(-5, 5), x0, solver, tol=tol, max_steps=3000
        )

    if isinstance(solver, NEED_A_FORM):
        with pytest.raises(TypeError, match=f"{type(solver).__name__} needs"):
            solve(True, None)
        return
    solve, usual = jax.jit(solve), 1e-7 if isinstance(solver, jp.DerivativeFreeBCD) else 1e-10
    curved, linear, exact = solve(True, usual), solve(False, usual), solve(True, 1e-40)
    assert curved.converged and linear.converged
    roots = [(116**0.5 - 10) / 4, (17**0.5 + 1) / 4]
    close(np.append(curved.x["w"], curved.x["b"]), [*roots, -5], accuracy(solver, 1e-7))
    close(np.append(linear.x["w"], linear.x["b"]), [-5, 5, -5], 1e-12)
    assert exact.converged == (exact.residual <= 1e-40)
    close(exact.x["w"], roots, accuracy(solver, 1e-7))


@pytest.mark.slow
def test_single_precision_and_export(solver):
    """Complex, if the solver takes that. The program lowers for GPU and TPU with no callback."""
    real = isinstance(solver, REAL_ONLY)
    phases = np.exp(1j * np.arange(10))
    matrix = A.astype(np.float32) if real else (A * phases.conj()[None]).astype(np.complex64)
    penalty, x = jp.L1(3.0), lasso(A, b, 3.0)
    if isinstance(solver, SETS_ONLY):
        penalty, x = jp.Zero(), np.linalg.lstsq(A, b)[0]
    if real:
        phases = 1
        with pytest.raises(TypeError, match="needs a real x"):
            jp.minimize(jp.LeastSquares(A, 1j * b), solver=solver)

    @jax.jit
    def solve(matrix):
        sol = jp.minimize(jp.LeastSquares(matrix, b), penalty, None, solver)
        return sol.x, sol.value, sol.converged

    found, value, converged = solve(matrix)
    assert (found.dtype, value.dtype, bool(converged)) == (matrix.dtype, np.float32, True)
    close(found, x * phases, 3e-2 if isinstance(solver, jp.DerivativeFreeBCD) else 5e-4)
    assert (
        "callback" not in jax.export.export(solve, platforms=["cuda", "tpu"])(matrix).mlir_module()
    )
