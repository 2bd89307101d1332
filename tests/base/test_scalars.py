"""Sums stay exact over long runs."""

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_polyak as polyak


def test_a_float32_sum_keeps_growing_past_2_to_the_24():
    opt, grad = polyak.adasps(safeguard=False), jnp.ones(())

    def step(state, _):
        return opt.update(grad, state, value=1.0)[1], None

    # As after 2²⁴ such steps.
    fields = {"total": 2.0**24, "S_0": 1.0, "eta": 2.0**-12}
    state = optax.tree.set(opt.init(grad), since_start=jnp.int32(1))
    state = optax.tree.set(state, **optax.tree.cast(jax.device_put(fields), jnp.float32))
    optimized = {"xla_backend_optimization_level": 3}
    run = jax.jit(
        lambda s: jax.lax.scan(step, s, length=2**22)[0], compiler_options=optimized
    )
    assert run(state).learning_rate == pytest.approx((2**24 + 2**22) ** -0.5, rel=1e-5)


def test_sums_of_bfloat16_ones_pass_256():
    opt, one = polyak.adasps(safeguard=False), jnp.ones((), jnp.bfloat16)
    state, _ = jax.lax.scan(
        lambda s, _: (opt.update(one, s, value=one)[1], None), opt.init(one), length=10000
    )
    assert state.learning_rate == pytest.approx(0.01, rel=1e-5)
