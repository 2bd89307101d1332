"""What `adasps_adam` has beyond the contract."""

import jax.numpy as jnp
import numpy as np
import optax

import optax_polyak as polyak


def test_weight_decay_is_decoupled_and_masked():
    params = {"w": jnp.array([2.0, 0.0]), "bias": jnp.array([2.0])}
    grads = {"w": jnp.array([0.0, 1.0]), "bias": jnp.array([0.0])}
    opt = polyak.adasps_adam(10, weight_decay=0.1, mask={"w": True, "bias": False})
    updates, state = opt.update(grads, opt.init(params), params, value=1.0)
    rate = optax.tree.get(state, "learning_rate")
    np.testing.assert_allclose(updates["w"], [-0.2 * rate, -0.1 * rate], rtol=1e-5)
    assert updates["bias"] == 0
