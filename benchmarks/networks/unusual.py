"""Architectures that are not a normalized stack of layers at the usual scale."""

from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint

from benchmarks.networks.images import cifar
from benchmarks.networks.tables import letter_sets
from benchmarks.networks.task import Task, cross_entropy, from_module, split


class DeepNarrow(nn.Module):
    """Sixteen layers with no normalization and no skip connections."""

    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, labels: jax.Array) -> jax.Array:
        for _ in range(16):
            x = nn.relu(nn.Dense(24, kernel_init=nn.initializers.he_normal())(x))
        return cross_entropy(nn.Dense(26)(x), labels)


class Siren(nn.Module):
    """Sitzmann et al.'s sines, whose weights are a thirtieth of the usual size."""

    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, colour: jax.Array) -> jax.Array:
        def dense(x: jax.Array, width: int, bound: float) -> jax.Array:
            def init(key: jax.Array, shape: tuple[int, ...], dtype: type) -> jax.Array:
                return jax.random.uniform(key, shape, dtype, -bound, bound)

            return nn.Dense(width, kernel_init=init)(x)

        small = (6 / 64) ** 0.5 / 30
        for bound in (0.5, small, small):
            x = jnp.sin(30 * dense(x, 64, bound))
        return jnp.mean((dense(x, 3, small) - colour) ** 2)


class NeuralODE(nn.Module):
    """A learnt vector field, integrated by the midpoint rule along a whole trajectory."""

    @nn.compact
    def __call__(self, key: jax.Array, path: jax.Array) -> jax.Array:
        def layer(name: str, *shape: int) -> tuple[jax.Array, jax.Array]:
            weights = self.param(name, nn.initializers.normal(0.1), shape)
            return weights, self.param(f"{name}_bias", nn.initializers.zeros, shape[1:])

        *hidden, head = layer("first", 2, 32), layer("second", 32, 32), layer("head", 32, 2)

        def field(x: jax.Array) -> jax.Array:
            for weights, bias in hidden:
                x = jnp.tanh(x @ weights + bias)
            return x @ head[0] + head[1]

        def advance(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return (x + 0.2 * field(x + 0.1 * field(x)),) * 2

        found = jax.lax.scan(advance, path[:, 0], length=path.shape[1] - 1)[1]
        return jnp.mean((found.swapaxes(0, 1) - path[:, 1:]) ** 2)


class Equilibrium(nn.Module):
    """One layer iterated towards its fixed point, with weights that start at 0.01."""

    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, labels: jax.Array) -> jax.Array:
        weights = self.param("recurrent", nn.initializers.normal(0.01), (48, 48))
        drive = nn.Dense(48)(x)
        z = jax.lax.fori_loop(0, 20, lambda _, z: jnp.tanh(z @ weights + drive), 0 * drive)
        return cross_entropy(nn.Dense(26)(z), labels)


def deep_narrow(data: Path) -> Task:
    return from_module(DeepNarrow(), *letter_sets(data), 64, 1500)


def equilibrium(data: Path) -> Task:
    return from_module(Equilibrium(), *letter_sets(data), 64, 1000)


def siren(data: Path) -> Task:
    """Fits a mosaic of four images. It is scored on the same pixels, as a code for them."""
    mosaic = np.asarray(cifar(data)[0][0][:4]).reshape(2, 2, 32, 32, 3).swapaxes(1, 2)
    places = np.float32(np.indices((64, 64)).reshape(2, -1).T / 31.5 - 1)
    pixels = places, mosaic.reshape(-1, 3)
    return from_module(Siren(), pixels, pixels, 256, 1000, first_rate=1e-3)


def oscillator(data: Path) -> Task:
    """Van der Pol's, from noisy trajectories."""

    def field(x: np.ndarray, _: float) -> list[float]:
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]

    rng, times = np.random.default_rng(0), 0.2 * np.arange(21)
    paths = np.array([odeint(field, x, times) for x in rng.uniform(-2, 2, (2500, 2))])
    paths[:, 1:] += 0.05 * rng.normal(size=paths[:, 1:].shape)
    return from_module(NeuralODE(), *split((np.float32(paths),), 500), 32, 600)
