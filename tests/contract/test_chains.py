"""The four methods last in the chains that users already have, against closed forms."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import optax_polyak as polyak
from tests.catalogue import build, each
from tests.problems import Quadratic, draw, run

PROBLEM, DECAY = Quadratic(d=8), 0.5
A, B = PROBLEM.data
PLAIN, REDUCED = ["adasps", "adasls"], ["adasvrps", "adasvrls"]
START, IS_FIRST = (jnp.zeros(4), jnp.zeros(4)), np.arange(8) < 4
CLIP, DECAYED = optax.clip_by_global_norm(0.5), optax.add_decayed_weights(DECAY)


def ridge(strength):
    return (A * B).mean(0) / (A.mean(0) + strength)


# Each link with the minimum that it leads to.
EXACT = {
    "clip by norm": (CLIP, ridge(0)),
    "loss scale": (optax.scale(1 / 1024), ridge(0)),
    "decay": (DECAYED, ridge(DECAY)),
    "masked decay": (
        optax.add_decayed_weights(DECAY, (True, False)),
        ridge(DECAY * IS_FIRST),
    ),
    "decay and clip": (optax.chain(DECAYED, CLIP), ridge(DECAY)),
    "freeze": (optax.freeze((False, True)), ridge(0) * IS_FIRST),
}
DIRECTIONS = {
    "clip by entry": optax.clip(0.5),
    "rms": optax.scale_by_rms(),
    "Adam's scaling": optax.scale_by_adam(),
    "Adam": optax.adam(1e-3),
}


def iterates(opt, steps=1000, size=4):
    def loss(params, batch):
        return PROBLEM.jax_loss(jnp.concatenate(params), batch)

    return np.hstack(run(opt, PROBLEM, draw(12, steps, size), START, loss).iterates)


def assert_near(found, expected, share):
    assert np.linalg.norm(found - expected) < share * np.linalg.norm(ridge(0))


@pytest.mark.parametrize("link", EXACT)
@each([*PLAIN, *REDUCED, "auto_svrg"])
def test_after_a_link_that_the_fit_explains(name, link):
    first, expected = EXACT[link]
    found = iterates(optax.chain(first, build(name)), 3000, 8)[-1]
    assert_near(found, expected, 0.05 if name in PLAIN else 1e-4)
    np.testing.assert_array_equal(found[expected == 0], 0)
    if "decay" in link:  # the tolerance must tell this minimum from the plain one
        assert np.linalg.norm(found - expected) < np.linalg.norm(found - ridge(0)) / 2


@pytest.mark.parametrize("link", DIRECTIONS)
@each([*PLAIN, *REDUCED])
def test_after_any_other_link(name, link, x64):
    found = iterates(optax.chain(DIRECTIONS[link], build(name)))
    assert_near(found[-1], ridge(0), 0.2)
    if name in PLAIN:
        same = iterates(build(name, direction=DIRECTIONS[link]), 50)
        np.testing.assert_allclose(found[:50], same, atol=1e-7)


@each(REDUCED)
def test_momentum_in_front_does_not_diverge_on_one_small_leaf(name):
    problem, opt = Quadratic(), optax.chain(optax.scale_by_adam(), build(name))
    gaps = map(problem.gap, run(opt, problem, draw(12, 1000, 4)).iterates[100::20])
    assert max(gaps) < 0.02 * problem.gap(problem.start)


@each([*PLAIN, *REDUCED])
def test_inside_multisteps(name):
    assert_near(iterates(optax.MultiSteps(build(name), 4), 4000)[-1], ridge(0), 0.1)


@pytest.mark.parametrize(
    ("name", "d", "decay"), [("svrg", 1, 0.5), ("svrg", 2, 0.5), ("adasvrps", 5, 100.0)]
)
def test_weight_decay_on_few_parameters_or_of_great_strength(name, d, decay, x64):
    problem = Quadratic(d=d)
    opt = optax.chain(optax.add_decayed_weights(decay), build(name))
    a, b = problem.data
    found = run(opt, problem, draw(12, 600)).iterates[-1]
    np.testing.assert_allclose(found, (a * b).mean(0) / (a.mean(0) + decay), atol=1e-5)


@each(["svrg", "adasvrps", "adasvrls", "auto_svrg"])
def test_a_penalty_that_a_link_adds_moves_the_minimum_as_it_would_for_sgd(name):
    def penalty(x):
        return 3 * jnp.tanh(x)  # the gradient of 3·log(cosh(x))

    link = optax.stateless(lambda g, x: optax.tree.add(g, jax.tree.map(penalty, x)))
    expected = optimize.root(lambda x: PROBLEM.grad(x) + 3 * np.tanh(x), ridge(0)).x
    assert np.linalg.norm(expected - ridge(0)) > 0.2 * np.linalg.norm(ridge(0))
    assert_near(iterates(optax.chain(link, build(name)), 2000)[-1], expected, 1e-3)


def test_decay_and_a_clip_on_leaves_of_one_and_two_entries():
    problem, start = Quadratic(d=3), {"b": jnp.zeros(()), "w": jnp.zeros(2)}

    def loss(params, batch):
        return problem.jax_loss(jnp.hstack([params["b"], params["w"]]), batch)

    opt, (a, b) = optax.chain(DECAYED, CLIP, build("svrg")), problem.data
    found = run(opt, problem, draw(12, 2000), start, loss).iterates
    expected = (a * b).mean(0) / (a.mean(0) + DECAY)
    np.testing.assert_allclose([found["b"][-1], *found["w"][-1]], expected, atol=1e-3)


def test_noise_in_front_cannot_reverse_a_run_for_good():
    def last(key):
        opt = optax.chain(optax.add_noise(100.0, 0.0, key=key), polyak.adasps())
        return run(opt, PROBLEM, draw(12, 400, 8), PROBLEM.solution + 0.05).iterates[-1]

    ends = jax.vmap(last)(jax.random.split(jax.random.key(0), 100))
    assert max(map(PROBLEM.gap, ends)) < 0.1 * PROBLEM.gap(PROBLEM.start)


def test_the_fit_is_not_compiled_if_grad_is_the_first_argument_itself():
    opt, x = polyak.adasps(), jnp.ones(8)

    def size(keywords):
        def step(g, state):
            return opt.update(g, state, x, value=1.0, **keywords(g))

        return len(jax.make_jaxpr(step)(x, opt.init(x)).eqns)

    alone = size(lambda g: {})
    assert size(lambda g: {"grad": g}) == alone < size(lambda g: {"grad": g + 0})


@each(PLAIN)
def test_weight_decay_on_a_large_leaf_is_part_of_the_objective(name, x64):
    x, centre = np.random.default_rng(0).normal(size=(2, 60, 50))

    def loss(w):
        return jnp.sum((w - centre) ** 2) / 2

    def with_decay(w):
        return loss(w) + DECAY / 2 * (jnp.sum(w**2) - np.sum(x**2))

    def step(opt, loss):
        value, grad = jax.value_and_grad(loss)(x)
        return opt.update(grad, opt.init(x), x, value=value, value_fn=loss)[0]

    chained = step(optax.chain(DECAYED, build(name)), loss)
    np.testing.assert_allclose(chained, step(build(name), with_decay), rtol=1e-9)


def test_weak_decay_is_no_clip_in_float32():
    problem = Quadratic(d=6)
    a, b = problem.data
    problem.data = a * [1, 1, 1, 1, 1e-4, 1e-4], b
    opt = optax.chain(optax.add_decayed_weights(1e-4), polyak.svrg(0.2, 0.1))
    a = problem.data[0]
    found = run(opt, problem, draw(12, 150_000)).iterates[-1]
    np.testing.assert_allclose(found, (a * b).mean(0) / (a.mean(0) + 1e-4), atol=0.02)


def test_a_frozen_leaf_that_most_batches_do_not_touch_stays():
    rare = np.arange(12) == 11
    problem = types.SimpleNamespace(data=(A * (IS_FIRST | rare[:, None]), B))

    def loss(params, batch):
        return PROBLEM.jax_loss(jnp.concatenate(params), batch)

    opt = optax.chain(optax.freeze((False, True)), build("adasvrps"))
    free, frozen = run(opt, problem, draw(11, 20, 1), START, loss).iterates
    assert (free[-1].all(), frozen.any()) == (True, False)


@pytest.mark.parametrize("clip", [optax.clip_by_global_norm(1.0), optax.clip(1.0)])
@pytest.mark.parametrize("units", [10, 1000])
def test_with_only_the_value_adasps_trains_after_a_clip(clip, units):
    problem, opt = Quadratic(d=8), optax.chain(clip, polyak.adasps())
    problem.data, problem.solution = (A, units * B), units * problem.solution
    only = opt._replace(update=lambda *given, value, **_: opt.update(*given, value=value))
    found = run(only, problem, draw(12, 1000, 8)).iterates[-1]
    assert problem.gap(found) < 0.01 * problem.gap(problem.start)


@each(["adasls", "adasvrls"])
def test_a_search_compares_only_values_of_value_fn(name, x64):
    opt = build(name)

    def another_mask(*given, value, **keywords):
        return opt.update(*given, value=0.5 * value, **keywords)

    found = iterates(opt._replace(update=another_mask), 40)
    np.testing.assert_allclose(found, iterates(opt, 40), atol=1e-9)


@each(["adasps", "adasls", "svrg"])
def test_under_jit_the_callers_own_loss_is_not_evaluated_again(name):
    opt, features = build(name), np.ones((64, 64), "f")

    def loss(w, batch):
        return jnp.tanh(batch @ w).sum() ** 2

    def products(shortcut):
        def step(w, state, batch):
            value, grad = jax.value_and_grad(loss)(w, batch)
            more = {"value_fn": loss, "batch": batch, "full_grad_fn": jnp.sin}
            more |= {"grad": grad} if shortcut else {}
            return opt.update(grad, state, w, value=value, **more)

        code = jax.jit(step).lower(features, opt.init(features), features).compile()
        return code.as_text().count(" tanh(")

    assert products(shortcut=False) == products(shortcut=True)
    assert name != "adasps" or products(shortcut=False) == 1


def test_grad_fn_takes_keywords_and_replaces_differentiation(x64):
    opt = build("adasvrls")

    def opaque(*given, value_fn, **keywords):
        def flat(x, batch):
            return jax.lax.stop_gradient(value_fn(x, batch))

        return opt.update(*given, value_fn=flat, grad_fn=jax.grad(value_fn), **keywords)

    found = iterates(opt._replace(update=opaque), 40)
    np.testing.assert_allclose(found, iterates(opt, 40), atol=1e-9)
