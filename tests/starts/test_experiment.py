"""Counting minima, ending early, and going on from a file."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

import jaxprox as jp
from jaxprox.starts import chunks

KEY = jax.random.key(0)


def wells(x):
    """A minimum near each of `(±1, ±1)`. Those with `x₀ < 0` are lower, and tie."""
    return jnp.sum((x**2 - 1) ** 2) + 0.1 * x[0]


def draw(key):
    return jax.random.rademacher(key, (2,), float) * jax.random.uniform(
        key, (2,), minval=0.8, maxval=1.2
    )


STARTS = np.asarray(jax.vmap(lambda i: draw(jax.random.fold_in(KEY, i)))(np.arange(192)))
COUNTS = np.unique(STARTS > 0, axis=0, return_counts=True)[1]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_LANES", 64)
    monkeypatch.setattr(chunks, "_WATCHED_LANES", 64)


@pytest.mark.slow
def test_minima_are_counted_with_and_without_keep():
    whole = jp.multistart(wells, None, STARTS)
    assert len(whole) == 192 and whole.to_frame()["status"].eq("converged").all()
    for sols in (
        whole,
        jp.multistart(wells, None, STARTS, keep=2),
        jp.multistart(wells, None, draw, starts=192, key=KEY),
    ):
        minima = sols.distinct()
        order = np.lexsort((minima.x > 0).T[::-1])
        assert minima.count[order].tolist() == COUNTS.tolist() and minima.unseen == 0
        assert np.all(np.diff(minima.value) >= 0) and np.all(minima.x[:2, 0] < 0)
        folded = sols.distinct(canonical=lambda x: x.at[1].set(abs(x[1])))
        close(folded.share, COUNTS.reshape(2, 2).sum(axis=1) / 192)
    assert sols[:3].distinct().starts == 3
    assert whole[np.unique(STARTS > 0, axis=0, return_index=True)[1]].distinct().unseen == 1


def test_many_near_and_many_different_points():
    rng = np.random.default_rng(0)
    centres, owners = rng.normal(size=(3000, 20)), rng.zipf(1.3, 20_000) % 3000
    x = centres[owners] + 1e-6 * rng.normal(size=(20_000, 20))
    found = jp.Minima(x, owners * 1.0, np.ones(20_000, int), 20_000).merged(1e-3)
    assert found.count.tolist() == np.unique(owners, return_counts=True)[1].tolist()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_target_ends_the_run_and_marks_the_rest(wrap):
    starts = np.r_[abs(STARTS[:100]), STARTS[100:]]
    sols = wrap(lambda starts: jp.multistart(wells, None, starts, target=0.0))(starts)
    assert sols.status.tolist() == [0] * 128 + [jp.Status.not_run] * 64
    assert sols.best().value < 0 and sols.distinct().starts == 128


@pytest.mark.parametrize("keep", [None, 5])
def test_a_run_goes_on_from_its_file_after_a_limit_a_kill_and_ctrl_c(keep, tmp_path, monkeypatch):
    def run(loss=wells, **options):
        return jp.multistart(loss, None, STARTS, keep=keep, checkpoint=tmp_path / "run", **options)

    def second_chunk_raises(error):
        def solved(run, numbers):
            if numbers[0] > 64:
                raise error
            return real(run, numbers)

        monkeypatch.setattr(chunks, "_solve_chunk", solved)

    real, unbroken = (
        chunks._solve_chunk,
        jp.multistart(wells, None, STARTS, keep=keep, max_seconds=1e9),
    )
    monkeypatch.setattr(chunks, "_SAVING_SHARE", np.inf)
    assert run(max_seconds=0).distinct().starts == 64
    second_chunk_raises(SystemExit)
    with pytest.raises(SystemExit):
        run()
    second_chunk_raises(KeyboardInterrupt)
    with pytest.warns(UserWarning, match="after 128 starts"):
        assert run().distinct().starts == 128
    monkeypatch.setattr(chunks, "_solve_chunk", real)
    done = run()
    assert np.array_equal(done.x, unbroken.x) and np.array_equal(done.steps, unbroken.steps)
    assert done.distinct().count.tolist() == unbroken.distinct().count.tolist()
    with pytest.raises(ValueError, match="another problem"):
        run(lambda x: wells(x) + 1e-3 * x[1])
    (tmp_path / "run").write_bytes((tmp_path / "run").read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        run()


def test_pruning_finishes_only_the_starts_that_lead():
    sols = jp.multistart(wells, None, STARTS, keep=4, prune=0.75)
    assert (
        sols.converged.all() and sols.distinct().starts == 48 and np.all(sols.distinct().value < 0)
    )
    with pytest.raises(ValueError, match="needs keep"):
        jp.multistart(wells, None, STARTS, prune=0.5)


@pytest.mark.slow
def test_a_file_is_known_by_its_numbers_within_rounding(tmp_path):
    def run(centre, starts=STARTS[:4], loss=None, **options):
        loss = loss or jax.jit(lambda x: jnp.sum((x - centre) ** 2))
        return jp.multistart(loss, None, starts, checkpoint=tmp_path / "run", **options)

    centre = np.array([1.0, 2])
    first = run(centre)
    rewritten = run(None, STARTS[:4] * (1 + 4e-16), lambda x: (x - centre) @ (x - centre))
    assert np.array_equal(rewritten.x, first.x)
    for other in ({"centre": centre + 1e-6}, {"starts": STARTS[1:5]}, {"tol": 1e-8}, {"keep": 4}):
        with pytest.raises(ValueError, match="another problem"):
            run(**{"centre": centre} | other)

    whole = (tmp_path / "run").read_bytes()
    for place in range(0, len(whole), 37):
        (tmp_path / "run").write_bytes(
            whole[:place] + bytes([whole[place] ^ 2]) + whole[place + 1 :]
        )
        try:
            assert np.array_equal(run(centre).x, first.x)  # a byte such as a date does not matter
        except ValueError as error:
            assert "damaged" in str(error) or "another problem" in str(error)


def test_a_file_of_another_black_box_is_refused(tmp_path):
    def run(centre):
        problem = jp.BlackBox(lambda x: np.sum((x - centre) ** 2)), None, np.zeros((2, 2))
        options = {"checkpoint": tmp_path / "run", "max_steps": 1, "warn": False}
        return jp.multistart(*problem, jp.DerivativeFreeBCD(), **options)

    close(run(1.0).x, run(1.0).x)
    with pytest.raises(ValueError, match="another problem"):
        run(-1.0)


def test_the_traces_of_drawn_starts_have_a_limit():
    with pytest.raises(ValueError, match="trace=True"):
        jp.multistart(wells, None, draw, starts=2000, key=KEY, trace=True, max_steps=10**7)


def test_a_method_and_a_census_stay_with_their_solution_through_jit():
    passed = jax.jit(lambda solution: solution)
    few, more = (jp.multistart(wells, None, np.tile(STARTS[:64], (n, 1)), keep=1) for n in (1, 3))
    assert passed(few).distinct().starts == 64 and passed(more).distinct().starts in (1, 192)
    named = jp.multistart(wells, None, STARTS[:1], jp.NPG())
    assert [passed(one).method for one in (few, named)] == ["Auto(ProjectedLBFGS)", "NPG"]
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), few, named)
    assert both[1].method == "NPG" and both.method == "Auto(ProjectedLBFGS) | NPG"
    assert pickle.loads(pickle.dumps(both))[0].method == "Auto(ProjectedLBFGS)"
