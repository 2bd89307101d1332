"""A run can be differentiated."""

import jax
import jax.numpy as jnp
import numpy as np

import optax_polyak as polyak
from tests.catalogue import build
from tests.problems import Quadratic, draw, run

PROBLEM = Quadratic()


def test_a_run_can_be_differentiated(x64):
    @jax.jit
    def final(c_scale):
        return run(polyak.adasps(c_scale), PROBLEM, draw(12, 30)).iterates[-1, 0]

    slope = (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(final)(1.0), slope, rtol=1e-5)


def test_untuned_variance_reduction_can_be_differentiated(x64):
    @jax.jit
    def final(start):
        trace = run(build("adasvrps"), PROBLEM, draw(12, 5), jnp.full(5, start))
        return trace.iterates[-1, 0]

    slope = (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(final)(1.0), slope, rtol=1e-5)
