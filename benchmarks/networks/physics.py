"""Physics-informed networks: the loss is an equation's residual at random points."""

from collections.abc import Callable
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.networks.task import Arrays, Task, Tree, split

Field = Callable[[jax.Array], jax.Array]


class Network(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(3):
            x = nn.tanh(nn.Dense(32)(x))
        return nn.Dense(1)(x)[..., 0]


def derivative(u: Field, axis: int) -> Field:
    return lambda p: jax.jvp(u, (p,), (jnp.zeros_like(p).at[:, axis].set(1),))[1]


def _task(misfit: Callable[[Field, jax.Array], jax.Array]) -> Task:
    def loss(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        return misfit(lambda p: Network().apply(params, p), *batch).mean()

    points = np.random.default_rng(0).uniform(-1, 1, (100_000, 2)).astype(np.float32)
    sets = jax.device_put(split((points,), 5000))
    return Task(lambda key: Network().init(key, points[:1]), loss, *sets, 128, 1500)


def poisson(data: Path) -> Task:
    """Δu = f on a square, where u = sin(πx)·sin(2πy) is 0 on the edge."""

    def misfit(u: Field, p: jax.Array) -> jax.Array:
        laplacian = sum(derivative(derivative(u, k), k)(p) for k in (0, 1))
        source = -5 * jnp.pi**2 * jnp.sin(jnp.pi * p[:, 0]) * jnp.sin(2 * jnp.pi * p[:, 1])
        edge = p / jnp.abs(p).max(1, keepdims=True)
        return (laplacian - source) ** 2 + 100 * u(edge) ** 2

    return _task(misfit)


def burgers(data: Path) -> Task:
    """u_t + u·u_x = 0.05·u_xx, from u = −sin(πx), with u = 0 at x = ±1."""

    def misfit(u: Field, p: jax.Array) -> jax.Array:
        slope, rate = derivative(u, 0), derivative(u, 1)
        # The second coordinate is 2t − 1.
        residual = 2 * rate(p) + u(p) * slope(p) - 0.05 * derivative(slope, 0)(p)
        start = u(p.at[:, 1].set(-1)) + jnp.sin(jnp.pi * p[:, 0])
        return residual**2 + start**2 + u(p.at[:, 0].set(jnp.sign(p[:, 0]))) ** 2

    return _task(misfit)
