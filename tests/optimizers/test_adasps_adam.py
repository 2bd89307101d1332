"""What `adasps_adam` has beyond the contract."""

import jax.numpy as jnp
import numpy as np
import optax

import optax_polyak as polyak
from tests.problems import Quadratic, draw, run


def test_it_is_adasps_along_optaxs_direction(x64):
    adam = optax.scale_by_adam(b1=0.0, eps=0.0)
    ours = polyak.adasps_adam(7, c_scale=2.0, max_learning_rate=0.3)
    same = polyak.adasps(
        2.0, restart_every=7, max_learning_rate=0.3, momentum=0.9, direction=adam
    )
    runs = (run(opt, Quadratic(), draw(12, 60)).iterates for opt in (ours, same))
    np.testing.assert_allclose(*runs, atol=1e-8)


def test_weight_decay_is_decoupled_and_masked(x64):
    params = {"w": jnp.array([2.0, 0.0]), "bias": jnp.array([2.0])}
    grads = {"w": jnp.array([0.0, 1.0]), "bias": jnp.array([0.0])}
    opt = polyak.adasps_adam(10, weight_decay=0.1, mask={"w": True, "bias": False})
    updates, state = opt.update(grads, opt.init(params), params, value=1.0)
    rate = optax.tree.get(state, "learning_rate")
    # The first direction is sign(g) + λ·x, and momentum passes a tenth of it on.
    np.testing.assert_allclose(updates["w"], -0.1 * rate * np.array([0.2, 1]), rtol=1e-9)
    assert updates["bias"] == 0


def test_a_square_that_overflows_skips_the_step():
    opt, x = polyak.adasps_adam(10), jnp.ones(2)
    _, state = opt.update(jnp.array([1e30, 1.0]), opt.init(x), x, value=1e30)
    assert optax.tree.get(state, "num_skipped") == 1
    updates, _ = opt.update(x, state, x, value=1.0)
    assert (updates < 0).all()
