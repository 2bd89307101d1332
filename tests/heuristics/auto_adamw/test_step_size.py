"""`auto_adamw` finds its step from gradients alone, on problems that need unusual ones."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.heuristics.auto_adamw.training import STEPS, normal, regression, train


def test_a_model_near_its_minimum_gets_a_hundredth_of_the_prior():
    start, inputs = normal(64, 64) / 8, normal(STEPS, 32, 64, seed=1)
    target = start + 2e-4 * normal(64, 64, seed=2)

    def loss(w, x):
        return jnp.mean((jnp.sin(1200 * x @ w / 8) - jnp.sin(1200 * x @ target / 8)) ** 2)

    _, values, states = train(polyak.auto_adamw(STEPS), loss, start, inputs)
    shares = states.learning_rate / (2 / STEPS**0.5)
    assert shares[59] < 0.015 < shares[400] < 0.04  # after the search, and lengthened
    assert values[-20:].mean() < 0.02 * values[0]


def test_parameters_travel_a_thousand_times_their_size():
    start = {
        "level": jnp.zeros(()),
        "matrix": normal(16, 16) / 4,
        "table": normal(200, 2) / 100,
    }
    target = {
        "level": 900.0,
        "matrix": normal(16, 16, seed=1) * 250,
        "table": normal(200, 2, seed=1) * 10,
    }

    def loss(params, _):
        errors = jax.tree.map(
            lambda x, y: jnp.mean((x - y) ** 2) / np.mean(y**2), params, target
        )
        return optax.tree.sum(errors)

    assert train(polyak.auto_adamw(STEPS), loss, start, np.zeros(STEPS))[1][-1] < 1e-4


def test_small_factors_leave_their_saddle_although_the_search_sees_only_noise():
    truth = [normal(2000, 4, seed=k) for k in (1, 2)]
    pairs = np.random.default_rng(0).integers(2000, size=(STEPS, 2, 1024))

    def loss(factors, batch):
        def predict(factors):
            left, right = (
                jnp.asarray(x)[i] for x, i in zip(factors, batch[0], strict=True)
            )
            return (left * right).sum(1)

        return jnp.mean((predict(factors) - predict(truth) - 0.3 * batch[1]) ** 2)

    start = [normal(2000, 4, seed=k) / 100 for k in (3, 4)]
    values = train(polyak.auto_adamw(STEPS), loss, start, (pairs, normal(STEPS, 1024)))[1]
    assert values[-20:].mean() < 1.3 * 0.3**2


def test_a_long_momentum_does_not_magnify_a_rare_gradient():
    opt, grads = polyak.auto_adamw(momentum=0.999), np.zeros((STEPS, 2), np.float32)
    grads[:, 0], grads[0, 1] = normal(STEPS), 1

    def step(state, grad):
        updates, state = opt.update(grad, state, jnp.zeros(2))
        return state, updates[1] / state.learning_rate

    directions = abs(jax.lax.scan(step, opt.init(grads[0]), grads)[1])
    assert 0 < directions[-1] < 20 * directions[1]


def test_a_small_temperature_keeps_its_sign():
    shared = normal(STEPS, 32, 8)
    views = [
        shared @ normal(8, 16, seed=k) + normal(STEPS, 32, 16, seed=k) / 2 for k in (1, 2)
    ]

    def loss(params, batch):
        a, b = (x @ w for x, w in zip(batch, params[:2], strict=True))
        logits = optax.cosine_similarity(a[:, None], b[None]) / params[2]
        return -jnp.diag(jax.nn.log_softmax(logits)).mean()

    start = normal(16, 16, seed=3) / 4, normal(16, 16, seed=4) / 4, np.float32(0.07)
    params, values, _ = train(polyak.auto_adamw(STEPS), loss, start, views)
    assert 0 < params[2] < 0.07
    adams = train(optax.adam(1e-3), loss, start, views)[1]
    assert values[-200:].mean() < 3 * adams[-200:].mean() < np.log(32) / 3  # of chance


def test_entries_whose_gradient_is_always_zero_stay_put():
    is_free, start = normal(16, 16, seed=5) > 0.5, normal(16, 16) / 4
    is_free[:3] = False
    target = np.where(is_free, normal(16, 16, seed=3) / 4, start)
    loss, batches = regression(target, 0.01)

    def partly_frozen(w, batch):
        return loss(jnp.where(is_free, w, jax.lax.stop_gradient(w)), batch)

    params = train(polyak.auto_adamw(STEPS), partly_frozen, start, batches)[0]
    np.testing.assert_array_equal(params[~is_free], start[~is_free])
    np.testing.assert_allclose(params, target, atol=5e-3)


def test_with_no_total_the_run_may_stop_anywhere_and_a_far_total_starts_the_same():
    target = normal(16, 16, seed=3) / 4
    loss, batches = regression(target, 1.0)
    cooldown = optax.linear_schedule(1.0, 0.0, 300, STEPS - 300)
    optimizers = (
        polyak.auto_adamw(),
        polyak.auto_adamw(10**7),
        polyak.auto_adamw(step_scale=cooldown),
    )
    endless, far, cooled = (
        train(opt, loss, normal(16, 16) / 4, batches) for opt in optimizers
    )
    assert endless[1][200:].reshape(8, -1).mean(1).max() < 1.1 < 0.5 * endless[1][0]
    np.testing.assert_array_equal(far[0], endless[0])
    np.testing.assert_allclose(cooled[1][:700], endless[1][:700], rtol=1e-4)
    assert np.var(cooled[0] - target) < 0.6 * np.var(endless[0] - target)


def test_polyaks_cap_fits_exact_data_to_rounding():
    loss, batches = regression(normal(16, 16, seed=3) / 4, 0.0)
    plain, capped = (
        train(polyak.auto_adamw(f_min=f_min), loss, normal(16, 16) / 4, batches, True)[1]
        for f_min in (None, 0.0)
    )
    assert capped[-20:].mean() < 1e-6 * plain[-20:].mean()


def test_the_loss_is_read_only_with_a_bound():
    x = jnp.ones(3)
    opt = polyak.auto_adamw()
    steps = [opt.update(x, opt.init(x), x, **extra) for extra in ({}, {"value": jnp.nan})]
    chex.assert_trees_all_equal(*steps)
    bounded = polyak.auto_adamw(f_min=0.0)
    with pytest.raises(ValueError, match="needs `value`"):
        bounded.update(x, opt.init(x), x)
    for made, extra in ((bounded, {}), (opt, {"f_min": 0.0})):
        updates, _ = made.update(x, opt.init(x), x, value=1e-6, **extra)
        assert x @ updates == pytest.approx(-1e-6 / 3, rel=1e-5)


def test_without_momentum_the_direction_has_the_gradients_signs():
    grads = normal(20, 5)

    def signs(momentum):
        opt = polyak.auto_adamw(momentum=momentum)
        steps = jax.lax.scan(
            lambda s, g: opt.update(g, s, g)[::-1], opt.init(grads[0]), grads
        )
        return steps[1] * grads < 0

    without, long = jax.vmap(signs)(jnp.array([0.0, 0.9]))
    assert without.all()
    assert not long.all()
