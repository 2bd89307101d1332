"""A compiled training loop, and a small problem."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

STEPS = 1000


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def train(opt, loss, start, batches, with_value=False):
    """The last parameters, and each step's loss and the scalars of its state."""

    def step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, batch)
        extra = {"value": value} if with_value else {}
        updates, state = opt.update(grads, state, params, **extra)
        scalars = jax.tree.map(lambda x: None if x.ndim else x, state)
        return (optax.apply_updates(params, updates), state), (value, scalars)

    run = jax.jit(lambda x: jax.lax.scan(step, (x, opt.init(x)), batches))
    (params, _), (values, states) = jax.device_get(run(start))
    return params, values, states


def regression(target, noise):
    def loss(w, batch):
        return jnp.mean((batch[0] @ (w - target) - noise * batch[1]) ** 2)

    return loss, (normal(STEPS, 32, 16, seed=1), normal(STEPS, 32, 16, seed=2))
