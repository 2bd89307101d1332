"""`mu=None` on data as it comes, against Newton's method and projected gradient descent."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special

import optax_polyak as polyak
from tests.catalogue import each
from tests.problems import draw, ends, run

BOTH = ["adasvrps", "adasvrls"]
N = 1024
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 4)) * [1, 2, 4, 8]
Y = X @ [0.8, -0.3, 0.3, 0.1] + RNG.normal(size=N)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def fit(opt, loss, data, start=None, epochs=30):
    start = np.zeros(data[0].shape[1]) if start is None else start
    problem = types.SimpleNamespace(data=data, start=start)
    return run(opt, problem, draw(N, 32 * epochs, 32), loss=loss)


def newton(features, targets, mean, variance, w):
    for _ in range(20):
        z = features @ w
        hessian = features.T * variance(mean(z)) @ features
        w = w - np.linalg.solve(hessian, features.T @ (mean(z) - targets))
    return w


@each(BOTH)
@pytest.mark.parametrize("penalty", [None, polyak.l1(1e-9)], ids=["plain", "l1"])
def test_columns_need_no_standardizing(name, penalty, x64):
    rng = np.random.default_rng(1)
    features = np.c_[np.ones(N), 900 * rng.exponential(size=N), rng.integers(24, size=N)]
    counts = rng.poisson(np.exp(features @ [1, 1e-4, 0.04])).astype(float)

    def loss(w, batch):
        return jax.scipy.special.kl_div(batch[1], jnp.exp(batch[0] @ w)).mean()

    start, data = np.array([np.log(counts.mean()), 0, 0]), (features, counts)
    opt = getattr(polyak, name)(1 / 32)
    opt = opt if penalty is None else polyak.proximal(opt, penalty)
    least = loss(newton(*data, np.exp, lambda m: m, start), data)
    found = fit(opt, loss, data, start).iterates[-1]
    assert loss(found, data) - least < 1e-3 * (loss(start, data) - least)


@each([*BOTH, "auto_svrg"])
def test_rows_that_round_to_nan_neither_freeze_nor_bias_the_run(name):
    rng = np.random.default_rng(2)
    skewed = rng.lognormal(sigma=1.2, size=N)
    features = np.c_[np.ones(N), (skewed - skewed.mean()) / skewed.std()]
    features[0, 1] = 40  # so that only the first snapshot is finite
    labels = 1.0 * (rng.random(N) < special.expit(4 * features[:, 1]))

    def loss(w, batch):
        p = jax.nn.sigmoid(batch[0] @ w)
        return -jnp.mean(batch[1] * jnp.log(p) + (1 - batch[1]) * jnp.log(1 - p))

    best = newton(features, labels, special.expit, lambda p: p * (1 - p), np.zeros(2))
    assert np.isnan(loss(jnp.asarray(best), (features, labels)))
    found = fit(getattr(polyak, name)(1 / 32), loss, (features, labels)).iterates[-1]
    z = features @ np.c_[found, best]
    ours, least = np.mean(np.logaddexp(0, z) - labels[:, None] * z, axis=0)
    assert ours < least + 0.003


@each(BOTH)
def test_the_scales_do_not_stall_columns_that_are_already_alike(name):
    rng = np.random.default_rng(3)
    features = rng.normal(size=(N, 16))
    targets = features @ rng.normal(size=(16, 256)) + 0.4 * rng.normal(size=(N, 256))
    data, best = (features, targets), np.linalg.lstsq(features, targets)[0]
    problem = types.SimpleNamespace(data=data, start=0 * best)
    for seed in range(4):
        opt = getattr(polyak, name)(1 / 4, key=jax.random.key(seed))
        found = run(opt, problem, draw(N, 100, 128), loss=squares).iterates[-1]
        assert squares(found, data) < 1.002 * squares(best, data)


@each([*BOTH, "auto_svrg"])
def test_a_loss_that_sums_its_rows_is_at_most_an_epoch_behind_a_mean(name, x64):
    def summed(w, batch):
        return len(batch[1]) * squares(w, batch)

    def digits(loss, epochs):
        opt = functools.partial(getattr(polyak, name), 1 / 32)
        batches = np.stack([draw(N, epochs * 32, 32, seed) for seed in range(9)])
        found = ends(lambda key: opt(key=key), loss, np.zeros(4), (X, Y), batches)[0]
        errors = X @ (found - np.linalg.lstsq(X, Y)[0]).T
        return -np.log10(np.mean(errors**2, axis=0)).mean()

    assert digits(summed, 7) > digits(squares, 6) > 5


@each([*BOTH, "auto_svrg", "svrg"])
def test_a_nan_in_the_data_leaves_the_other_rows_to_be_fitted(name):
    opt = getattr(polyak, name)(*[0.002] * (name == "svrg"), 1 / 32)
    broken = X.copy()
    broken[3, 0] = np.nan
    found = fit(opt, squares, (broken, Y)).iterates[-1]
    assert squares(found, (X, Y)) < 1.05 * squares(np.linalg.lstsq(X, Y)[0], (X, Y))


@each(BOTH)
def test_unused_rows_of_a_table_do_not_stall_the_others(name):
    rng = np.random.default_rng(4)
    features = np.c_[X, np.eye(200)[np.minimum(rng.zipf(1.5, N), 200) - 1]]
    targets = features @ rng.normal(size=204) + 0.3 * rng.normal(size=N)
    hessian = features.T @ features / N + 0.01 * np.eye(204)
    opt = optax.chain(optax.add_decayed_weights(0.01), getattr(polyak, name)(1 / 32))
    trace = fit(opt, squares, (features, targets), 0.1 * rng.normal(size=204), 80)
    best = np.linalg.solve(hessian, features.T @ targets / N)
    np.testing.assert_allclose(trace.iterates[-1], best, atol=1e-3)


@each([*BOTH, "auto_svrg"])
def test_a_weak_signal_is_fitted_to_many_digits(name, x64):
    rng = np.random.default_rng(5)
    features, targets = rng.normal(size=(N, 20)), rng.normal(size=N)
    found = fit(getattr(polyak, name)(1 / 32), squares, (features, targets), epochs=15)
    best = np.linalg.lstsq(features, targets)[0]
    assert np.linalg.norm(found.iterates[-1] - best) < 1e-3 * np.linalg.norm(best)


@each(BOTH)
def test_sparse_counts_need_no_scales_and_lose_little_by_them(name, x64):
    rng = np.random.default_rng(6)
    features = 1.0 * (rng.random((N, 600)) < 3 / np.arange(10, 610))
    targets = features @ rng.normal(size=600) + rng.normal(size=N)

    def loss(w, batch):
        return squares(w, batch) + w @ w / (2 * N)

    def error(opt):
        found = fit(opt, loss, (features, targets), epochs=15).iterates[-1]
        return np.linalg.norm(found - best)

    best = np.linalg.solve(features.T @ features + np.eye(600), features.T @ targets)
    tuned = min(error(polyak.svrg(rate, 1 / 32)) for rate in (0.3, 1.0, 3.0))
    assert error(getattr(polyak, name)(1 / 32)) < tuned


@each([*BOTH, "auto_svrg"])
def test_a_projection_last_in_a_chain_does_not_move_the_fixed_point(name):
    simplex, best = optax.projections.projection_simplex, jnp.zeros(4)
    step = jax.jit(lambda w: simplex(w - jax.grad(squares)(w, (X, Y)) / 100))
    for _ in range(2000):
        best = step(best)
    opt = optax.chain(getattr(polyak, name)(1 / 32), polyak.project(simplex))
    found = fit(opt, squares, (X, Y), np.ones(4) / 4).iterates[-1]
    np.testing.assert_allclose(found, best, atol=1e-3)


@pytest.mark.parametrize("mu", [None, 10.0])
@pytest.mark.parametrize("strength", [0.0, 0.5])
def test_the_norm_of_the_full_gradient_is_that_of_the_whole_objective(mu, strength, x64):
    opt = polyak.proximal(polyak.adasvrps(1 / 32, mu=mu), polyak.l1(strength))
    assert optax.tree.get(opt.init(jnp.zeros(4)), "full_grad_norm") > 1e30
    states = fit(opt, squares, (X, Y), epochs=3).states
    w = optax.tree.get(states, "snapshot").point[-1]
    expected = np.linalg.norm(jax.grad(squares)(w, (X, Y)) + strength * np.sign(w))
    assert optax.tree.get(states, "full_grad_norm")[-1] == pytest.approx(expected)


def test_a_first_batch_with_no_gradient_is_not_taken_for_convergence():
    opt, x = polyak.adasvrls(0.1), jnp.zeros(2)
    _, state = opt.update(
        0 * x,
        opt.init(x),
        x,
        value=0.0,
        value_fn=lambda x: x @ x,
        full_grad_fn=jnp.ones_like,
    )
    assert optax.tree.get(state, "full_grad_norm") == pytest.approx(2**0.5)
