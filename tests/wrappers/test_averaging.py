"""The running mean of the iterates."""

import jax
import jax.numpy as jnp
import optax
import pytest

import optax_polyak as polyak


def test_it_needs_no_updates():
    opt, x = polyak.average_iterates(), jnp.ones(2)
    assert optax.tree.get(opt.update(None, opt.init(x), 3 * x)[1], "average").tolist() == [
        3,
        3,
    ]


def test_a_float32_average_keeps_moving_after_many_steps():
    opt, one = polyak.average_iterates(), jnp.ones((), jnp.float32)
    state = opt.init(one)._replace(num_averaged=jnp.int32(2**26))
    state, _ = jax.lax.scan(
        lambda s, _: (opt.update(one, s, 2 * one)[1], None), state, length=2**16
    )
    assert optax.tree.get(state, "average") - 1 == pytest.approx(1 / 1025, rel=1e-3)
