"""Faults that only the running code can see are named."""

import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.catalogue import POLYAK, build, each, injecting
from tests.problems import Quadratic, draw, run

PROBLEM = Quadratic()


def messages(fn, *arguments, action="always"):
    with warnings.catch_warnings(record=True, action=action) as found:
        jax.block_until_ready(fn(*arguments))
    return [str(warning.message) for warning in found]


def eager_steps(opt, values, slope=1.0):
    x = jnp.ones(2)
    state, keywords = opt.init(x), {"value_fn": jnp.sum, "full_grad_fn": jnp.sin}
    for value in values:
        _, state = opt.update(slope * x, state, x, value=value, **keywords)
    return state


@each(POLYAK)
def test_a_loss_below_f_min_is_named_once_under_pythons_default_filter(name):
    for opt in (build(name), injecting(name)):
        values = [1.0, -1.0, -2.0, 1.0, -1.0]
        assert len(messages(eager_steps, opt, values)) == 3
        (message,) = messages(eager_steps, opt, values, action="default")
        assert "below `f_min`" in message
        assert "lower `f_min`" in message
    assert not messages(eager_steps, build(name), [1.0, np.nan, -np.inf])


@pytest.mark.parametrize(("slope", "count"), [(1.0, 1), (0.0, 0)])
def test_at_the_bound_only_a_loss_with_a_gradient_is_stalled(slope, count):
    assert len(messages(eager_steps, polyak.adasps(), [0.0], slope)) == count


def test_a_likelihood_that_falls_through_the_bound_finds_its_spread_under_jit():
    rng = np.random.default_rng(1)
    features = rng.normal(size=(1024, 2))
    targets = features @ [0.3, -0.2] + 0.05 * rng.normal(size=1024)

    def loss(p, batch):
        return jnp.mean(
            ((batch[1] - batch[0] @ p[:2]) * jnp.exp(-p[2])) ** 2 / 2 + p[2] + 0.919
        )

    problem = types.SimpleNamespace(data=(features, targets), start=np.zeros(3))
    trace = run(polyak.adasps_adam(32), problem, draw(1024, 3200, 32), loss=loss)
    spread = (np.linalg.lstsq(features, targets)[1][0] / 1024) ** 0.5
    assert np.exp(trace.iterates[-320:, 2].mean()) == pytest.approx(spread, rel=0.1)
    assert optax.tree.get(trace.states, "num_skipped")[-1] == 0


def test_a_run_can_be_differentiated(x64):
    def final(c_scale):
        return run(polyak.adasps(c_scale), Quadratic(), draw(12, 5)).iterates[-1, 0]

    slope = (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(final)(1.0), slope, rtol=1e-5)


def test_a_run_with_an_estimated_mu_can_be_differentiated(x64):
    @jax.jit
    def final(start):
        return run(build("adasvrps"), PROBLEM, draw(12, 5), jnp.full(5, start)).iterates[
            -1, 0
        ]

    slope = (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(final)(1.0), slope, rtol=1e-5)
