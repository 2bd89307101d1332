"""Which leaves `auto_adamw` takes for pretrained, and how it fine-tunes them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.nn import initializers

import optax_polyak as polyak
from optax_polyak._heuristics.auto_adamw.pretraining import trained_leaves
from optax_polyak._heuristics.auto_adamw.units import first_units
from tests.heuristics.auto_adamw.training import normal, train

WIDTH = 32


def guess(leaves, pretrained=None):
    return jax.jit(lambda x: trained_leaves(x, pretrained, jnp.float32))(leaves).tolist()


def network(params, x):
    """Its layers are stacked, and it has no biases."""
    hidden = jax.lax.scan(lambda h, w: (h + jnp.tanh(h @ w), None), x, params[0])[0]
    return hidden @ params[1]


def loss(params, batch):
    return jnp.mean((network(params, batch[0]) - batch[1]) ** 2)


def examples(steps, shift, seed):
    x = normal(steps, 32, WIDTH, seed=seed)
    directions = normal(WIDTH, 4, seed=10) + shift * normal(WIDTH, 4, seed=11)
    return x, np.sin(x @ directions / 3) @ normal(4, 10, seed=12)


def fresh():
    return [normal(4, WIDTH, WIDTH) / 20, normal(WIDTH, 10, seed=1) / 6]


@functools.cache
def pretrained():
    return train(optax.adam(5e-3), loss, fresh(), examples(3000, 0, 2))[0]


def test_the_usual_initializations_are_new():
    key, matrix = jax.random.key(0), normal(300, 64)
    made = [
        *(
            make()(key, matrix.shape)
            for make in (initializers.orthogonal, initializers.uniform)
        ),
        np.clip(matrix, -2, 2),
        matrix * (normal(300, 64, seed=1) > 1.5),  # sparse
        matrix * np.geomspace(1, 0.01, 300, dtype="f")[:, None],  # scaled by depth
        np.tril(matrix),
        np.eye(300, 64, dtype="f"),
        *(np.full_like(matrix, x) for x in (0, 0.1)),
    ]
    found = jax.jit(jax.vmap(lambda x: trained_leaves([x, x[0]], None, jnp.float32)))
    assert not found(jnp.stack(made)).any()
    assert guess(fresh()) == [False, False]
    assert guess([normal(64), np.zeros((0, 3), "f")]) == [False, False]


@pytest.mark.parametrize("told", [None, True])
def test_a_trained_body_is_told_from_a_new_head_and_adapter(told):
    added = [normal(WIDTH, 5, seed=3), normal(WIDTH, 2, seed=4), np.zeros((2, WIDTH), "f")]
    leaves = [*pretrained(), normal(WIDTH), *added, np.zeros(5, "f")]
    assert guess(leaves, told) == [True] * 3 + [False] * 4


def test_large_entries_with_small_gradients_count_in_a_pretrained_leafs_unit():
    leaf = np.float32([20, -20, *normal(98)])
    grad = np.float32([1e-4, 1e-4, *np.ones(98)])
    new, trained = first_units([leaf] * 2, [grad] * 2, jnp.array([False, True]), "f")
    assert (new, trained) == pytest.approx((2 * leaf[2:].std(), 2 * leaf.std()), rel=0.01)


def test_the_argument_overrides_the_guess():
    assert guess(pretrained(), False) == [False, False]
    assert guess([*fresh(), np.ones(3, "f")], True) == [True, True, False]


def test_a_new_head_takes_the_steps_of_a_new_leaf_and_the_body_short_ones():
    start = [pretrained()[0], fresh()[1]]
    noise = [normal(150, *x.shape, seed=k) for k, x in enumerate(start)]

    def last_steps(told):
        def step(state, grads):
            return opt.update(grads, state, start)[::-1]

        opt = polyak.auto_adamw(400, pretrained=told)
        steps = jax.lax.scan(step, opt.init(start), noise)[1]
        return np.array([jnp.std(x[-20:]) for x in steps])

    body, head = last_steps(None) / last_steps(False)
    assert body < 0.05
    assert head == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize(("steps", "rows", "margin"), [(100, 3200, 1.25), (400, 1600, 1.6)])
def test_fine_tuning_improves_the_model_and_is_near_tuned_adam(steps, rows, margin):
    x, y = (a.reshape(rows, -1) for a in examples(rows // 32, 0.15, 3))
    y += normal(*y.shape, seed=4) / 2
    order = np.random.default_rng(0).permuted(np.tile(np.arange(rows), (8, 1)), axis=1)
    batches = tuple(a[order.reshape(-1, 32)[:steps]] for a in (x, y))
    held_out = examples(64, 0.15, 5)

    def score(opt):
        return loss(train(opt, loss, pretrained(), batches)[0], held_out)

    rates = 3e-4, 1e-3, 3e-3, 1e-2
    adams = [score(optax.adam(optax.cosine_decay_schedule(r, steps))) for r in rates]
    assert 0 < np.argmin(adams) < 3
    found = score(polyak.auto_adamw(steps))
    assert found < min(margin * min(adams), loss(pretrained(), held_out))
