"""With `mu=None`, no start, batch size or kind of loss needs a setting. In float32."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special

import optax_polyak as polyak
from tests import reference as ref
from tests.catalogue import each, paper_adasps
from tests.problems import Logistic, Quadratic, draw, ends, run, update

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


def test_the_step_size_on_one_parabola_is_half_the_inverse_curvature():
    problem = Quadratic(d=1)
    problem.data = np.full((12, 1), 8.0), problem.data[1]
    opt = polyak.auto_svrg(0.0, precondition=False, accelerate=False)
    states = run(opt, problem, draw(12, 30)).states
    assert states.learning_rate[-1] == pytest.approx(0.5 / 8, rel=1e-4)


@pytest.mark.parametrize(("start", "is_kept"), [(0.5, True), (-0.9, True), (-3.0, False)])
def test_the_secant_step_on_a_parabola_ends_at_its_minimum(start, is_kept):
    def step(x, state):
        return opt.update(
            2 * x, state, x, value_fn=jnp.square, full_grad_fn=lambda x: 2 * x
        )

    opt, w = polyak.auto_svrg(1.0), jnp.array(1.0)
    state = step(w, opt.init(w))[1]
    # With no distance to expect, the move to `start` is not taken for a projection.
    move, state = step(jnp.array(start), optax.tree.set(state, distance=jnp.zeros(())))
    assert start + move == pytest.approx(-2 * start * float(state.learning_rate), abs=1e-6)
    assert optax.tree.get(state, "snapshot").point == (start if is_kept else 1)
    assert (state.learning_rate > 0) == is_kept


def test_the_step_size_does_not_grow_at_an_exact_minimum():
    opt = polyak.proximal(polyak.auto_svrg(0.1), polyak.l1(100.0))
    rates = run(opt, Quadratic(), draw(12, 2000)).states.learning_rate
    assert rates[-1] <= rates[:200].max() < 1e3


def test_the_search_usually_costs_one_loss_and_shortens_nothing(x64):
    problem, batches = (
        types.SimpleNamespace(data=(X, Y), start=np.zeros(10)),
        draw(N, 160, 16),
    )
    searched, plain = (
        run(build(1 / 16), problem, batches, loss=squares)
        for build in (polyak.adasvrls, polyak.auto_svrg)
    )
    assert optax.tree.get(searched.states, "num_linesearch_steps").mean() < 1.1
    np.testing.assert_allclose(searched.iterates[-1], plain.iterates[-1], atol=1e-3)


@each(BOTH)
def test_the_rule_can_shorten_the_step(name, x64):
    def rates(**settings):
        opt = getattr(polyak, name)(0.125, **settings)
        return run(opt, Quadratic(), draw(12, 40)).states.learning_rate

    assert rates(c_scale=1e4).max() < rates().max() / 3
    assert rates(max_learning_rate=1e-3).max() == pytest.approx(1e-3)


@pytest.mark.parametrize("prob", [0.125, 0.5])
@pytest.mark.parametrize(
    ("build", "check"),
    [
        (polyak.auto_svrg, None),
        (polyak.adasvrps, "Polyak"),
        (lambda p: polyak.loopless_svrg(paper_adasps(), p, mu=None), "Polyak"),
        (polyak.adasvrls, "search"),
    ],
    ids=["auto_svrg", "adasvrps", "loopless_svrg", "adasvrls"],
)
@pytest.mark.parametrize("problem", [Quadratic(), Logistic()], ids=["quad", "logistic"])
def test_the_iterates_equal_the_manuals_description(problem, build, check, prob, x64):
    batches = draw(problem.n, 60, 1)
    trace = run(build(prob), problem, batches)
    expected = ref.secant_svrg(problem, batches, np.array(trace.refreshes), prob, check)
    np.testing.assert_allclose(trace.iterates, expected, rtol=0, atol=1e-8)
