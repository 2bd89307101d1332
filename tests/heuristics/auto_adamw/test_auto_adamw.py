"""`auto_adamw` stands where `optax.adamw` stands, on a small network."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization

import optax_polyak as polyak

STEPS, NOISE = 400, 0.1
RNG = np.random.default_rng(0)
X = RNG.normal(size=(STEPS + 64, 32, 6)).astype(np.float32)
Y = np.sin(X @ RNG.normal(size=(6, 3)) / 2).sum(-1) + NOISE * RNG.normal(size=X.shape[:2])
TRAIN, TEST = (X[:STEPS], np.float32(Y[:STEPS])), (X[STEPS:], np.float32(Y[STEPS:]))
START = {
    "first": np.float32(RNG.normal(size=(6, 24)) / 6**0.5),
    "second": np.float32(RNG.normal(size=(24, 24)) / 24**0.5),
    "bias": np.zeros(24, np.float32),
    "last": np.zeros((24, 1), np.float32),
}
OPT = polyak.auto_adamw(STEPS)


def loss(params, batch):
    hidden = jax.nn.gelu(batch[0] @ params["first"] + params["bias"])
    output = jax.nn.gelu(hidden @ params["second"]) @ params["last"]
    return jnp.mean((output[..., 0] - batch[1]) ** 2)


@functools.cache
def trainer(opt):
    def run(carry, batches, units, offset):
        def step(carry, batch):
            params, state = carry
            shown = jax.value_and_grad(lambda p: units * loss(p, batch) + offset)
            value, grads = shown(params)
            updates, state = opt.update(grads, state, params, value=value)
            return (optax.apply_updates(params, updates), state), updates

        return jax.lax.scan(step, carry, batches)

    return jax.jit(run)


def train(opt=OPT, batches=TRAIN, units=1.0, offset=0.0, start=START):
    return trainer(opt)((start, opt.init(start)), batches, units, offset)[0]


@functools.cache
def plain():
    return float(loss(train()[0], TEST))


def assert_as_good(params):
    """A change of rounding alone moves this loss by about 10%."""
    assert loss(params, TEST) < 1.25 * plain()


def test_it_nears_the_noise_and_beats_tuned_adam():
    def adam(rate):
        schedule = optax.warmup_cosine_decay_schedule(0, 1, STEPS // 20, STEPS)
        opt = optax.adam(lambda t: rate * schedule(t))
        opt = optax.chain(optax.clip_by_global_norm(1.0), opt)
        return loss(train(opt)[0], TEST)

    adams = jax.vmap(adam)(jnp.logspace(-3, 0, 7))
    assert 0 < adams.argmin() < 6
    assert plain() < min(adams.min(), 2 * NOISE**2)


@pytest.mark.parametrize(("units", "offset"), [(1e-6, 0), (1e6, 0), (1, 100), (1, -100)])
def test_the_loss_may_be_scaled_or_shifted(units, offset):
    assert_as_good(train(units=float(units), offset=float(offset))[0])


def test_a_loss_below_f_min_still_trains():
    params, state = train(polyak.auto_adamw(STEPS, f_min=0.0), offset=-100.0)
    assert optax.tree.get(state, "num_skipped") == 0
    assert_as_good(params)


@pytest.mark.parametrize("step", [0, 1, 100, 350])
@pytest.mark.parametrize("factor", [np.nan, 1000, 0])
def test_one_bad_batch_does_no_lasting_harm(step, factor):
    targets = TRAIN[1].copy()
    targets[step] *= factor
    assert_as_good(train(batches=(TRAIN[0], targets))[0])


@pytest.mark.parametrize("units", [1.0, 1e3])
def test_after_clipping(units):
    assert_as_good(train(optax.chain(optax.clip_by_global_norm(1.0), OPT), units=units)[0])


def test_inside_multisteps():
    quarters = tuple(a.reshape(4 * STEPS, 8, *a.shape[2:]) for a in TRAIN)
    assert_as_good(train(optax.MultiSteps(OPT, 4), quarters)[0])


def test_inside_inject_hyperparams():
    settings = {
        "weight_decay": lambda t: 1e-4,
        "step_scale": lambda t: 1.0,
        "momentum": 0.9,
    }
    opt = optax.inject_hyperparams(polyak.auto_adamw)(STEPS, **settings)
    assert_as_good(train(opt)[0])


@pytest.mark.parametrize("other", [optax.set_to_zero(), optax.adam(0.01)])
def test_under_partition(other):
    labels = {name: "other" if name == "bias" else "ours" for name in START}
    params, _ = train(optax.partition({"ours": OPT, "other": other, "none": OPT}, labels))
    assert loss(params, TEST) < 2 * plain()


def test_frozen_leaves_change_nothing_for_the_others():
    opt = optax.selective_transform(OPT, freeze_mask={k: k == "first" for k in START})
    free = {k: x for k, x in START.items() if k != "first"}
    value, grads = jax.value_and_grad(loss)(START, TEST)
    found = jax.jit(opt.update)(grads, opt.init(START), START, value=value)[0]
    del grads["first"]
    expected = jax.jit(OPT.update)(grads, OPT.init(free), free, value=value)[0]
    assert not found.pop("first").any()
    chex.assert_trees_all_close(found, expected)


def test_in_bfloat16():
    params, _ = train(start=optax.tree.cast(jax.device_put(START), jnp.bfloat16))
    assert params["first"].dtype == jnp.bfloat16
    assert loss(params, TEST) < 1.3 * plain()


def test_through_a_checkpoint(tmp_path):
    first, second = (jax.tree.map(lambda a, k=k: a[k : k + 30], TRAIN) for k in (0, 30))
    half, template = train(batches=first), jax.device_put((START, OPT.init(START)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", half)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", template)
    from_flax = serialization.from_bytes(template, serialization.to_bytes(half))
    for restored in (from_orbax, from_flax):
        chex.assert_trees_all_equal(
            *(trainer(OPT)(x, second, 1.0, 0.0) for x in (restored, half))
        )


def test_past_total_steps_the_steps_stay_tiny_and_do_no_harm():
    (params, state), updates = trainer(OPT)(train(), TRAIN, 1.0, 0.0)
    assert 0 < optax.tree.get(state, "learning_rate") <= 1.001 * 4 / STEPS**1.5
    assert updates["second"][-1].any()
    assert_as_good(params)


def test_the_derivative_through_a_few_steps_is_right(x64):
    """Some of the start's gradients are 0, where a square root has no derivative."""

    def final_loss(shift):
        opt = polyak.auto_adamw(weight_decay=0.1 + shift[0], step_scale=50 + shift[1])
        start = {name: x * (1 + shift[2]) for name, x in START.items()}
        batches = TRAIN[0][:5], TRAIN[1][:5] + shift[3]
        return loss(train(opt, batches, start=start)[0], TEST)

    shifts = 1e-6 * np.r_[np.eye(4), -np.eye(4)]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final_loss)))(
        np.r_[shifts, 0 * shifts[:1]]
    )
    np.testing.assert_allclose(slopes[-1], (values[:4] - values[4:8]) / 2e-6, rtol=1e-4)


def test_in_nnx():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(6, 24, rngs=rngs), nnx.gelu, nnx.Linear(24, 1, rngs=rngs)
    )
    optimizer = nnx.Optimizer(model, OPT, wrt=nnx.Param)

    def model_loss(model, batch):
        return jnp.mean((model(batch[0])[..., 0] - batch[1]) ** 2)

    @nnx.jit
    def step(model, optimizer, batch):
        optimizer.update(model, nnx.grad(model_loss)(model, batch))

    for batch in zip(*TRAIN, strict=True):
        step(model, optimizer, batch)
    assert model_loss(model, TEST) < 3 * NOISE**2


def test_in_equinox():
    model = eqx.nn.MLP(6, "scalar", 24, 2, jax.nn.gelu, key=jax.random.key(0))
    state = OPT.init(eqx.filter(model, eqx.is_array))

    def model_loss(model, batch):
        return jnp.mean((jax.vmap(model)(batch[0].reshape(-1, 6)) - batch[1].ravel()) ** 2)

    @eqx.filter_jit
    def step(model, state, batch):
        value, grads = eqx.filter_value_and_grad(model_loss)(model, batch)
        updates, state = OPT.update(grads, state, model, value=value)
        return eqx.apply_updates(model, updates), state

    for batch in zip(*TRAIN, strict=True):
        model, state = step(model, state, batch)
    assert model_loss(model, TEST) < 2 * NOISE**2


def test_a_likelihood_that_goes_negative_finds_its_spread():
    targets = X[..., 0] * 0.3 + np.float32(0.02 * RNG.normal(size=X.shape[:2]))

    def likelihood(p, batch):
        return jnp.mean(((batch[1] - batch[0] @ p[:6]) * jnp.exp(-p[6])) ** 2 / 2 + p[6])

    opt, data = polyak.auto_adamw(10 * len(X)), (X.reshape(-1, 6), targets.ravel())
    result = polyak.minimize(
        likelihood, jnp.zeros(7), data, opt, batch_size=32, max_epochs=10
    )
    assert np.exp(result.params[6]) == pytest.approx(0.02, rel=0.05)


def test_weight_decay_is_decoupled_and_masked():
    params = {"w": jnp.full((2, 2), 3.0), "bias": jnp.ones(2)}
    opt = polyak.auto_adamw(9, weight_decay=0.1, mask=lambda p: {k: k == "w" for k in p})
    zeros = optax.tree.zeros_like(params)
    updates, state = opt.update(zeros, opt.init(params), params, value=1.0)
    rate = optax.tree.get(state, "learning_rate")
    np.testing.assert_allclose(updates["w"], -rate * 2**-0.5 * 0.1 * 3, rtol=1e-5)
    assert not updates["bias"].any()


def test_a_leaf_whose_gradient_stops_comes_to_rest():
    grads = np.float32(RNG.normal(size=(200, 2, 8, 8)))
    grads[50:, 0] = 0

    def step(state, grad):
        return OPT.update(tuple(grad), state, tuple(grad), value=1.0)[::-1]

    stopped, going = jax.lax.scan(step, OPT.init(tuple(grads[0])), grads)[1]
    assert abs(stopped[150:]).max() < 0.01 * abs(going[150:]).max()


SHAPES = [(), (5,), (1, 9), (2, 2), (64, 64), (65, 1024), (3, 3, 8, 16), (4, 32, 4, 8)]


@pytest.mark.parametrize("shape", [*SHAPES, (50_000, 384), (4096, 4096)])
def test_the_state_is_two_moments_and_a_few_numbers(shape):
    leaf = jax.ShapeDtypeStruct(shape, jnp.float32)
    assert optax.tree.size(jax.eval_shape(OPT.init, leaf)) <= 2 * leaf.size + 16


def test_the_work_is_linear_in_the_size_of_a_leaf():
    def flops_per_entry(shape):
        leaf = jax.ShapeDtypeStruct(shape, jnp.float32)
        step = jax.jit(OPT.update).lower(
            leaf, jax.eval_shape(OPT.init, leaf), leaf, value=1.0
        )
        return step.cost_analysis()["flops"] / leaf.size

    large = [(8192, 8192), (50_000, 4096), (24, 1024, 4096)]
    assert max(map(flops_per_entry, large)) < flops_per_entry((256, 256))


def test_leaves_of_every_shape_reach_their_targets_from_zero():
    targets = [
        np.float32(RNG.normal(size=s) / 20) for s in [*SHAPES[:4], *SHAPES[6:], (2000, 4)]
    ]

    def step(carry, _):
        params, state = carry
        errors = optax.tree.sub(params, targets)
        updates, state = OPT.update(
            errors, state, params, value=optax.tree.norm(errors) ** 2 / 2
        )
        return (optax.apply_updates(params, updates), state), None

    zeros = optax.tree.zeros_like(targets)
    (params, _), _ = jax.lax.scan(step, (zeros, OPT.init(zeros)), length=STEPS)
    chex.assert_trees_all_close(params, targets, atol=2e-3)
