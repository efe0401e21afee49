import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from problems import close, lasso, regression, rosenbrock

import jaxprox as jp

A, b = regression()
LOSS, HERE = jp.LeastSquares(A, b), Path(__file__).parent


@pytest.mark.parametrize("solver", [None, jp.PANOC(), jp.BlockGradient(3, "shuffled")])
@pytest.mark.slow
def test_a_resumed_solve_ends_exactly_where_an_unbroken_one_does(solver, tmp_path):
    problem = LOSS, jp.L1(0.5), None, solver
    part = jp.minimize(*problem, max_steps=7, resumable=True, warn=False)
    part.checkpoint.save(tmp_path / "run")
    resumed, whole = jp.minimize(*problem, resume=tmp_path / "run"), jp.minimize(*problem)
    assert resumed.x.tolist() == whole.x.tolist()
    assert (resumed.steps, resumed.stats.gradients) == (whole.steps, whole.stats.gradients)


def test_a_stored_checkpoint_of_format_1_opens(tmp_path):
    problem, stored = (jp.LeastSquares([[2, 1], [1, 3]], [1, 2]), jp.L1(0.1)), HERE / "format1.ckpt"
    close(jp.minimize(*problem, resume=stored).x, [0.18, 0.6])
    assert jp.minimize(*problem, resume=stored, max_steps=0, warn=False).steps == 2
    with pytest.raises(ValueError, match="another solve"):
        jp.minimize(*problem, solver=jp.FISTA(), resume=stored)
    for damaged, cause in ((stored.read_bytes()[:-200], "cut short"), (b"\xff", "not a jaxprox")):
        (tmp_path / "bad").write_bytes(damaged)
        with pytest.raises(ValueError, match=cause):
            jp.minimize(*problem, resume=tmp_path / "bad")


def test_it_resumes_exactly_in_any_round():
    problem = rosenbrock, None, np.full(2, 100, np.float32)
    whole = jp.minimize(*problem, resumable=True)
    assert whole.checkpoint.rounds[0].number > 1
    for limit in (1, int(whole.steps) // 3, int(whole.steps) - 1, 5000):
        part = jp.minimize(*problem, max_steps=limit, resumable=True, warn=False)
        resumed = jp.minimize(*problem, resume=part.checkpoint)
        assert (resumed.x.tolist(), resumed.steps) == (whole.x.tolist(), whole.steps)


def test_a_tighter_tol_goes_on():
    rough = jp.minimize(LOSS, jp.L1(0.5), tol=1e-2, resumable=True)
    fine = jp.minimize(LOSS, jp.L1(0.5), tol=1e-11, resume=rough.checkpoint)
    assert fine.residual <= 1e-11 and fine.steps > rough.steps
    close(fine.x, lasso(A, b, 0.5), 1e-9)
    stopped = jp.minimize(LOSS, jp.L1(0.5), resume=rough.checkpoint, max_steps=1, warn=False)
    assert stopped.status == jp.Status.step_limit


@pytest.mark.parametrize("first", [0.5, 1e4])
@pytest.mark.parametrize("stop", ["stationarity", "objective"])
def test_another_problem_starts_again_from_the_checkpoint(first, stop):
    done = jp.minimize(LOSS, jp.L1(first), stop=stop, resumable=True).checkpoint
    for matrix, target, lam in (
        (A, b, 3.0),
        (A, b, 1e3),
        (A, -b, first),
        (1e3 * A[::-1], b, first),
    ):
        sol = jp.minimize(jp.LeastSquares(matrix, target), jp.L1(lam), stop=stop, resume=done)
        close(sol.x, lasso(matrix, target, lam), 1e-4)


def test_an_l0_answer_is_not_kept_under_a_looser_penalty():
    empty = jp.minimize(LOSS, jp.L0(1e4, max_nonzero=1), resumable=True)
    one = jp.minimize(LOSS, jp.L0(0.01, max_nonzero=1), resume=empty.checkpoint)
    three = jp.minimize(LOSS, jp.L0(0.01, max_nonzero=3), resume=one.checkpoint)
    assert [np.count_nonzero(sol.x) for sol in (empty, one, three)] == [0, 1, 3]


def test_savers_do_not_collide_and_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    problem, path = (LOSS, jp.L1(0.5)), tmp_path / "run"
    early, late = (jp.minimize(*problem, max_steps=k, resumable=True, warn=False) for k in (2, 4))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(early.checkpoint.save, [path] * 40))

    def crash(_):
        raise OSError("The disk is full.")

    monkeypatch.setattr(os, "fsync", crash)
    with pytest.raises(OSError, match="full"):
        late.checkpoint.save(path)
    assert os.listdir(tmp_path) == ["run"]
    assert jp.minimize(*problem, resume=path, max_steps=0, warn=False).steps == 2
