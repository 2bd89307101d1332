"""The parts of a step are told what they need, whatever the states and their names."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx, serialization

import optax_polyak as polyak
from tests.catalogue import SETTINGS, VARIANCE_REDUCED, each, factory, paper_adasps
from tests.problems import Quadratic, draw, run

PROBLEM, BATCHES = Quadratic(), draw(12, 40)
NAMES = ["learning_rate", "num_skipped", "inner_learning_rate", "refresh_due", "rule"]


@pytest.mark.parametrize(
    "opt",
    [
        polyak.proximal(polyak.adasps(momentum=0.5), polyak.l2(1.0)),
        polyak.proximal(polyak.adasvrps(0.2), polyak.l1(1.0)),
        polyak.proximal(optax.inject_hyperparams(optax.adam)(0.1), polyak.l2(1.0)),
        polyak.accumulate(optax.adam(0.1), 2),
        polyak.loopless_svrg(optax.adam(0.1), 0.2, mu=None),
    ],
)
def test_the_names_of_the_parameters_do_not_matter(opt, x64):
    def loss(params, batch):
        return PROBLEM.jax_loss(jnp.stack([params[name] for name in NAMES]), batch)

    named = run(opt, PROBLEM, BATCHES, dict.fromkeys(NAMES, jnp.zeros(())), loss).iterates
    found = np.stack([named[name] for name in NAMES], axis=1)
    np.testing.assert_allclose(found, run(opt, PROBLEM, BATCHES).iterates, atol=1e-8)


def test_minimize_reports_no_parameter_as_its_step_size():
    def loss(params, batch):
        return jnp.mean((params["learning_rate"] - batch) ** 2)

    opt = optax.inject_hyperparams(optax.adam)(0.125)
    fit = polyak.minimize(
        loss, {"learning_rate": 1.0}, np.ones(4), opt, max_epochs=1, tol=0
    )
    assert (fit.history.learning_rate == 0.125).all()


@pytest.mark.parametrize("make", [optax.sgd, optax.inject_hyperparams(optax.sgd)])
@pytest.mark.parametrize(("rate", "mu"), [(0.05, 0.0), (100.0, None)])
def test_learning_rate_is_the_step_size_that_was_taken(make, rate, mu, x64):
    every_row = np.tile(np.arange(12), (5, 1))  # so the corrected gradient is the full one
    trace = run(polyak.loopless_svrg(make(rate), 0.2, mu=mu), PROBLEM, every_row)
    points, rates = np.array(trace.iterates), optax.tree.get(trace.states, "learning_rate")
    for x, after, eta in zip(points, points[1:], rates[1:], strict=False):
        np.testing.assert_allclose(after, x - eta * PROBLEM.grad(x), atol=1e-9)


class Own(NamedTuple):
    learning_rate: jax.Array
    S: jax.Array
    S_0: jax.Array


def own_adasps(grads, state, params, *, value, value_fn, **unused):
    S, G = state.S + value, grads @ grads
    S_0 = jnp.where(value_fn.restarts, S, state.S_0)
    previous = jnp.where(value_fn.restarts, jnp.inf, state.learning_rate)
    eta = jnp.minimum(value / G * jnp.sqrt(S_0 / S), previous)
    return -eta * grads, Own(eta, S, S_0)


def test_a_users_rule_can_take_the_steps_of_adasvrps(x64):
    own = optax.GradientTransformationExtraArgs(lambda _: Own(*jnp.zeros(3)), own_adasps)
    injected = optax.inject_hyperparams(paper_adasps)()
    # Any direction turns off the scale for each coordinate, as another library's rule does.
    ours = run(polyak.adasvrps(0.2, direction=optax.identity()), PROBLEM, BATCHES)
    for inner in (own, injected):
        trace = run(polyak.loopless_svrg(inner, 0.2, mu=None), PROBLEM, BATCHES)
        np.testing.assert_allclose(trace.iterates, ours.iterates, atol=1e-8)
        rates = (optax.tree.get(t.states, "learning_rate") for t in (trace, ours))
        np.testing.assert_allclose(*rates, rtol=1e-6)


def test_a_users_wrapper_of_update_is_not_bypassed():
    opt = polyak.adasps()

    @functools.wraps(opt.update)
    def still(updates, state, params, **keywords):
        return 0 * updates, state

    wrapped = polyak.loopless_svrg(opt._replace(update=still), 0.2, mu=1.0)
    assert not run(wrapped, PROBLEM, BATCHES).iterates.any()


def test_a_direction_may_warm_up_from_zero_and_read_the_loss():
    seen = optax.GradientTransformationExtraArgs(
        lambda _: jnp.zeros(()), lambda g, state, params, *, value, **_: (g, value)
    )
    direction = optax.chain(optax.sgd(optax.linear_schedule(0, 1, 5)), seen)
    trace = run(polyak.adasps(direction=direction), PROBLEM, draw(12, 300))
    assert PROBLEM.gap(trace.iterates[-1]) < 0.01 * PROBLEM.gap(PROBLEM.start)
    first = trace.states.direction[1][0]
    assert first == pytest.approx(PROBLEM.loss(PROBLEM.start, draw(12, 1)[0]), rel=1e-5)


def test_a_skip_holds_when_the_direction_counts_its_own():
    opt, x = polyak.adasps(direction=polyak.adagrad_norm(1.0), momentum=0.9), jnp.ones(3)
    moved, state = opt.update(x, opt.init(x), x, value=1.5)
    assert moved.all()
    assert not opt.update(x, state, x, value=jnp.nan)[0].any()


def test_restarts_can_be_added_to_a_stored_run():
    x, opt = jnp.ones(2), paper_adasps(restart_every=2)
    state = paper_adasps().init(x)
    for _ in range(5):
        state = paper_adasps().update(x, state, value=2.0)[1]
    state, rates = serialization.from_bytes(opt.init(x), serialization.to_bytes(state)), []
    for _ in range(4):
        state = opt.update(x, state, value=2.0)[1]
        rates.append(state.learning_rate)
    np.testing.assert_allclose(rates, np.sqrt([1 / 6, 1, 7 / 8, 1]), rtol=1e-6)


def test_an_estimated_mu_restarts_the_papers_rule():
    opt = polyak.loopless_svrg(polyak.adasls(safeguard=False), 0.2, mu=None)
    trace = run(opt, PROBLEM, BATCHES)
    restarted = optax.tree.get(trace.states, "since_start") == 1
    np.testing.assert_array_equal(restarted, trace.refreshes)


@each(VARIANCE_REDUCED)
def test_an_injected_key_is_saved_and_used(name):
    key, x = jax.random.key(7), jnp.ones(2)
    state = optax.inject_hyperparams(factory(name))(**SETTINGS[name], key=key).init(x)
    restored = serialization.from_bytes(state, serialization.to_bytes(state))
    assert optax.tree.get(restored.inner_state, "key").tolist() == [0, 7]


def test_under_nnx():
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    state = nnx.Optimizer(model, polyak.adasvrps(0.1), wrt=nnx.Param).opt_state
    assert polyak.refresh_due(state)
    strengths = jax.tree.map(lambda x: 1e12 * (x.ndim > 1), nnx.state(model, nnx.Param))
    opt = polyak.proximal(polyak.adasps(), polyak.l1(strengths))
    value, grads = nnx.value_and_grad(lambda model: model(jnp.ones(2)).sum() ** 2)(model)
    nnx.Optimizer(model, opt, wrt=nnx.Param).update(model, grads, value=value)
    assert (model.kernel[...].any(), model.bias[...].all()) == (False, True)


@pytest.mark.parametrize(
    ("opt", "most"),
    [(polyak.adasvrps(0.1), 2), (polyak.adasps(direction=optax.scale_by_adam()), 0)],
)
def test_a_step_has_few_conditionals(opt, most):
    step = jax.jit(lambda batches: run(opt, PROBLEM, batches).iterates)
    assert step.lower(BATCHES).as_text().count("stablehlo.case") <= most
