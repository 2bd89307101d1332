"""Variational inference on targets in their own units, so the answer is far from the start.

The score is the negative ELBO for a row, on the training set, since that is what is wanted.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

from benchmarks.networks.tables import table
from benchmarks.networks.task import Arrays, Task, Tree


def hierarchical(data: Path) -> Task:
    """Bicycles hired, with a random effect for each hour of the week. Mean field."""
    frame = pd.read_csv(data / "tables" / "bike_hour.csv.gz")
    groups = frame.groupby(["weekday", "hour"]).ngroup().to_numpy()
    dropped = "instant", "dateday", "casual", "registered", "weekday", "hour"
    x, y = table(data, "bike_hour", "count", *dropped)
    shapes = {"level": (), "slopes": x.shape[1:], "effects": (groups.max() + 1,)}
    shapes |= {"log_effect_scale": (), "log_noise": ()}

    def init(key: jax.Array) -> Tree:
        return {k: (jnp.zeros(s), jnp.full(s, -2.3)) for k, s in shapes.items()}

    def loss(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        keys = dict(zip(shapes, jax.random.split(key, len(shapes)), strict=True))
        z = {
            k: mean + jnp.exp(log_scale) * jax.random.normal(keys[k], shapes[k])
            for k, (mean, log_scale) in params.items()
        }
        scales = {"level": 1e3, "slopes": 1e2, "effects": jnp.exp(z["log_effect_scale"])}
        log_prior = sum(norm.logpdf(z[k], 0, scales.get(k, 5.0)).sum() for k in shapes)
        entropy = sum(log_scale.sum() for _, log_scale in params.values())
        mean = z["level"] + batch[0] @ z["slopes"] + z["effects"][batch[1]]
        fit = norm.logpdf(batch[2], mean, jnp.exp(z["log_noise"])).mean()
        return -fit - (log_prior + entropy) / len(y)

    def score(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        return jax.lax.map(
            lambda k: loss(params, batch, k), jax.random.split(key, 64)
        ).mean()

    rows = jax.device_put((x, groups, y))
    return Task(init, loss, rows, rows, 256, 3000, score=score, first_rate=0.1)


def gaussian_process(data: Path) -> Task:
    """The abalones' rings, by Hensman et al.'s sparse process with 32 inducing points."""
    x, y = table(data, "abalone", "rings")
    count = 32

    def init(key: jax.Array) -> Tree:
        return {
            "inducing": jax.random.choice(key, x, (count,), replace=False),
            "mean": jnp.zeros(count),
            "root": jnp.eye(count),
            "log_lengths": jnp.zeros(x.shape[1]),
            "log_signal": jnp.zeros(()),
            "log_noise": jnp.zeros(()),
            "level": jnp.zeros(()),
        }

    def loss(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        def kernel(a: jax.Array, b: jax.Array) -> jax.Array:
            differences = (a[:, None] - b) * jnp.exp(-params["log_lengths"])
            return jnp.exp(-(differences**2).sum(-1) / 2)

        points, root = params["inducing"], jnp.tril(params["root"])
        factor = jnp.linalg.cholesky(kernel(points, points) + 1e-4 * np.eye(count))
        whitened = jax.scipy.linalg.solve_triangular(
            factor, kernel(points, batch[0]), lower=True
        )
        signal, noise = jnp.exp(params["log_signal"]), jnp.exp(params["log_noise"])
        mean = params["level"] + signal * params["mean"] @ whitened
        variance = signal**2 * (1 + ((root.T @ whitened) ** 2 - whitened**2).sum(0))
        fit = jnp.mean(norm.logpdf(batch[1], mean, noise) - variance / noise**2 / 2)
        divergence = (root**2).sum() + params["mean"] @ params["mean"] - count
        divergence -= jnp.log(jnp.diag(root) ** 2).sum()
        return divergence / (2 * len(y)) - fit

    rows = jax.device_put((x, y))
    return Task(init, loss, rows, rows, 128, 1000, first_rate=0.1)
