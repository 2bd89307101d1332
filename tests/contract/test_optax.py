"""The contract with Optax's combinators."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.catalogue import (
    PATHS,
    SETTINGS,
    VARIANCE_REDUCED,
    build,
    each,
    factory,
    injecting,
)
from tests.problems import Quadratic, draw, run, update

PROBLEM, BATCHES = Quadratic(), draw(12, 12)


@each(PATHS)
def test_wrapped_in_every_combinator_it_takes_the_same_steps(name, x64):
    injected = injecting(name)
    ours = optax.apply_if_finite(optax.chain(injected, optax.scale(2.0)), 3)
    multi = optax.MultiSteps(optax.partition({0: optax.masked(ours, True)}, 0), 2)
    wrapped = optax.named_chain(
        ("first", optax.masked(optax.set_to_zero(), False)),
        ("ours", optax.GradientTransformationExtraArgs(multi.init, multi.update)),
        ("last", optax.scale_by_schedule(lambda count: 0.5)),
    )
    plain = run(build(name), PROBLEM, BATCHES)
    # The masks leave out nothing, and each step's two micro-batches are the same.
    # MultiSteps accumulates in float32.
    twice = run(wrapped, PROBLEM, np.repeat(BATCHES, 2, axis=0))
    np.testing.assert_allclose(twice.iterates[1::2], plain.iterates, 1e-5)
    assert not optax.tree.get(plain.states, "num_skipped").any()
    assert (optax.tree.get(plain.states, "learning_rate") > 0).all()
    if name in VARIANCE_REDUCED:
        assert optax.tree.get(plain.states, "num_refreshes")[-1] > 1


@each(PATHS)
def test_stop_gradient_freezes_parameters(name):
    def loss(params, batch):
        return PROBLEM.jax_loss(params[0] + jax.lax.stop_gradient(params[1]), batch)

    start = jnp.zeros(5), jnp.ones(5)
    free, frozen = run(build(name), PROBLEM, BATCHES, start, loss).iterates
    assert (frozen == 1).all()
    assert free[-1].all()


@each(sorted({*SETTINGS} - {"adagrad_norm", "auto_adamw", "auto_adamw+bound"}))
def test_masked_and_partition_are_refused(name):
    params = {"a": jnp.ones(2), "b": jnp.ones(2)}
    for opt in (
        optax.masked(build(name), {"a": True, "b": False}),
        optax.partition({0: build(name), 1: optax.adam(0.1)}, {"a": 0, "b": 1}),
    ):
        with pytest.raises(ValueError, match=r"only some parameters.*direction="):
            opt.init(params)


@each(["adasps", "sps", "decsps", "adasls", "adasps_adam"])
def test_a_scheduled_cap_can_warm_up_from_zero(name):
    cap = optax.linear_schedule(0.0, 0.01, 10)
    opt = optax.inject_hyperparams(factory(name))(**SETTINGS[name], max_learning_rate=cap)
    states = run(opt, PROBLEM, BATCHES).states.inner_state
    rates = optax.tree.get(states, "learning_rate")
    assert rates[0] == 0
    assert (rates[1:] > 0).all()
    assert (rates <= 1.001 * jax.vmap(cap)(jnp.arange(12))).all()


def test_svrg_follows_a_schedule():
    schedule = optax.linear_schedule(0.1, 0.01, 10)
    ours = run(polyak.svrg(schedule, 0.3), PROBLEM, BATCHES)
    theirs = run(polyak.loopless_svrg(optax.sgd(schedule), 0.3), PROBLEM, BATCHES)
    np.testing.assert_allclose(ours.iterates, theirs.iterates, rtol=1e-5)


@pytest.mark.parametrize(
    "inner",
    [
        optax.adam(0.1),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, 0.5)),
        optax.chain(optax.scale_by_rms(), polyak.scale_by_adasps(), optax.scale(-1.0)),
        polyak.adasps(),
        polyak.adasls(),
    ],
    ids=["adam", "Optax's search", "preconditioned", "adasps", "adasls"],
)
def test_variance_reduction_around_other_optimizers(inner):
    trace = run(polyak.loopless_svrg(inner, 0.2, mu=4.0), PROBLEM, draw(12, 600))
    assert PROBLEM.gap(trace.iterates[-1]) < 1e-3 * PROBLEM.gap(PROBLEM.start)


@each(PATHS)
def test_chunked_accumulation_equals_the_large_batch(name, x64):
    opt, chunked = build(name), polyak.chunked_value_and_grad(PROBLEM.jax_loss, 5)
    x, data = jnp.asarray(PROBLEM.start), PROBLEM.data
    batch = jax.tree.map(lambda a: a[:7], data)

    @jax.jit
    def both():
        value, grad = chunked(x, batch)
        extra = {
            "value_fn": lambda x: chunked(x, batch)[0],
            "full_grad_fn": lambda x: chunked(x, data)[1],
        }
        return (
            opt.update(grad, opt.init(x), x, value=value, **extra)[0],
            update(opt, PROBLEM.jax_loss, x, opt.init(x), batch, data)[0],
        )

    np.testing.assert_allclose(*both(), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("adasls", {"max_learning_rate": np.inf}),
        ("adasls", {"max_learning_rate": 0.1, "c": 2.0, "restart_every": 3}),
        ("sls", {"max_learning_rate": np.inf}),
        ("sls", {"growth": 1.0}),
        ("adasvrls", {"max_learning_rate": np.inf, "mu": 0.0}),
        ("adasps", {"max_learning_rate": np.inf, "momentum": 0.0, "c": 2.0}),
        ("sps", {"max_learning_rate": np.inf, "growth": 1.0}),
        ("decsps", {"max_learning_rate": np.inf}),
        ("adasps_adam", {"max_learning_rate": np.inf, "b2": 0.0, "weight_decay": 0.1}),
        ("adagrad_norm", {"b0": 0.0}),
        ("adasvrps", {"refresh_prob": 1, "mu": 1, "key": jax.random.PRNGKey(1)}),
        ("adasvrg", {"refresh_prob": 0, "learning_rate": 1, "key": jax.random.key(1)}),
    ],
)
def test_a_setting_means_the_same_as_an_array(name, settings, x64):
    injected = optax.inject_hyperparams(factory(name))(**SETTINGS[name] | settings)
    plain = run(build(name, **settings), PROBLEM, BATCHES).iterates
    np.testing.assert_allclose(run(injected, PROBLEM, BATCHES).iterates, plain, 1e-9)
    assert plain[-1].all()


@pytest.mark.parametrize("name", ["adasps", "adasls"])
def test_given_the_raw_gradient_clipping_first_changes_no_step(name, x64):
    clipped = optax.chain(optax.clip_by_global_norm(0.01), build(name))
    x = jnp.asarray(PROBLEM.start)
    value, grad = jax.value_and_grad(PROBLEM.jax_loss)(x, PROBLEM.data)
    extra = {
        "value": value,
        "grad": grad,
        "value_fn": PROBLEM.jax_loss,
        "batch": PROBLEM.data,
    }
    steps = [opt.update(grad, opt.init(x), x, **extra)[0] for opt in (clipped, build(name))]
    np.testing.assert_allclose(*steps, rtol=1e-9)


def test_lookahead_is_named_as_what_drops_the_keywords():
    opt = optax.chain(optax.lookahead(polyak.adasps(), 3, 0.5))
    params = optax.LookaheadParams.init_synced(jnp.ones(2))
    with pytest.raises(
        ValueError, match=r"dropped them.*Build optax.lookahead in the step"
    ):
        opt.update(params.fast, opt.init(params), params, value=1.0)
