"""Made-up tasks for the ablation, each with a failure that one part prevents."""

import dataclasses
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.networks import peers
from benchmarks.networks.task import Arrays, Task, from_module, mlp, split
from benchmarks.networks.training import Setting, iterates


class Regression(nn.Module):
    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.mean((mlp(x, [64, 64, 1], nn.gelu)[:, 0] - y) ** 2)


class Detector(nn.Module):
    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return optax.sigmoid_binary_cross_entropy(mlp(x, [32, 1], nn.gelu)[:, 0], y).mean()


def _sines(shift: float = 0) -> tuple[Arrays, Arrays]:
    """The training targets have noise. `shift` moves the function's frequencies."""
    rng = np.random.default_rng(0)
    x, frequencies = rng.normal(size=(30_000, 6)), rng.normal(size=(2, 6, 3)) / 2
    y = np.sin(x @ (frequencies[0] + shift * frequencies[1])).sum(1)
    (x, y), test = split((np.float32(x), np.float32(y)), 2000)
    return (x, y + np.float32(0.3 * rng.normal(size=len(y)))), test


def corrupt_rows(data: Path) -> Task:
    """One row in 3,000 has a target of a million."""
    (x, y), test = _sines()
    y[::3000] = 1e6
    return from_module(Regression(), (x, y), test, 32, 800)


def nearby_target(data: Path) -> Task:
    """A network that Adam has trained is fine-tuned on a slightly different function."""
    earlier = from_module(Regression(), *_sines(), 128, 3000)
    *_, ((weights,), _) = iterates(earlier, peers.adamw, earlier.steps, Setting(0.01), 0)
    task = from_module(Regression(), *_sines(0.05), 16, 100)
    return dataclasses.replace(task, init=lambda key: weights)


def rare_class(data: Path) -> Task:
    """One row in 500 is positive."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300_000, 8))
    y = rng.random(len(x)) < 1 / (1 + np.exp(6.7 - x[:, 0]))
    return from_module(
        Detector(), *split((np.float32(x), np.float32(y)), 150_000), 32, 4000
    )
