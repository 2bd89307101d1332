"""The contract with JAX's transformations and dtypes."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.catalogue import PATHS, SETTINGS, build, each, factory
from tests.problems import Quadratic, draw, run, update


def tree_loss(params, batch):
    def leaf(x):
        target = 1 + 1j if jnp.iscomplexobj(x) else 1
        return jnp.sum(jnp.abs(x - jnp.asarray(target, x.dtype)).astype(batch.dtype) ** 2)

    return batch.mean() * sum(map(leaf, jax.tree.leaves(params)))


def descend(name, params, loss_dtype):
    """Steps with one trace and donated buffers; nothing may change its type."""
    opt, data = build(name), jnp.array([0.5, 1.0, 1.5], loss_dtype)
    chex.clear_trace_counter()

    @chex.assert_max_traces(1)
    def step(params, state, batch):
        updates, state = update(opt, tree_loss, params, state, batch, data)
        chex.assert_trees_all_equal_dtypes(updates, params)
        return optax.apply_updates(params, updates), state

    step = jax.jit(step, donate_argnums=(0, 1))
    state, before = opt.init(params), tree_loss(params, data)
    types = jax.tree.map(jax.typeof, state)
    for t in range(300):
        params, state = step(params, state, data[t % 3][None])
    assert jax.tree.map(jax.typeof, state) == types
    assert tree_loss(params, data) < 0.05 * before
    return state


@each(PATHS)
def test_mixed_and_complex_parameters_under_strict_promotion(name, strict):
    params = {
        "brain": jnp.full((2, 2), 0.5, jnp.bfloat16),
        "half": (jnp.full(3, 0.5, jnp.float16), None),
        "complex": jnp.full(2, 0.5, jnp.complex64),
        "scalar": jnp.array(0.5, jnp.float32),
        "empty": jnp.zeros((0, 2)),
    }
    state = descend(name, params, jnp.float32)
    assert all(
        x.dtype.itemsize > 2
        for x in jax.tree.leaves(state)
        if x.size == 1 and x.dtype != bool
    )


@each(PATHS)
def test_bfloat16_throughout(name):
    state = descend(name, jnp.full(4, 0.5, jnp.bfloat16), jnp.bfloat16)
    assert optax.tree.get(state, "learning_rate", jnp.zeros(())).dtype == jnp.float32


@each(PATHS)
@pytest.mark.parametrize("other", [np.float32, np.float64])
def test_x64(name, other, x64, strict):
    params = jnp.full(2, 0.5, jnp.float32), jnp.full(2, 0.5, other)
    state = descend(name, params, jnp.float64)
    assert optax.tree.get(state, "learning_rate", jnp.zeros((), other)).dtype == other


@each()
def test_without_jit_with_python_numbers_and_an_aux(name):
    opt = build(name)
    updates, state = opt.update(
        {"x": 4.0},
        opt.init({"x": 2.0}),
        {"x": 2.0},
        value=4.0,
        value_fn=lambda p, *, power: (p["x"] ** power, "aux"),
        power=2,
        full_grad_fn=lambda p: {"x": 2 * p["x"]},
        unrelated="ignored",
    )
    assert -4 < updates["x"] < 0
    assert optax.tree.get(state, "num_skipped") == 0


@each(PATHS)
def test_vmap_over_seeds_and_settings(name):
    accepted = inspect.signature(factory(name)).parameters
    settings = "c_scale", "c", "slope_rtol", "learning_rate", "refresh_prob", "weight_decay"
    setting = next((s for s in settings if s in accepted), "inner")
    problem, batches = Quadratic(), draw(12, 8)

    def final(value, seed):
        key = {"key": jax.random.key(seed)} if "refresh_prob" in SETTINGS[name] else {}
        value = polyak.adasps(value) if setting == "inner" else value
        return run(build(name, **{setting: value}, **key), problem, batches).iterates[-1]

    values, seeds = jnp.array([0.45, 0.3]), jnp.arange(2)
    together = jax.vmap(final)(values, seeds)
    apart = jax.lax.map(lambda x: final(*x), (values, seeds))
    np.testing.assert_allclose(together, apart, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("shared", [True, False])
def test_vmap_pays_for_a_full_gradient_when_any_coin_wins(shared):
    calls = []

    def full_grad_fn(x):
        jax.debug.callback(lambda: calls.append(1))
        return x

    def refreshes(rate, seed):
        opt, x = polyak.svrg(rate, 0.1, key=jax.random.key(seed)), rate + 1

        def step(state, _):
            new = opt.update(x, state, x, value_fn=jnp.sin, full_grad_fn=full_grad_fn)[1]
            return new, polyak.refresh_due(state)

        return jax.lax.scan(step, opt.init(x), length=100)[1]

    is_due = jax.vmap(refreshes)(jnp.linspace(0.1, 0.2, 8), jnp.arange(8) * (not shared))
    jax.effects_barrier()
    assert len(calls) == is_due.any(axis=0).sum()
    assert (len(calls) < 25) == shared


def test_keys_of_every_kind_are_stored_as_raw_data():
    def stored(key):
        return optax.tree.get(polyak.svrg(0.1, 0.5, key=key).init(jnp.ones(2)), "key")

    np.testing.assert_array_equal(stored(None), stored(jax.random.key(0)))
    np.testing.assert_array_equal(stored(jax.random.PRNGKey(3)), stored(jax.random.key(3)))
    chex.assert_trees_all_equal_shapes_and_dtypes(
        stored(jax.random.key(3, impl="rbg")), np.zeros(2, np.uint32)
    )


@pytest.mark.parametrize(("mu", "copies"), [(1.0, 2), (None, 6)])
def test_the_copies_of_the_parameters_in_a_state(mu, copies):
    opt = polyak.adasvrps(0.1, mu=mu)
    small, large = (optax.tree.size(opt.init(jnp.ones(n))) for n in (1000, 2000))
    assert large - small == 1000 * copies


@pytest.mark.parametrize(
    ("name", "convert"),
    [("adasls", jnp.asarray), ("adasls", float), ("sls", np.float32), ("adasvrls", float)],
)
def test_later_steps_outside_jit_compile_nothing_and_see_todays_loss(name, convert, caplog):
    opt = build(name, **{"adasvrls": {"refresh_prob": 1}}.get(name, {}))
    problem, batches = Quadratic(), draw(12, 6)

    def converting(*arguments, value, **keywords):
        return opt.update(*arguments, value=convert(value), **keywords)

    eager, data = opt._replace(update=converting), jax.tree.map(jnp.asarray, problem.data)
    for is_warm in (False, True):  # each operation compiles once, in any branch
        x = jnp.asarray(problem.start)
        state = opt.init(x)
        for step, rows in enumerate(batches):
            batch = jax.tree.map(lambda a, rows=rows: a[rows], data)
            with jax.log_compiles(is_warm and step > 0):  # the first step has a probe
                updates, state = update(eager, problem.jax_loss, x, state, batch, data)
            x += updates
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(x, run(opt, problem, batches).iterates[-1], rtol=1e-4)
