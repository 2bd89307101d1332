"""Regression on tables, with targets as they come, and the completion of a matrix."""

from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from benchmarks.networks.images import digits
from benchmarks.networks.task import Arrays, Task, cross_entropy, from_module, split
from optax_polyak._experiments.data.libsvm import read_table


def standardized(x: np.ndarray) -> np.ndarray:
    return np.float32((x - x.mean(0)) / x.std(0))


def table(data: Path, name: str, target: str, *dropped: str) -> tuple[np.ndarray, ...]:
    frame = pd.read_csv(data / "tables" / f"{name}.csv.gz").dropna()
    features = pd.get_dummies(frame.drop(columns=[target, *dropped]))
    return standardized(features.to_numpy(float)), frame[target].to_numpy(np.float32)


class Regression(nn.Module):
    """Squared error, or the likelihood of a Gaussian whose spread is learnt too."""

    likelihood: bool = False

    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        for _ in range(3):
            x = nn.relu(nn.Dense(64)(x))
        error = nn.Dense(1)(x)[:, 0] - y
        if not self.likelihood:
            return jnp.mean(error**2)
        log_spread = nn.Dense(1)(x)[:, 0]
        return jnp.mean((error * jnp.exp(-log_spread)) ** 2 / 2 + log_spread + 0.919)


class Classifier(nn.Module):
    @nn.compact
    def __call__(self, key: jax.Array, x: jax.Array, labels: jax.Array) -> jax.Array:
        for _ in range(3):
            x = nn.gelu(nn.LayerNorm()(nn.Dense(64)(x)))
        return cross_entropy(nn.Dense(26)(x), labels)


class Factorization(nn.Module):
    rows: int
    columns: int

    @nn.compact
    def __call__(
        self, key: jax.Array, row: jax.Array, column: jax.Array, entry: jax.Array
    ) -> jax.Array:
        small = nn.initializers.normal(0.1)
        left = nn.Embed(self.rows, 12, embedding_init=small)(row)
        right = nn.Embed(self.columns, 12, embedding_init=small)(column)
        offset = self.param("offset", nn.initializers.zeros, (self.columns,))[column]
        return jnp.mean(((left * right).sum(1) + offset - entry) ** 2)


def cpu_time(data: Path) -> Task:
    x, y = read_table(data / "cpusmall.bz2")
    arrays = standardized(np.log1p(x.toarray())), np.float32(y)
    return from_module(Regression(), *split(arrays, 2000), 64, 800)


def bicycles(data: Path) -> Task:
    dropped = "instant", "dateday", "casual", "registered"
    arrays = table(data, "bike_hour", "count", *dropped)
    return from_module(Regression(), *split(arrays, 3000), 64, 2000)


def likelihood(data: Path) -> Task:
    x, price = table(data, "diamonds", "price")
    arrays = np.clip(x, -5, 5), standardized(np.log(price))
    return from_module(Regression(likelihood=True), *split(arrays, 5000), 128, 1500)


def letter_sets(data: Path) -> tuple[Arrays, Arrays]:
    frame = pd.read_csv(data / "tables" / "letter.csv.gz")
    labels = pd.factorize(frame.pop("letter"))[0]
    return split((standardized(frame.to_numpy(float)), labels), 4000)


def letters(data: Path) -> Task:
    return from_module(Classifier(), *letter_sets(data), 64, 800)


def completion(data: Path) -> Task:
    """Half of the pixels of 2,000 digits are seen."""
    matrix = digits(data)[1][0]
    arrays = *np.indices(matrix.shape).reshape(2, -1), matrix.ravel()
    train, test = split(arrays, matrix.size // 2)
    test = tuple(a[:30_000] for a in test)
    return from_module(Factorization(*matrix.shape), train, test, 1024, 1000)


def houses(data: Path) -> Task:
    x, value = table(data, "california_housing", "median_house_value")
    arrays = np.clip(x, -5, 5), standardized(np.log(value))
    return from_module(Regression(), *split(arrays, 4000), 16, 20_000)
