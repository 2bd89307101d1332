"""The paper's methods with a direction, and variance reduction after other steps."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests import reference as ref
from tests.catalogue import build, each, paper_adasls, paper_adasps
from tests.problems import Logistic, Quadratic, draw, run

pytestmark = pytest.mark.usefixtures("x64")
PROBLEM, BATCHES = Quadratic(), draw(12, 20)
WEIGHTS = np.array([0.0, 0.1, 1.0, 3.0, 10.0])
WEIGHTED = optax.stateless(lambda g, _: WEIGHTS * g)


@pytest.mark.parametrize(
    ("opt", "rule"),
    [
        (paper_adasps(direction=WEIGHTED), ref.adasps),
        (polyak.sps(2.0, direction=WEIGHTED), lambda: ref.sps(2.0)),
        (polyak.decsps(direction=WEIGHTED), ref.decsps),
        (polyak.sls(direction=WEIGHTED), ref.sls),
        (
            paper_adasls(max_learning_rate=10.0, direction=WEIGHTED),
            lambda: ref.adasls(10.0),
        ),
    ],
    ids=["adasps", "sps", "decsps", "sls", "adasls"],
)
def test_a_fixed_preconditioner_is_a_change_of_variables(opt, rule):
    root = np.sqrt(WEIGHTS)
    changed = types.SimpleNamespace(
        start=PROBLEM.start,
        loss=lambda z, rows: PROBLEM.loss(root * z, rows),
        grad=lambda z, rows: root * PROBLEM.grad(root * z, rows),
    )
    expected = root * ref.sgd(changed, BATCHES, rule())
    np.testing.assert_allclose(run(opt, PROBLEM, BATCHES).iterates, expected, atol=1e-9)


def test_a_whole_optimizer_as_the_direction_does_not_go_uphill():
    both = (paper_adasps(direction=d) for d in (optax.adam(1e-3), optax.scale_by_adam()))
    np.testing.assert_allclose(*(run(opt, PROBLEM, BATCHES).iterates for opt in both), 1e-9)


@each(["adasps", "adasls"])
def test_a_scale_by_form_after_a_whole_optimizer_takes_the_steps_of_a_direction(name):
    chained = optax.chain(optax.adam(1e-3), getattr(polyak, f"scale_by_{name}")())
    both = chained, build(name, direction=optax.scale_by_adam())
    np.testing.assert_allclose(*(run(opt, PROBLEM, BATCHES).iterates for opt in both), 1e-7)


def test_frozen_entries_in_a_direction_do_not_shorten_the_step_of_the_others():
    is_free = np.arange(5) == 0
    frozen = polyak.adasps(direction=optax.stateless(lambda g, _: g * is_free))

    def loss(x, batch):
        return PROBLEM.jax_loss(jnp.where(is_free, x, jax.lax.stop_gradient(x)), batch)

    expected = run(polyak.adasps(), PROBLEM, BATCHES, loss=loss).iterates
    np.testing.assert_allclose(run(frozen, PROBLEM, BATCHES).iterates, expected, 1e-7)


@each(["adasvrps", "adasvrls"])
def test_variance_reduction_with_groups_and_frozen_parameters(name):
    groups = {"rms": optax.scale_by_rms(), "off": optax.set_to_zero()}
    opt = build(name, direction=optax.partition(groups, ("rms", "off")))
    start = jnp.zeros(5), jnp.ones(5)
    trace = run(
        opt, PROBLEM, draw(12, 600), start, lambda p, batch: PROBLEM.jax_loss(sum(p), batch)
    )
    assert (trace.iterates[1] == 1).all()
    np.testing.assert_allclose(trace.iterates[0][-1], PROBLEM.solution - 1, atol=1e-4)


@each(["svrg", "adasvrps"])
def test_clipping_first_changes_no_step(name):
    clip = optax.clip_by_global_norm(0.5)
    found = run(optax.chain(clip, build(name)), PROBLEM, BATCHES).iterates
    np.testing.assert_allclose(found, run(build(name), PROBLEM, BATCHES).iterates, 1e-9)


def test_the_given_gradient_saves_an_evaluation():
    opt, x, calls = (
        optax.chain(optax.clip_by_global_norm(0.1), build("svrg")),
        jnp.ones(2),
        [],
    )

    def loss(x):
        calls.append(1)
        return x @ x / 2

    keywords = {"value_fn": loss, "full_grad_fn": lambda x: x}
    _, state = opt.update(0 * x, opt.init(0 * x), 0 * x, grad=0 * x, **keywords)
    moved = jnp.array([3.0, -1.0])
    calls.clear()
    updates, _ = opt.update(moved + 1, state, moved, grad=moved + 1, **keywords)
    np.testing.assert_allclose(updates, -0.1 * (moved + 1))
    assert len(calls) == 1


def test_under_jit_the_second_gradient_is_the_callers():
    problem, opt = Logistic(), build("svrg")

    def flops(gives_grad):
        def step(x, state, batch):
            grad = jax.grad(problem.jax_loss)(x, batch)
            keywords = {"grad": grad} if gives_grad else {}
            loss = problem.jax_loss
            return opt.update(
                grad, state, x, value_fn=loss, batch=batch, full_grad_fn=jnp.sin, **keywords
            )

        x, batch = problem.start, tuple(np.repeat(a, 50, axis=0) for a in problem.data)
        return jax.jit(step).lower(x, opt.init(x), batch).compile().cost_analysis()["flops"]

    assert flops(False) < 1.05 * flops(True)
