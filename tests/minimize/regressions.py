"""Regressions on raw columns, and losses that the tests share so as to share their code."""

import jax
import jax.numpy as jnp
import numpy as np

import optax_polyak as polyak

N = 1500  # enough rows for batches
ROWS = np.array([1.0, 2.0, 6.0])


def columns(seed=0, n=N):
    """An intercept, a year, an income and a small rate."""
    rng = np.random.default_rng(seed)
    year, income = rng.integers(1990, 2020, n), rng.lognormal(10, 0.5, n)
    return np.c_[np.ones(n), year, income, rng.normal(0, 0.01, n)]


def linear(noise=1.0, n=N):
    features, rng = columns(n=n), np.random.default_rng(1)
    return features, features @ [-4000, 2, 1e-4, 30] + noise * rng.normal(size=n)


def squares(w, batch, scale=1.0, offset=0.0):
    return scale * jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2 + offset


def logistic(w, batch, offset=0.0):
    return offset + jnp.mean(jax.nn.softplus(batch[0] @ w) - batch[1] * (batch[0] @ w))


def shrunk(w, rows, strength):
    return jnp.mean((w - rows) ** 2) + strength * w**2


def fit(loss, params, data, *optimizer, **options):
    return polyak.minimize(loss, params, data, *optimizer, progress=False, **options)


def least_squares(features, targets):
    """The solution and its standard errors."""
    inverse = (
        np.linalg.pinv(features / features.max(axis=0)) / features.max(axis=0)[:, None]
    )
    solution = inverse @ targets
    return solution, np.std(features @ solution - targets) * np.linalg.norm(inverse, axis=1)


def assert_converged(result, solution, errors):
    """What the docs promise: a quarter of a standard error."""
    assert result.status == "converged", result.message
    np.testing.assert_array_less(abs(result.params - solution), errors / 4)
