"""With `mu=None`, no start, batch size or kind of loss needs a setting. In float32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special

import optax_polyak as polyak
from tests.catalogue import each
from tests.problems import Quadratic, draw, ends, run, update

BOTH = ["adasvrps", "adasvrls"]
N = 256
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 10))
Y = X @ RNG.normal(size=10) + RNG.normal(size=N)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def fits(name, loss, starts, data, size, epochs=20, then=None, f_min=0.0):
    n, settings = len(data[1]), {"f_min": f_min} if name == "adasvrps" else {}

    def opt(key):
        method = getattr(polyak, name)(size / n, key=key, **settings)
        return optax.chain(method, then or optax.identity())

    batches = np.stack([draw(n, epochs * n // size, size, k) for k in range(len(starts))])
    return ends(opt, loss, np.float32(starts), data, batches)[0]


def assert_all_fell(loss, starts, found, data):
    before, after = (
        jax.vmap(loss, (0, None))(jnp.asarray(x), data) for x in (starts, found)
    )
    assert (after < before).all()


@each(BOTH)
@pytest.mark.parametrize("size", [1, 64])
def test_a_better_start_is_no_handicap(name, size):
    best = np.linalg.lstsq(X, Y)[0]
    starts = np.repeat([0 * best, best + 0.01 * RNG.normal(size=10)], 7, axis=0)
    found = fits(name, squares, starts, (X, Y), size, epochs=6)
    cold, warm = np.mean((X @ (found - best).T) ** 2, axis=0).reshape(2, -1)
    assert np.median(warm) < np.median(cold)
    assert warm.max() < np.mean((X @ (starts[-1] - best)) ** 2) / 2


@each(BOTH)
@pytest.mark.parametrize("size", [1, 16])
def test_unscaled_poisson_regression_falls_from_every_start(name, size):
    rng = np.random.default_rng(1)
    features = np.c_[np.ones(N), rng.uniform(18, 80, N), rng.exponential(5, N)]
    truth = np.array([0.3, 0.03, 0.04])
    counts = rng.poisson(np.exp(features @ truth))

    def loss(w, batch):
        return jnp.mean(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w))

    starts = np.repeat([0, 0.95, 2, -2], 5)[:, None] * truth
    bound = (counts - special.xlogy(counts, counts)).min()
    found = fits(name, loss, starts, (features, counts), size, f_min=bound)
    assert_all_fell(loss, starts, found, (features, counts))


@each(BOTH)
@pytest.mark.parametrize("size", [1, 16])
def test_a_likelihood_with_a_logarithm_falls_under_a_projection(name, size):
    rng = np.random.default_rng(2)
    features = rng.exponential(size=(N, 4)) * (rng.random((N, 4)) < 0.4)
    features[np.arange(N), rng.integers(4, size=N)] += 0.2
    counts = rng.poisson(features @ [0.2, 1, 3, 6])

    def loss(w, batch):
        return jnp.mean(batch[0] @ w - batch[1] * jnp.log(batch[0] @ w))

    starts = np.repeat([0.01, 1, 30], 7)[:, None] * np.ones(4)
    bound = (counts - special.xlogy(counts, counts)).min()
    positive = polyak.project(lambda w: jnp.maximum(w, 1e-4))
    found = fits(name, loss, starts, (features, counts), size, then=positive, f_min=bound)
    assert_all_fell(loss, starts, found, (features, counts))


@each(BOTH)
def test_wide_data_in_single_rows(name):
    data, starts = (RNG.normal(size=(40, 2000)), Y[:40]), np.zeros((3, 2000))
    found = fits(name, squares, starts, data, 1)
    assert (
        jax.vmap(squares, (0, None))(found, data) < 0.1 * squares(starts[0], data)
    ).all()


@each(BOTH)
def test_a_loss_that_starts_at_zero(name):
    def loss(w, batch):
        return squares(w, batch) - jnp.mean(batch[1] ** 2) / 2

    found = fits(name, loss, np.zeros((1, 10)), (X, Y), 16, 40, f_min=-(Y**2).max())
    np.testing.assert_allclose(found[0], np.linalg.lstsq(X, Y)[0], atol=5e-3)


def test_another_librarys_rule_gets_the_estimate():
    problem, opt = Quadratic(), polyak.loopless_svrg(optax.polyak_sgd(1e6), 0.2, mu=None)
    found = run(opt, problem, draw(12, 200)).iterates[-1]
    np.testing.assert_allclose(found, problem.solution, atol=1e-4)


@each(BOTH)
def test_an_explicit_period_alone_decides_the_restarts(name):
    opt = getattr(polyak, name)(0.3, restart_every=10)
    memory = optax.tree.get(run(opt, Quadratic(), draw(12, 30)).states, "S_0")
    assert np.flatnonzero(np.diff(memory)).tolist() == [9, 19]


def test_outside_jit_a_schedule_may_be_plain_python():
    def first_step(refresh_prob):
        opt, x = polyak.adasvrps(refresh_prob), jnp.zeros(10)
        return update(opt, squares, x, opt.init(x), (X, Y), (X, Y))[0]

    np.testing.assert_allclose(
        first_step(lambda t: 0.25 if t < 9 else 0.1), first_step(0.25)
    )
