"""A leaf of any shape as a matrix, and arithmetic on it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import positive_or
from optax_polyak._base.sharding import on_automatic_axes
from optax_polyak._base.trees import squared


def matrix_shape(leaf: Any) -> tuple[int, int]:
    """The axes split where that is nearest a square. A vector is one column.

    Kernels and attention heads then split between inputs and outputs, in the layouts of
    both Flax and Equinox.
    """
    shape = jnp.shape(leaf)
    cuts = range(1, max(len(shape), 2))
    return min(((math.prod(shape[:k]), math.prod(shape[k:])) for k in cuts), key=max)


def is_matrix(leaf: Any) -> bool:
    return min(matrix_shape(leaf)) > 1


def as_matrix(leaf: jax.Array) -> jax.Array:
    return leaf.reshape(matrix_shape(leaf))


def adjoint(matrices: jax.Array) -> jax.Array:
    return matrices.conj().mT


def root_mean_square(x: jax.Array) -> jax.Array:
    return jnp.sqrt(squared(x).sum() / float(max(x.size, 1)))


def divide(x: jax.Array, by: jax.Array) -> jax.Array:
    """By a real array, taken as 1 where it is 0."""
    return x * (1 / positive_or(by, 1)).astype(x.dtype)


def resharding(fn: Callable[..., Any], like: Any, *arrays: Any) -> Any:
    return on_automatic_axes(fn, like)(*arrays)
