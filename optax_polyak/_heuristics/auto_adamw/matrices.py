"""A leaf of any shape as a matrix."""

import math
from typing import Any

import jax.numpy as jnp


def matrix_cut(leaf: Any) -> int:
    """The number of leading axes that count as rows: that which is nearest a square.

    Kernels and attention heads then split between inputs and outputs, in the layouts of
    both Flax and Equinox. A vector is one column.
    """
    shape = jnp.shape(leaf)
    cuts = range(1, max(len(shape), 2))
    return min(cuts, key=lambda k: max(math.prod(shape[:k]), math.prod(shape[k:])))


def matrix_shape(leaf: Any) -> tuple[int, int]:
    shape, cut = jnp.shape(leaf), matrix_cut(leaf)
    return math.prod(shape[:cut]), math.prod(shape[cut:])
