"""Small problems in both NumPy and JAX, and a loop that runs an optimizer on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_polyak as polyak


class Quadratic:
    """f_i(x) = ½ Σ a_ij (x_j − b_ij)²."""

    def __init__(self, spread=1.0, n=12, d=5):
        rng = np.random.default_rng(0)
        a = rng.uniform(0.5, 4, (n, d))
        b = 3 * rng.normal(size=d) + spread * rng.normal(size=(n, d))
        self.data, self.start, self.n = (a, b), np.zeros(d), n
        self.solution = (a * b).sum(0) / a.sum(0)
        self.smoothness = a.max()

    def loss(self, x, rows=slice(None)):
        a, b = self.data
        return np.mean(np.sum(a[rows] * (x - b[rows]) ** 2, axis=1)) / 2

    def grad(self, x, rows=slice(None)):
        a, b = self.data
        return np.mean(a[rows] * (x - b[rows]), axis=0)

    def gap(self, x):
        return self.data[0].mean(0) @ (np.asarray(x, float) - self.solution) ** 2 / 2

    @staticmethod
    def jax_loss(x, batch):
        return jnp.mean(jnp.sum(batch[0] * (x[None] - batch[1]) ** 2, axis=1)) / 2


class Logistic:
    def __init__(self, n=40, d=6):
        rng = np.random.default_rng(1)
        a = rng.normal(size=(n, d))
        y = np.sign(a @ rng.normal(size=d) + rng.normal(size=n))
        self.data, self.start, self.n = (a, y), np.zeros(d), n
        self.smoothness = (a**2).sum(1).max() / 4 + 1 / n

    def loss(self, x, rows=slice(None)):
        a, y = self.data
        return np.mean(np.logaddexp(0, -y[rows] * (a[rows] @ x))) + x @ x / (2 * self.n)

    def grad(self, x, rows=slice(None)):
        a, y = (part[rows] for part in self.data)
        return -(y / (1 + np.exp(y * (a @ x)))) @ a / len(y) + x / self.n

    def jax_loss(self, x, batch):
        return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ x))) + x @ x / (2 * self.n)


def draw(n, steps, size=2, seed=0):
    return np.random.default_rng(seed).integers(n, size=(steps, size))


def update(opt, loss, params, state, batch, data):
    """The call that the README shows, with complex gradients conjugated."""
    value, grads = jax.value_and_grad(loss)(params, batch)
    return opt.update(
        optax.tree.conj(grads),
        state,
        params,
        value=value,
        value_fn=loss,
        batch=batch,
        full_batch=data,
    )


class Trace(NamedTuple):
    iterates: jax.Array  # after each step
    refreshes: jax.Array
    states: optax.OptState  # after each step


def run(opt, problem, batches, start=None, loss=None):
    data = jax.tree.map(jnp.asarray, problem.data)
    loss = loss or problem.jax_loss

    def step(carry, rows):
        params, state = carry
        refresh = polyak.refresh_due(state)
        batch = jax.tree.map(lambda x: x[rows], data)
        updates, state = update(opt, loss, params, state, batch, data)
        params = optax.apply_updates(params, updates)
        return (params, state), Trace(params, refresh, state)

    start = jnp.asarray(problem.start) if start is None else start
    return jax.jit(lambda x: jax.lax.scan(step, (x, opt.init(x)), batches)[1])(start)


def ends(opt, loss, start, data, batches):
    """The last parameters and states of runs that differ in their batches and refreshes.

    `opt` maps a key to the optimizer, and `batches` has a leading axis for the runs.
    """
    data = jax.tree.map(jnp.asarray, data)

    def one(seed, batches, start):
        optimizer = opt(jax.random.key(seed))

        def step(carry, rows):
            batch = jax.tree.map(lambda x: x[rows], data)
            updates, state = update(optimizer, loss, *carry, batch, data)
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (start, optimizer.init(start)), batches)[0]

    starts = jnp.broadcast_to(jnp.asarray(start), (len(batches), np.shape(start)[-1]))
    return jax.lax.map(lambda x: one(*x), (jnp.arange(len(batches)), batches, starts))
