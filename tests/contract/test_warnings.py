"""Faults that only the running code can see are named."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import export

import optax_polyak as polyak
from tests.catalogue import POLYAK, build, each
from tests.problems import Quadratic, draw, run, update

PROBLEM = Quadratic()


def messages(fn, *arguments):
    with warnings.catch_warnings(record=True, action="always") as found:
        jax.block_until_ready(fn(*arguments))
    return [str(warning.message) for warning in found]


def train(opt, offset):
    def loss(x, batch):
        return PROBLEM.jax_loss(x, batch) + offset

    return run(opt, PROBLEM, draw(12, 200), loss=loss).iterates[-1]


@each(POLYAK)
def test_a_stall_is_named_once_in_each_run(name):
    go = jax.jit(functools.partial(train, build(name)))
    for _ in range(2):
        (message,) = messages(go, -1e3)
        assert "below `f_min`, so steps are skipped (16 so far): set `f_min`" in message
    assert not messages(go, 0.0)


@pytest.mark.parametrize(("slope", "count"), [(1.0, 1), (0.0, 0)])
def test_at_the_bound_only_a_loss_with_a_gradient_is_stalled(slope, count):
    def go():
        return run(
            polyak.adasps(), PROBLEM, draw(12, 40), loss=lambda x, batch: slope * x[0]
        )

    assert len(messages(go)) == count


def test_one_stalled_member_of_a_vmap_warns():
    go = jax.jit(jax.vmap(functools.partial(train, polyak.adasps())))
    assert len(messages(go, jnp.array([0.0, -1e3]))) == 1
    assert not messages(go, jnp.array([0.0, 1.0]))


@each(["adasps", "adasvrps"])
def test_a_step_has_no_effects_and_can_be_exported(name):
    go = jax.jit(functools.partial(train, build(name)))
    assert not jax.make_jaxpr(go)(0.0).effects
    exported = export.export(go)(0.0)
    np.testing.assert_allclose(exported.call(0.0), go(0.0), rtol=1e-5)


def test_a_run_can_be_differentiated(x64):
    def final(c_scale):
        return run(polyak.adasps(c_scale), Quadratic(), draw(12, 5)).iterates[-1, 0]

    slope = (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(final)(1.0), slope, rtol=1e-5)


@pytest.mark.parametrize("name", ["svrg", "auto_svrg"])
def test_clipping_before_variance_reduction_is_named(name):
    def first_step(*chain):
        opt, x = optax.chain(*chain), jnp.zeros(5)
        return update(opt, PROBLEM.jax_loss, x, opt.init(x), PROBLEM.data, PROBLEM.data)

    clip = optax.clip_by_global_norm(0.1)
    (message,) = messages(first_step, clip, build(name))
    assert "Clip after this optimizer" in message
    assert not messages(first_step, build(name), clip)
