"""Tables of embeddings that start at a hundredth of their final size, or less."""

import re
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.networks.images import digits
from benchmarks.networks.task import Task, from_module, split
from benchmarks.networks.text import read


class Factors(nn.Module):
    """An entry is the sum over the product of one row of each table."""

    lengths: tuple[int, ...]
    rank: int
    scale: float

    @nn.compact
    def __call__(self, key: jax.Array, indices: jax.Array, entry: jax.Array) -> jax.Array:
        small, product = nn.initializers.normal(self.scale), 1.0
        for axis, length in enumerate(self.lengths):
            product *= nn.Embed(length, self.rank, embedding_init=small)(indices[:, axis])
        return jnp.mean((jnp.sum(product, 1) - entry) ** 2)


def cooccurrence(data: Path) -> Task:
    """The logarithms of how often two of the 600 commonest words are within five places."""
    words = np.array(re.findall("[a-z]+", read(data, "shakespeare").lower()))
    _, codes, frequencies = np.unique(words, return_inverse=True, return_counts=True)
    ranks = np.minimum(np.argsort(np.argsort(-frequencies))[codes], 600)
    counts = np.zeros((601, 601))
    for distance in range(1, 6):
        np.add.at(counts, (ranks[:-distance], ranks[distance:]), 1)
    entries = np.float32(np.log1p(counts[:600, :600]))
    arrays = np.indices(entries.shape).reshape(2, -1).T, entries.ravel()
    return from_module(Factors(entries.shape, 8, 0.001), *split(arrays, 30_000), 1024, 1000)


def sparse_samples(data: Path) -> Task:
    """A noisy matrix of rank 4, of whose rows a batch sees under half."""
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 2000, 4))
    indices = rng.integers(2000, size=(500_000, 2))
    entries = (left[indices[:, 0]] * right[indices[:, 1]]).sum(1)
    arrays = indices, np.float32(entries + 0.3 * rng.normal(size=len(entries)))
    return from_module(Factors((2000, 2000), 4, 0.01), *split(arrays, 30_000), 1024, 1000)


def digit_tensor(data: Path) -> Task:
    """Image × row × column, with grey levels from 0 to 255."""
    entries = 255 * digits(data)[1][0][:500].reshape(-1, 14, 14)
    arrays = np.indices(entries.shape).reshape(3, -1).T, entries.ravel()
    module = Factors(entries.shape, 16, 0.01)
    return from_module(module, *split(arrays, 10_000), 512, 1500, first_rate=0.1)
