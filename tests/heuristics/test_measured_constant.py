"""The defaults of `adasps` and `adasls`, on problems where the paper's rules fail."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special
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
@pytest.mark.parametrize(
    "settings", [{}, {"total_steps": 50, "warmup_steps": 3}, {"restart_every": 8}]
)
def test_the_iterates_equal_the_manuals_description(problem, settings, x64):
    batches = draw(problem.n, 70, 4)
    for opt, gamma_max in (
        (polyak.adasps(2.0, **settings), None),
        (polyak.adasls(2.0, max_learning_rate=10.0, **settings), 10.0),
    ):
        expected = ref.sgd(problem, batches, ref.measured(2.0, gamma_max, **settings))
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
    opt, x = polyak.adasps(total_steps=4), jnp.ones(2)
    skipped = opt.update(x, opt.init(x), value=jnp.nan)[1]
    first, second = (opt.update(x, s, value=1.0)[0] for s in (opt.init(x), skipped))
    np.testing.assert_allclose(second, 0.75 * first, rtol=1e-6)


@each(BOTH)
def test_the_first_step_has_its_closed_form(name):
    """On x²/2 from 4, Polyak's ratio is 1/2 and Armijo's step is 1."""
    make, ratio = getattr(polyak, name), {"adasps": 0.5, "adasls": 1.0}[name]
    x, more = jnp.array(4.0), {"value": 8.0, "value_fn": lambda x: x**2 / 2}

    def first(**settings):
        opt = make(max_learning_rate=1.0, total_steps=100, **settings)
        return -opt.update(x, opt.init(x), x, **more)[0] / x

    assert first() == pytest.approx(1.2 * ratio / 100)
    assert first(c_scale=4.0) == pytest.approx(first() / 4)
    assert first(warmup_steps=10) == pytest.approx(first() / 10)
    assert first(c=5.0) == pytest.approx(ratio / (5 * (ratio * 16) ** 0.5))


@each(BOTH)
def test_rare_positives_are_predicted_at_their_true_rate(name):
    """A batch that holds one must not shorten its own step until the end."""
    rng = np.random.default_rng(4)
    X = np.c_[np.ones(4096), rng.normal(size=(4096, 4))]
    y = 1.0 * (rng.random(4096) < special.expit(X[:, 1] - 5))

    def loss(w, batch):
        return optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1]).mean()

    batches = np.stack([rng.permutation(4096) for _ in range(40)]).reshape(4, -1, 32)
    opt = getattr(polyak, name)(total_steps=batches.shape[1])
    found, _ = ends(lambda key: opt, loss, np.zeros(5, "f"), (X, y), batches)
    assert special.expit(found @ X.T).mean() == pytest.approx(y.mean(), rel=0.1)


@each(BOTH)
def test_a_loss_that_is_mostly_noise_does_not_lengthen_the_steps(name):
    (data, least), opt = regression(30.0), getattr(polyak, name)(total_steps=1000)
    found = final_losses(opt, squares, np.zeros(8), data, (5, 1000, 32))
    assert (found - least < 0.1 * (squares(np.zeros(8), data) - least)).all()


@each(BOTH)
@pytest.mark.parametrize("period", [None, 50])
def test_it_follows_a_stream_whose_weights_change(name, period):
    (X, y), rows = regression(0.3)[0], draw(256, 2000, 8)
    data = np.r_[X, X], np.r_[y, -y]
    opt = getattr(polyak, name)(restart_every=period)
    found, _ = ends(
        lambda k: opt, squares, np.zeros(8), data, np.r_[rows, rows + 256][None]
    )
    assert squares(found[0], (X, -y)) < 1.1 * regression(0.3)[1]


@each(BOTH)
@pytest.mark.parametrize("settings", [{}, {"total_steps": 2000}])
def test_one_corrupt_label_is_forgotten(name, settings):
    ((X, y), least), rows = regression(0.3), draw(256, 2000, 16)
    rows[30, 0], data = 256, (np.r_[X, X[:1]], np.r_[y, 1e8])
    opt = getattr(polyak, name)(**settings)
    found, _ = ends(lambda key: opt, squares, np.zeros(8), data, rows[None])
    assert squares(found[0], (X, y)) < 1.1 * least


@each(BOTH)
@pytest.mark.parametrize("factor", [0.1, 0.5])
def test_a_later_factor_is_the_same_as_c_scale(name, factor, x64):
    make, batches = getattr(polyak, name), draw(12, 100)
    chained = optax.chain(make(), optax.scale(factor))
    runs = (run(opt, Quadratic(), batches).iterates for opt in (chained, make(1 / factor)))
    np.testing.assert_allclose(*runs, atol=1e-6)


@each(BOTH)
def test_steps_that_a_projection_undoes_are_no_distance(name):
    (X, y), _ = regression(1.0)
    least = optimize.nnls(X, y)[1] ** 2 / (2 * len(y))
    project = polyak.project(optax.projections.projection_non_negative)
    opt = optax.chain(getattr(polyak, name)(total_steps=1000), project)
    assert (
        final_losses(opt, squares, np.zeros(8), (X, y), (5, 1000, 16)) < 1.01 * least
    ).all()


def test_without_params_it_measures_its_own_updates(x64):
    opt, problem, batches = polyak.adasps(momentum=0.5), Quadratic(), draw(12, 60)
    blind = opt._replace(update=lambda g, s, x, value, **_: opt.update(g, s, value=value))
    found, expected = (run(o, problem, batches, np.ones(5)).iterates for o in (blind, opt))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_steps_below_the_rounding_of_bfloat16_grow():
    problem, start = Quadratic(), jnp.full(5, 20, jnp.bfloat16)
    found = run(polyak.adasps(total_steps=10**5), problem, draw(12, 300), start).iterates[
        -1
    ]
    assert problem.gap(found) < 0.01 * problem.gap(start)


@each(BOTH)
def test_momentum_in_the_direction_is_stable_on_sparse_gradients(name):
    rng = np.random.default_rng(5)
    ids = rng.integers(500, size=4000)
    data = ids, rng.normal(size=500)[ids] + 0.1 * rng.normal(size=4000)

    def loss(w, batch):
        return jnp.mean((w[batch[0]] - batch[1]) ** 2)

    opt = getattr(polyak, name)(total_steps=1500, direction=optax.scale_by_adam())
    assert (final_losses(opt, loss, np.zeros(500), data, (3, 1500, 16)) < 0.02).all()


@each(BOTH)
def test_momentum_in_the_direction_needs_no_c_scale(name):
    data, least = regression(1.0)
    opt = getattr(polyak, name)(total_steps=600, direction=optax.scale_by_adam())
    assert (
        final_losses(opt, squares, np.zeros(8), data, (5, 600, 16)) < 1.02 * least
    ).all()


def test_a_search_leaves_a_start_on_kinks():
    """No step from 0 along the gradient descends. The minimum is −1/2, at (1, 1)."""

    def loss(w, batch):
        return w[0] ** 2 / 2 - w[1] + 10 * jax.nn.relu(w[1] - w[0])

    data, batches = (np.zeros(1),), np.zeros((1, 1000, 1), int)
    opt = polyak.adasls(total_steps=1000)
    found, _ = ends(lambda key: opt, loss, np.zeros(2, "f"), data, batches)
    assert loss(found[0], None) == pytest.approx(-0.5, abs=0.02)


def test_the_papers_search_takes_its_steps_on_kinks_too(x64):
    (X, y), batches = regression(0.3)[0], draw(256, 100, 8)
    problem = types.SimpleNamespace(
        data=(X, y),
        start=np.zeros(8),
        loss=lambda w, rows: np.mean(abs(X[rows] @ w - y[rows])),
        grad=lambda w, rows: np.sign(X[rows] @ w - y[rows]) @ X[rows] / len(rows),
        jax_loss=lambda w, batch: jnp.mean(abs(batch[0] @ w - batch[1])),
    )
    found = run(polyak.adasls(safeguard=False, max_learning_rate=10.0), problem, batches)
    expected = ref.sgd(problem, batches, ref.adasls(10.0))
    np.testing.assert_allclose(found.iterates, expected, atol=1e-8)
