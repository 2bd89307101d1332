"""`accumulate` takes the large batch's steps."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.catalogue import paper_adasls, paper_adasps
from tests.problems import Quadratic, draw, run

PROBLEM, BATCHES = Quadratic(), draw(12, 10, 6)
X = jnp.ones(2)


@pytest.mark.parametrize(
    "opt",
    [
        paper_adasps(momentum=0.5),
        polyak.auto_adamw(10, f_min=0.0),
        optax.adamw(0.1),
        polyak.proximal(paper_adasps(), polyak.l1(1.0)),
    ],
    ids=["adasps", "auto_adamw", "adamw", "proximal"],
)
def test_its_steps_equal_the_large_batchs(opt, x64):
    found = run(polyak.accumulate(opt, 3), PROBLEM, BATCHES.reshape(-1, 2)).iterates
    np.testing.assert_allclose(found[2::3], run(opt, PROBLEM, BATCHES).iterates, 1e-9)
    np.testing.assert_array_equal(found[4::3], found[2:-1:3])


def last_step(opt, calls):
    state = opt.init(X)
    for grads, keywords in calls:
        updates, state = jax.jit(opt.update)(grads * X, state, X, **keywords)
    return updates, state


def test_the_keywords_are_averaged():
    calls = [
        (k, {"value": 10.0 * k, "f_min": -2.0 * k, "grad": 4.0 * k * X}) for k in (1, 3)
    ]
    updates, _ = last_step(polyak.accumulate(paper_adasps(), 2), calls)
    np.testing.assert_allclose(updates, -2 * (20 + 4) / (2 * 8 * 2), rtol=1e-6)


@pytest.mark.parametrize("bad", [(np.nan, {"value": 1.0}), (1.0, {"value": np.inf})])
@pytest.mark.parametrize("place", range(3))
def test_a_micro_batch_that_is_not_finite_is_left_out(bad, place):
    calls = [(1.0, {"value": 3.0}), (3.0, {"value": 5.0})]
    calls.insert(place, bad)
    updates, state = last_step(polyak.accumulate(paper_adasps(), 3), calls)
    np.testing.assert_allclose(updates, -2 * 4 / 8, rtol=1e-6)
    assert optax.tree.get(state, "num_dropped") == 1


def test_with_no_finite_micro_batch_the_step_is_skipped():
    updates, state = last_step(polyak.accumulate(optax.adamw(0.1), 2), [(np.nan, {})] * 2)
    assert not updates.any()
    assert (optax.tree.get(state, "num_skipped"), optax.tree.get(state, "count")) == (1, 0)


def test_the_optimizer_runs_only_when_it_moves():
    calls = []

    def count(updates, params):
        jax.debug.callback(lambda: calls.append(1))
        return updates

    last_step(polyak.accumulate(optax.stateless(count), 4), [(1.0, {})] * 9)
    jax.effects_barrier()
    assert len(calls) == 2


@pytest.mark.parametrize("opt", [paper_adasls(), polyak.svrg(0.1, 0.5), optax.lbfgs()])
def test_an_optimizer_that_evaluates_the_loss_is_refused(opt):
    opt = polyak.accumulate(opt, 1)
    with pytest.raises(ValueError, match="chunked_value_and_grad"):
        opt.update(X, opt.init(X), X, value=1.0, grad=X, value_fn=jnp.sum)


def test_the_optimizer_sees_the_leaves_that_are_not_trained():
    params = {"w": jnp.ones(3), "keep": jnp.array([True, True, False])}
    grads = jax.grad(lambda p: p["w"] @ p["w"], allow_int=True)(params)
    prune = polyak.project(lambda p: p | {"w": p["w"] * p["keep"]})
    opt = polyak.accumulate(optax.chain(optax.sgd(0.25), prune), 1)
    assert opt.update(grads, opt.init(params), params)[0]["w"].tolist() == [-0.5, -0.5, -1]
