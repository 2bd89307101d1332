"""The defaults of `adasps` and `adasls`, on problems where the paper's rules fail."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special
from sklearn.linear_model import PoissonRegressor

import optax_polyak as polyak
from tests import reference as ref
from tests.catalogue import each
from tests.problems import Logistic, Quadratic, draw, ends, run

BOTH = ["adasps", "adasls"]


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def deviance(w, batch):
    z, counts = batch[0] @ w, batch[1]
    return jnp.mean(jnp.exp(z) - counts * (z + 1) + jax.scipy.special.xlogy(counts, counts))


def final_losses(opt, loss, start, data, shape):
    """`shape` is that of the batches: runs, steps and rows."""
    batches = np.random.default_rng(1).integers(len(data[-1]), size=shape)
    found, _ = ends(lambda key: opt, loss, np.float32(start), data, batches)
    return np.array(jax.vmap(loss, (0, None))(found, jax.device_put(data)))


def regression(noise, n=256, d=8):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    y = X @ rng.normal(size=d) + noise * rng.normal(size=n)
    return (X, y), np.mean((X @ np.linalg.lstsq(X, y)[0] - y) ** 2) / 2


def counts(effect, n=2048, d=6):
    rng = np.random.default_rng(2)
    X = np.c_[np.ones(n), rng.normal(size=(n, d - 1))]
    y = 1.0 * rng.poisson(np.exp(X[:, 1:] @ (effect * rng.normal(size=d - 1))))
    best = PoissonRegressor(alpha=0, fit_intercept=False, tol=1e-8).fit(X, y).coef_
    return (X, y), np.mean(np.exp(X @ best) - y * (X @ best + 1) + special.xlogy(y, y))


@pytest.mark.parametrize("problem", [Quadratic(), Logistic()], ids=["quad", "logistic"])
@pytest.mark.parametrize("settings", [{}, {"total_steps": 50}, {"warmup_steps": 3}])
def test_the_iterates_equal_the_manuals_description(problem, settings, x64):
    batches = draw(problem.n, 70, 4)
    for opt, gamma_max in (
        (polyak.adasps(2.0, **settings), None),
        (polyak.adasls(2.0, max_learning_rate=10.0, **settings), 10.0),
    ):
        expected = ref.sgd(problem, batches, ref.safeguarded(2.0, gamma_max, **settings))
        np.testing.assert_allclose(run(opt, problem, batches).iterates, expected, atol=1e-7)


@each(BOTH)
@pytest.mark.parametrize("safeguard", [True, False])
def test_one_nearly_fitted_row_does_not_decide_the_run(name, safeguard):
    (data, least), opt = regression(0.3), getattr(polyak, name)(safeguard=safeguard)
    found = final_losses(opt, squares, np.zeros(8), data, (40, 3000, 1))
    assert (found < 2 * least).all() == safeguard


@each(BOTH)
def test_a_start_at_the_mean_rate_is_improved(name):
    data, _ = counts(0.1)
    start = np.r_[np.log(data[1].mean()), np.zeros(5)]
    found = final_losses(getattr(polyak, name)(), deviance, start, data, (5, 600, 256))
    assert (found < deviance(start, data)).all()


@each(BOTH)
def test_the_step_size_recovers_from_a_steep_start(name):
    (data, least), opt = counts(0.2), getattr(polyak, name)()
    found = final_losses(opt, deviance, np.full(6, 0.9), data, (10, 800, 32))
    assert (found < least + 0.02).all()


@each(BOTH)
def test_a_factorization_leaves_its_saddle(name):
    rng = np.random.default_rng(3)
    i, j = rng.integers(20, size=(2, 800))
    table = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 20))

    def loss(w, batch):
        left, right = w.reshape(2, 20, 2)
        return jnp.mean(((left[batch[0]] * right[batch[1]]).sum(1) - batch[2]) ** 2)

    start, data = 0.01 * rng.normal(size=80), (i, j, table[i, j])
    found = final_losses(getattr(polyak, name)(), loss, start, data, (4, 1000, 32))
    assert (found < 0.01 * np.mean(data[2] ** 2)).all()


@each(BOTH)
def test_under_interpolation_the_convergence_is_linear(name, x64):
    problem = Quadratic(spread=0.0)
    iterates = run(getattr(polyak, name)(), problem, draw(12, 400)).iterates
    gaps = [problem.gap(x) for x in iterates[::100]]
    assert all(new < 1e-4 * old for old, new in itertools.pairwise(gaps) if old > 1e-20)


@pytest.mark.parametrize(
    ("opt", "size"),
    [(polyak.adasps(), 256), (polyak.adasps(), 32), (polyak.adasvrps(1 / 8), 32)],
    ids=["all rows", "batches", "adasvrps"],
)
def test_a_likelihood_falls_through_the_default_bound_under_jit(opt, size):
    (X, y), least = regression(0.05, d=2)

    def loss(p, batch):
        return squares(p[:2], batch) * jnp.exp(-2 * p[2]) + p[2] + 0.919

    rows = np.stack([np.random.default_rng(k).permutation(256)[:size] for k in range(3000)])
    found, _ = ends(lambda key: opt, loss, np.zeros(3, "f"), (X, y), rows[None])
    assert np.exp(found[0, 2]) == pytest.approx((2 * least) ** 0.5, rel=0.1)


@each(BOTH)
def test_with_a_known_length_it_is_level_with_tuned_sgd(name):
    (data, least), shape = regression(1.0), (5, 400, 16)

    def gap(opt):
        return np.mean(final_losses(opt, squares, np.zeros(8), data, shape)) - least

    rates = (optax.linear_schedule(rate, 0, 400) for rate in (0.01, 0.03, 0.1, 0.3))
    tuned = min(gap(optax.sgd(rate)) for rate in rates)
    assert gap(getattr(polyak, name)(total_steps=400)) < 3 * tuned


WRAPPED = {
    "momentum": lambda make: make(total_steps=200, momentum=0.9),
    "direction": lambda make: make(total_steps=200, direction=optax.scale_by_rms()),
    "proximal": lambda make: polyak.proximal(make(total_steps=200), polyak.l1(1e-3)),
    "injected": lambda make: optax.inject_hyperparams(make)(total_steps=200),
    "accumulate": lambda make: polyak.accumulate(make(total_steps=100), 2),
}


@pytest.mark.parametrize(("name", "way"), [*itertools.product(BOTH, WRAPPED)][:-1])
def test_a_run_settles_at_its_end_and_stays_there(name, way):
    problem = Quadratic()
    iterates = run(WRAPPED[way](getattr(polyak, name)), problem, draw(12, 1000, 4)).iterates
    assert max(map(problem.gap, iterates[199::50])) < 0.003 * problem.gap(problem.start)


def test_a_skipped_step_counts_towards_the_length():
    opt, x = polyak.adasps(total_steps=4, warmup_steps=0), jnp.ones(2)
    skipped = opt.update(x, opt.init(x), value=jnp.nan)[1]
    first, second = (opt.update(x, s, value=1.0)[0] for s in (opt.init(x), skipped))
    np.testing.assert_allclose(second, 0.75 * first, rtol=1e-6)
