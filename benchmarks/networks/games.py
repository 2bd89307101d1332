"""Generative adversarial networks, scored by their sliced Wasserstein distance."""

import functools
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.networks.images import digits
from benchmarks.networks.task import Arrays, Task, Tree, mlp, split


class Network(nn.Module):
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return mlp(x, [*self.widths], functools.partial(nn.leaky_relu, negative_slope=0.2))


def _gan(train: Arrays, test: Arrays, latent: int, width: int, bounded: bool) -> Task:
    """With the non-saturating loss. The discriminator moves first."""
    size = train[0].shape[1]
    discriminator, generator = Network((width, width, 1)), Network((width, width, size))

    def init(key: jax.Array) -> list[Tree]:
        keys = jax.random.split(key)
        return [
            discriminator.init(keys[0], jnp.zeros(size)),
            generator.init(keys[1], jnp.zeros(latent)),
        ]

    def sample(params: list[Tree], count: int, key: jax.Array) -> jax.Array:
        x = generator.apply(params[1], jax.random.normal(key, (count, latent)))
        return jnp.tanh(x) if bounded else x

    def discriminator_loss(params: list[Tree], batch: Arrays, key: jax.Array) -> jax.Array:
        real, fake = batch[0], sample(params, len(batch[0]), key)
        on_real, on_fake = (discriminator.apply(params[0], x) for x in (real, fake))
        return jnp.mean(nn.softplus(-on_real) + nn.softplus(on_fake))

    def generator_loss(params: list[Tree], batch: Arrays, key: jax.Array) -> jax.Array:
        fake = sample(params, len(batch[0]), key)
        return jnp.mean(nn.softplus(-discriminator.apply(params[0], fake)))

    def distance(params: list[Tree], batch: Arrays, key: jax.Array) -> jax.Array:
        lines = np.random.default_rng(0).normal(size=(size, 128))
        lines /= np.linalg.norm(lines, axis=0)
        sets = batch[0], sample(params, len(batch[0]), key)
        real, fake = (jnp.sort(x @ lines, axis=0) for x in sets)
        return jnp.mean(abs(real - fake))

    sets, losses = jax.device_put((train, test)), [discriminator_loss, generator_loss]
    return Task(init, losses, *sets, 64, 3000, score=distance, first_rate=1e-3)


def ring(data: Path) -> Task:
    """Eight clusters on a circle."""
    rng = np.random.default_rng(0)
    angles = rng.integers(8, size=60_000) * np.pi / 4
    points = 2 * np.c_[np.cos(angles), np.sin(angles)] + 0.1 * rng.normal(size=(60_000, 2))
    return _gan(*split((np.float32(points),), 10_000), 8, 48, bounded=False)


def digit_images(data: Path) -> Task:
    train, test = ((2 * images - 1,) for (images,) in digits(data))
    return _gan(train, test, 16, 64, bounded=True)
