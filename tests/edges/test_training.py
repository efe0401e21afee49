import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import close, lasso, regression
from sklearn.datasets import load_digits

import jaxprox as jp

KEY = jax.random.key(0)


def train(model, objective, optimiser, steps):
    @eqx.filter_jit
    def step(model, state):
        arrays = eqx.filter(model, eqx.is_array)
        updates, state = optimiser.update(eqx.filter_grad(objective)(model), state, arrays)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in range(steps):
        model, state = step(model, state)
    return model


@pytest.mark.slow
def test_a_learned_dictionary_lowers_held_out_error():
    images = load_digits().data.astype(np.float32) / 16
    seen, held_out = images[:200], images[-200:]

    @eqx.filter_jit
    def error(layer, images):
        return jnp.mean((layer.decode(layer(images)) - images) ** 2)

    layer = jp.nn.SparseCoding(64, 24, jp.L1(0.2), key=KEY, tol=1e-4)
    trained = train(layer, lambda layer: error(layer, seen), optax.adam(0.05), 30)
    assert error(trained, held_out) < 0.25 * error(layer, held_out)
    assert np.mean(trained(held_out[0]) == 0) > 0.1
    assert trained.penalty().lam == 0.2


def test_lam_tuned_by_gradient_matches_a_grid_search():
    A, b = regression(n=140, p=30, noise=2.0)
    validation = jp.LeastSquares(A[40:], b[40:])
    grid = min(validation(lasso(A[:40], b[:40], lam)) for lam in np.geomspace(0.5, 100, 40))
    layer = jp.nn.SolveLayer(lambda b: jp.LeastSquares(A[:40], b), jp.L1(1.0), learn="lam")
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, 150))
    trained = train(layer, lambda layer: validation(layer(b[:40])), optimiser, 150)
    assert validation(trained(b[:40])) <= 1.001 * grid


@pytest.mark.parametrize("shift", [-1e3, 0.0, 1e3])
def test_learned_parameters_stay_in_range(shift):
    for penalty, names in [
        (jp.ElasticNet(0.5, 0.25), ["lam", "l1_ratio"]),
        (jp.SCAD(0.5, 3.0), ["gamma"]),
        (jp.Box(-1.0, [1.0, 2.0]), ["lower", "upper"]),
    ]:
        moved = jax.tree.map(
            lambda a: a + shift if eqx.is_array(a) else a, jp.nn.Learnable(penalty, names)
        )()
        z = moved.prox(np.array([3.0, -0.7]), 1.0)  # raises if a parameter is out of range
        assert np.isfinite(moved(z))
        if not shift:
            close(z, penalty.prox(np.array([3.0, -0.7]), 1.0))
    with pytest.raises(ValueError, match="'max_nonzero' cannot be learned"):
        jp.nn.Learnable(jp.L0(max_nonzero=3), "max_nonzero")


def test_sgd_with_a_schedule_solves_the_lasso():
    A, b = regression()
    schedule = optax.linear_schedule(0.008, 0.004, 100)
    optimiser = optax.chain(optax.sgd(schedule), jp.optax.proximal(jp.L1(2.0), schedule))
    x, expected = (
        train(jnp.zeros(12), jp.LeastSquares(A, b).__call__, optimiser, 1500),
        lasso(A, b, 2.0),
    )
    close(x, expected, 1e-6)
    assert np.array_equal(x == 0, expected == 0)


def test_exact_bounds_on_chosen_leaves_of_a_model():
    model = eqx.nn.MLP(6, 1, 5, 1, key=KEY)
    inputs = jax.random.normal(KEY, (40, 6))
    arrays = eqx.filter(model, eqx.is_array)
    first = eqx.tree_at(lambda m: m.layers[0].weight, jax.tree.map(lambda _: False, arrays), True)
    columns = jp.GroupL0(0, np.tile(np.arange(6), (5, 1)), max_groups=2)
    optimiser = optax.chain(
        optax.adam(0.05),
        jp.optax.proximal(columns, mask=first),
        jp.optax.proximal(jp.Box(0.01, 0.3), mask=lambda p: jax.tree.map(lambda a: a.ndim == 1, p)),
    )
    for steps in (1, 20):
        trained = train(model, lambda m: jnp.sum((jax.vmap(m)(inputs) - 1) ** 2), optimiser, steps)
        assert np.sum(np.any(trained.layers[0].weight != 0, axis=0)) == 2
        assert np.all(trained.layers[1].weight != 0)
        assert jp.Box(0.01, 0.3)([layer.bias for layer in trained.layers]) == 0


def test_a_layer_reloads_into_its_shape(tmp_path):
    def build(key):
        return jp.nn.SparseCoding(6, 4, jp.L1(0.2), key=key, learn="lam")

    layer = eqx.filter_jit(build)(KEY)
    eqx.tree_serialise_leaves(tmp_path / "layer", layer)
    again = eqx.tree_deserialise_leaves(tmp_path / "layer", eqx.filter_eval_shape(build, KEY))
    chex.assert_trees_all_equal(again(np.arange(6.0)), layer(np.arange(6.0)))


def test_the_habits_of_optax():
    params = {"w": jnp.array([1.0, -0.2]), "b": jnp.array([0.3])}

    def stepped(optimiser):
        state = optax.tree_map_params(optimiser, jnp.zeros_like, optimiser.init(params))
        still = jax.tree.map(jnp.zeros_like, params)
        return optax.apply_updates(params, jax.jit(optimiser.update)(still, state, params)[0])

    def shrunk(lam):
        return jp.optax.proximal(jp.L1(lam))

    both = {"w": np.array([0.5, 0]), "b": np.zeros(1)}
    injected = optax.inject_hyperparams(jp.optax.proximal, static_args="penalty")
    chex.assert_trees_all_close(stepped(injected(jp.L1(1.0), lambda _: 0.5)), both)
    chex.assert_trees_all_close(stepped(optax.inject_hyperparams(shrunk)(lambda _: 0.5)), both)
    masked = optax.masked(shrunk(0.5), {"w": True, "b": False})
    chex.assert_trees_all_close(stepped(masked), both | {"b": params["b"]})
    with pytest.raises(TypeError, match="static_args"):
        optax.inject_hyperparams(jp.optax.proximal)(jp.L1()).init(params)


@pytest.mark.slow
def test_a_layer_learns_any_parameter_of_any_term():
    M = np.random.default_rng(0).normal(size=(7, 5))
    terms = jp.Polyhedron(M[:4], 0.1) + jp.Affine(M[4:5], [0.2]) + jp.L1(0.1).of(M[5:], [0.5, 0.5])
    names = "G", "h", "A", "1.b", "K", "2.b", "lam"
    layer = jp.nn.SolveLayer(lambda q: jp.Quadratic(np.eye(5), q), terms, names)
    score = eqx.filter_jit(lambda layer: jnp.sum(jnp.sin(layer(-3 * M[0]))))
    slopes = eqx.filter_grad(score)(layer).penalty.raw
    for name in names:
        ends = [
            score(
                eqx.tree_at(lambda f, n=name: f.penalty.raw[n], layer, layer.penalty.raw[name] + t)
            )
            for t in (1e-6, -1e-6)
        ]
        close(slopes[name].sum(), (ends[0] - ends[1]) / 2e-6, 1e-6)
    assert all(np.any(slopes[name]) for name in ("G", "h", "A", "K"))


def test_a_qp_layer_stays_solvable_wherever_training_takes_it():
    layer = jp.nn.QuadraticProgram(4, inequalities=9, equalities=2, key=jax.random.key(0))
    arrays, rest = eqx.partition(layer, eqx.is_array)
    rng = np.random.default_rng(0)
    wild = jax.tree.map(lambda a: 5 * rng.normal(size=a.shape), arrays)
    wild = eqx.tree_at(lambda f: f.factor, eqx.combine(wild, rest), jnp.zeros((4, 4)))
    sols = wild.solve(rng.normal(size=(8, 4)))
    assert sols.converged.all() and np.all(sols.x @ wild.G.T <= wild.h[None] + 1e-7)
    close(sols.x @ wild.A.T - wild.b[None], 0)


def test_a_schedule_of_penalties():
    prune = jp.optax.proximal(lambda step: jp.L0(max_nonzero=6 - 2 * step))
    w, kept = jnp.arange(1.0, 7.0), []
    state = prune.init(w)
    for update in (prune.update, jax.jit(prune.update), jax.jit(prune.update)):
        change, state = update(0 * w, state, w)
        kept.append(int((w := w + change).sum()))
    assert kept == [21, 18, 11]


def test_a_total_that_empties_a_layer_warns():
    layers = {"large": np.full((2, 2), 3.0), "small": np.ones((2, 2))}
    falling = optax.linear_schedule(8, 4, 4)
    for penalty in (jp.L0(max_nonzero=4), lambda step: jp.L0(max_nonzero=falling(step).round())):
        with pytest.warns(UserWarning, match=r"no weights.*large'\]\": 4.*small'\]\": 0"):
            jp.optax.proximal(penalty).init(layers)
    prune = jp.optax.proximal(jp.L1(0.5))
    state = prune.init(layers)
    with pytest.warns(UserWarning, match="no weights"):
        prune.update(jax.tree.map(lambda a: 0 * a - 0.6, layers), state, layers)
