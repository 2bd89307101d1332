"""The guards of `auto_adamw` prevent their failures, and cause none on ordinary models."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.heuristics.auto_adamw.training import STEPS, normal, regression, train

OPT = polyak.auto_adamw(STEPS)


def network(params, x):
    return jax.nn.gelu(x @ params[0] + params[1]) @ params[2] + params[3]


def layers(bias=0.0):
    biases = (np.full(shape, bias, np.float32) for shape in (32, ()))
    return [
        normal(8, 32, seed=5) / 8**0.5,
        next(biases),
        normal(32) / 32**0.5,
        next(biases),
    ]


def test_a_deep_network_that_turns_unstable_is_backed_off():
    def loss(matrices, x):
        hidden = jax.lax.scan(lambda h, w: (h @ w, None), x, jnp.stack(matrices))[0]
        return jnp.mean((hidden - 3 * x[:, ::-1]) ** 2)

    start = [np.eye(8, dtype=np.float32) + normal(8, 8, seed=k) / 30 for k in range(10)]
    jump = optax.piecewise_constant_schedule(1.0, {300: 10.0})
    opt = polyak.auto_adamw(STEPS, step_scale=jump)
    _, values, states = train(opt, loss, start, normal(STEPS, 32, 8))
    counts = optax.tree.get(states, "num_backoffs")
    assert counts[340] > counts[299]
    assert states.learning_rate[300:360].min() < 0.5 * states.learning_rate[300]
    assert values[-20:].mean() < values[0] / 3


def test_a_back_off_ends_when_the_steps_fall_short():
    """The loss is multiplied by 100 at step 150, and its minimum moves at step 300."""
    steps = np.arange(STEPS)
    targets = normal(2, 16, 16, seed=3)[(steps >= 300).astype(int)] / 4

    def loss(w, batch):
        x, noise, target, factor = batch
        return factor * jnp.mean((x @ (w - target) - noise / 10) ** 2)

    batches = *regression(0, 0)[1], targets, np.where(steps < 150, 1, 100)
    _, values, states = train(OPT, loss, normal(16, 16) / 4, batches)
    assert states.learning_rate[299] < 0.4 * states.learning_rate[149]
    assert states.learning_rate[300:450].max() == states.learning_rate[149]
    assert values[-20:].mean() < 1.1 * 100 * 0.1**2


def test_a_new_target_is_not_taken_for_instability():
    targets = np.repeat(normal(2, 16, 16, seed=3) / 4, STEPS // 2, axis=0)

    def loss(w, batch):
        return jnp.mean((batch[0] @ (w - batch[1])) ** 2)

    batches = normal(STEPS, 32, 16, seed=1), targets
    _, values, states = train(polyak.auto_adamw(), loss, normal(16, 16) / 4, batches)
    assert values[500] > 100 * values[499]
    assert states.learning_rate[540] > 0.9 * 0.5 / 540**0.5


def test_a_small_recurrent_network_leaves_its_plateau_in_every_seed():
    """It tells which way a spiral turns."""
    times = np.linspace(0, 2 * np.pi, 16)

    def loss(model, batch):
        def logit(points):
            step = lambda h, x: (model[0](x, h), None)  # noqa: E731
            return model[1](jax.lax.scan(step, jnp.zeros(16), points)[0])[0]

        return optax.sigmoid_binary_cross_entropy(
            jax.vmap(logit)(batch[0]), batch[1]
        ).mean()

    @jax.jit
    @jax.vmap
    def last_loss(key):
        def step(carry, batch):
            value, grads = jax.value_and_grad(loss)(carry[0], batch)
            updates, state = opt.update(grads, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), value

        keys, opt = jax.random.split(key, 4), polyak.auto_adamw(200)
        labels = jnp.float32(jax.random.bernoulli(keys[0], shape=(200, 32)))
        angles = times + 2 * np.pi * jax.random.uniform(keys[1], (200, 32, 1))
        x = jnp.stack([jnp.sin(angles) * (2 * labels[..., None] - 1), jnp.cos(angles)], -1)
        model = eqx.nn.GRUCell(2, 16, key=keys[2]), eqx.nn.Linear(16, 1, key=keys[3])
        batches = x / (1 + times[:, None]), labels
        return jax.lax.scan(step, (model, opt.init(model)), batches)[1][-10:].mean()

    assert last_loss(jax.random.split(jax.random.key(0), 12)).max() < 0.3


def test_a_rare_class_keeps_its_rate():
    x = normal(4000, 32, 8, seed=1)
    y = np.random.default_rng(2).random(x.shape[:2]) < jax.nn.sigmoid(x[..., 0] - 6.7)

    def loss(params, batch):
        return optax.sigmoid_binary_cross_entropy(
            network(params, batch[0]), batch[1]
        ).mean()

    params = train(polyak.auto_adamw(4000), loss, layers(), (x, np.float32(y)))[0]
    assert jax.nn.sigmoid(network(params, x)).mean() == pytest.approx(
        float(y.mean()), rel=0.5
    )


@pytest.mark.parametrize("bias", [0.0, -7.0])
def test_a_class_that_most_runs_of_a_hundred_batches_lack_keeps_its_rate(bias):
    x = normal(6000, 8, 5, seed=1)
    y = np.random.default_rng(2).random(x.shape[:2]) < jax.nn.sigmoid(
        x[..., 0] - np.float32(7.6)
    )

    def loss(params, batch):
        logits = batch[0] @ params[0] + params[1]
        return optax.sigmoid_binary_cross_entropy(logits, batch[1]).mean()

    start, data = [jnp.zeros(5), jnp.float32(bias)], (x, np.float32(y))
    params = train(polyak.auto_adamw(6000), loss, start, data)[0]
    assert loss(params, data) < 1.1 * loss(
        [np.eye(5, dtype="f")[0], np.float32(-7.6)], data
    )


@pytest.mark.parametrize("factor", [100, 1000])
def test_a_few_batches_in_the_wrong_unit_do_no_harm(factor):
    x = normal(STEPS, 64, 8, seed=1)
    y = np.sin(2 * x[..., 0]) + x[..., 1] + normal(STEPS, 64, seed=2) / 5

    def loss(params, batch):
        return jnp.mean((network(params, batch[0]) - batch[1]) ** 2)

    factors = np.where(np.arange(STEPS) % 150 == 149, factor, 1)[:, None]
    clean, found = (train(OPT, loss, layers(), (x, y * k))[0] for k in (1, factors))
    assert loss(found, (x, y)) < 1.2 * loss(clean, (x, y))


def test_a_deep_graph_network_with_heavy_tailed_gradients_trains_in_every_seed():
    """It finds the nodes within three hops of a marked one."""
    widths = [4, 10, 10, *[20, 10, 10] * 4, 10]

    def loss(params, key):
        edges, marks = jnp.split(jax.random.uniform(key, (16, 20, 21)), [20], axis=2)
        edges, h = 1.0 * (jnp.minimum(edges, edges.mT) < 0.05), 1.0 * (marks < 0.08)
        near = jnp.linalg.matrix_power(edges + jnp.eye(20), 3) @ h > 0
        h = jnp.concatenate([h, 1 - h], -1)
        for w, b in params:
            h = h if h.shape[-1] == len(w) else jnp.concatenate([h, edges @ h], -1)
            h = jax.nn.relu(logits := h @ w + b)
        return optax.sigmoid_binary_cross_entropy(logits[..., :1], 1.0 * near).mean()

    for seed in range(4):
        start = [
            (normal(n, 10, seed=20 * seed + k) * (2 / n) ** 0.5, np.zeros(10, "f"))
            for k, n in enumerate(widths)
        ]
        keys = jax.random.split(jax.random.key(seed), STEPS)
        assert train(OPT, loss, start, keys)[1][-20:].mean() < 0.1


@pytest.mark.parametrize(("rare", "counts"), [(100, True), (1e8, False)])
def test_rare_large_targets_count_in_the_mean_and_corrupt_ones_do_not(rare, counts):
    usual = 1 + normal(3000, 16) / 2
    y = np.where(np.random.default_rng(1).random(usual.shape) < 0.003, rare, usual)
    opt, start = polyak.auto_adamw(3000), jnp.zeros(2)
    params = train(opt, lambda p, y: jnp.mean((p.sum() - y) ** 2), start, np.float32(y))[0]
    assert params.sum() == pytest.approx(y.mean() if counts else 1, abs=0.06)


@pytest.mark.parametrize("delay", [0, 3])
def test_entries_that_are_not_trained_do_not_set_the_unit(delay):
    is_free, start = normal(16, 16, seed=5) > -1, normal(16, 16) / 4
    loss, batches = regression(np.where(is_free, normal(16, 16, seed=3) / 4, 0), 0.1)

    def masked(w, batch):
        return batch[1] * loss(jnp.where(is_free, w, 0), batch[0])

    batches = batches, np.float32(np.arange(STEPS) >= delay)
    usual, found = (
        train(OPT, masked, np.where(is_free, start, other), batches)[1][-200:].mean()
        for other in (start, np.float32(-1e9))
    )
    assert found < 1.05 * usual


@pytest.mark.parametrize("start", [1e-2, 1e-6])
def test_a_small_constant_start_does_not_pin_a_leaf(start):
    targets = [normal(64), normal(4), np.float32(-2)]

    def loss(params, _):
        return sum(jnp.mean((x - y) ** 2) for x, y in zip(params, targets, strict=True))

    params = [np.full_like(x, start) for x in targets]
    assert train(OPT, loss, params, np.zeros(STEPS))[1][-1] < 1e-4


def test_a_part_with_far_smaller_gradients_trains_as_well():
    x = normal(STEPS, 32, 8, seed=1)

    def error(part, x):
        return jnp.mean((network(part, x) - jnp.sin(2 * x[..., 0]) - x[..., 1] ** 2) ** 2)

    def loss(parts, x):
        return 1e12 * error(parts[0], x) + error(parts[1], x)

    large, small = train(OPT, loss, [layers(), layers()], x)[0]
    assert error(small, x) < 1.5 * error(large, x) < 0.03 * error(layers(), x)


def test_a_leaf_that_is_held_still_does_not_gather_a_long_step():
    loss, batches = regression(normal(16, 16, seed=3) / 4, 0.1)
    opt = polyak.auto_adamw(STEPS, step_scale=lambda t: jnp.float32(t >= 400))
    values = train(opt, loss, normal(16, 16) / 4, batches)[1]
    assert values.max() < 2 * values[:400].max()
    assert values[-20:].mean() < 1.1 * 0.1**2


def test_temporary_memory_is_linear_in_the_number_of_leaves():
    def temporaries(count):
        params = [jax.ShapeDtypeStruct((4,), jnp.float32)] * count
        step = jax.jit(OPT.update).lower(params, jax.eval_shape(OPT.init, params), params)
        return step.compile().memory_analysis().temp_size_in_bytes

    assert temporaries(144) < 4 * temporaries(48)
