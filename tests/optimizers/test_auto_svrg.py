"""`auto_svrg` on hard cases, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_polyak as polyak
from tests.problems import Quadratic, draw, update

OPT = polyak.auto_svrg(4 / 200)
RNG = np.random.default_rng(0)
FEATURES, NOISE = RNG.normal(size=(200, 4)), RNG.normal(size=200)


def solve(loss, start, data, epochs=40):
    results = [
        polyak.minimize(
            loss,
            start,
            data,
            OPT,
            batch_size=4,
            max_epochs=epochs,
            tol=0,
            key=jax.random.key(seed),
        )
        for seed in range(5)
    ]
    return np.array([result.params for result in results])


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def poisson(w, batch):
    return jnp.mean(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w))


def test_features_in_very_unequal_units():
    units = np.array([1e-2, 1.0, 1e2, 1e4])
    labels = FEATURES.sum(axis=1) + NOISE
    found = solve(squares, np.zeros(4), (FEATURES * units, labels))
    assert (
        abs(found * units - np.linalg.lstsq(FEATURES, labels, rcond=None)[0]).max() < 1e-2
    )


def test_negative_curvature():
    def double_well(x, batch):
        return jnp.sum((x**2 - 1) ** 2) + jnp.mean(
            (batch - batch.mean(1, keepdims=True)) @ x
        )

    data = np.concatenate([FEATURES[:100], -FEATURES[:100]])
    assert abs(abs(solve(double_well, np.full(4, 1e-3), data)) - 1).max() < 1e-3


@pytest.mark.parametrize("bias", [-10.0, 10.0])
def test_a_saturated_start(bias):
    def loss(w, batch):
        return jnp.mean((jax.nn.sigmoid(batch[0] @ w) - batch[1]) ** 2)

    features, truth = np.c_[FEATURES, np.ones(200)], np.array([1, -1, 0.5, 2, 0])
    data = features, 1 / (1 + np.exp(-features @ truth))
    errors = abs(solve(loss, np.array([0, 0, 0, 0, bias]), data, 60) - truth).max(axis=1)
    assert np.median(errors) < 1e-2  # now and then a run ends on the opposite plateau


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_flat_start(start):
    def dip(x, batch):  # the slope is 0 at 0, and below 1e-3 at 3
        return -jnp.mean(jnp.exp(-((x - batch) ** 2)))

    data = 0.1 * np.concatenate([NOISE[:100], -NOISE[:100]])
    assert abs(solve(dip, start, data)).max() < 1e-3


def test_starting_on_a_steep_exponential():
    found = solve(poisson, np.array([60.0]), (np.ones((200, 1)), np.arange(200.0) % 5), 100)
    assert abs(found - np.log(2)).max() < 1e-3


def test_an_exponential_that_overflows():
    # The offset misleads the first step, which then overflows.
    def loss(w, batch):
        return poisson(w, batch) + 1e6

    found = solve(loss, np.zeros(1), (np.full((200, 1), 1e4), np.arange(200.0) % 5))
    assert abs(1e4 * found - np.log(2)).max() < 1e-3


@pytest.mark.parametrize("when", [0, 1, 25])
def test_one_outlying_batch(when):
    problem = Quadratic()
    data = jax.tree.map(jnp.asarray, problem.data)
    opt, x = polyak.auto_svrg(1 / 6), jnp.zeros(5)

    def step(carry, inputs):
        (x, state), (rows, magnitude) = carry, inputs
        batch = data[0][rows] * magnitude, data[1][rows]
        updates, state = update(opt, problem.jax_loss, x, state, batch, data)
        return (x + updates, state), None

    magnitude = jnp.ones(300).at[when].set(1e8)
    (x, _), _ = jax.lax.scan(step, (x, opt.init(x)), (draw(12, 300), magnitude))
    assert problem.gap(x) < 1e-6 * problem.gap(problem.start)


@pytest.mark.parametrize("throw", [30.0, 1e4])
def test_recovers_from_a_step_that_was_too_long(throw):
    data = np.ones((200, 1)), np.arange(200.0) % 5
    options = {"batch_size": 4, "tol": 0}
    first = polyak.minimize(poisson, np.zeros(1), data, OPT, max_epochs=1, **options)
    thrown = first.params + throw
    second = polyak.minimize(
        poisson, thrown, data, OPT, max_epochs=10, state=first.state, **options
    )
    assert second.params == pytest.approx(np.log(2), abs=1e-3)
