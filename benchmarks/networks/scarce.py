"""Few rows with noisy targets. A run is scored where its validation loss is lowest."""

from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.networks.images import digits
from benchmarks.networks.tables import standardized, table
from benchmarks.networks.task import Arrays, Task, cross_entropy, from_module, mlp, split


class Wide(nn.Module):
    """A classifier, or with one output a regression."""

    outputs: int

    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        z = mlp(x, [128, 128, self.outputs], nn.relu)
        return jnp.mean((z[:, 0] - y) ** 2) if self.outputs == 1 else cross_entropy(z, y)


def _task(module: nn.Module, known: Arrays, test: Arrays) -> Task:
    train, validation = split(known, len(known[0]) // 3)
    return from_module(module, train, test, 32, 600, validation=validation)


def wrong_labels(data: Path) -> Task:
    """900 digits, of which three in ten have a random label. The test's are right."""
    (images,), (test_images,) = digits(data)
    with np.load(data / "mnist.npz") as file:
        labels, test_labels = (file[name].astype(int) for name in ("y_train", "y_test"))
    rng = np.random.default_rng(0)
    noisy = np.where(rng.random(900) < 0.3, rng.integers(10, size=900), labels[:900])
    return _task(Wide(10), (images[:900], noisy), (test_images, test_labels))


def few_wines(data: Path) -> Task:
    """The tasters' grades of 450 wines."""
    x, quality = table(data, "wine_quality", "quality")
    test, known = split((np.clip(x, -5, 5), standardized(quality)), 450)
    return _task(Wide(1), known, test)
