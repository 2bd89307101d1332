"""Telling trained leaves from newly initialized ones, by the entries of the matrices."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or
from optax_polyak._heuristics.auto_adamw.batching import reduce_leaves
from optax_polyak._heuristics.auto_adamw.matrices import matrix_cut, matrix_shape

_CORNER = 256  # the most rows and columns that are read
# In standard deviations. A new matrix exceeds it less than once in a hundred times.
_SIGNIFICANT = 4


def _corner(leaf: jax.Array) -> jax.Array:
    """Of the leaf as a matrix. It is cut before it is reshaped, for a leaf on a mesh."""

    def ends(shape: Sequence[int]) -> list[slice]:
        blocks = (math.prod(shape[k + 1 :]) for k in range(len(shape)))
        return [slice(max(_CORNER // block, 1)) for block in blocks]

    cut = matrix_cut(leaf)
    corner = leaf[(*ends(leaf.shape[:cut]), *ends(leaf.shape[cut:]))].real
    return corner.reshape(math.prod(corner.shape[:cut]), -1)


def structure(matrix: jax.Array) -> jax.Array:
    """Two statistics, each near 0 ± 1 or closer if the entries are drawn independently.

    They are the two parts of ‖X·Xᵀ‖², less their expectations. The first sums the products
    around every rectangle of entries, and so measures correlation. The second is the rest,
    and measures how much the lengths of the rows and of the columns vary.
    """
    x = matrix - matrix.mean()
    x /= positive_or(abs(x).max(), 1)
    squares, (m, n) = x**2, x.shape
    lengths = (squares.sum(0) ** 2).sum() + (squares.sum(1) ** 2).sum() - (squares**2).sum()
    parts = jnp.array([((x @ x.T) ** 2).sum() - lengths, lengths])
    expected = jnp.array([0, 1 / m + 1 / n + 1 / (m * n)], x.dtype)
    total = squares.sum()
    return (total > 0) * (parts / positive_or(total, 1) ** 2 - expected) * m * n / 2


def trained_leaves(
    params: Sequence[jax.Array], pretrained: bool | None, dtype: Any
) -> jax.Array:
    """Whether each leaf is pretrained. With None, that is guessed.

    Initializers draw entries independently, and training correlates them. In a model whose
    matrices are mostly correlated, a matrix with no structure is a new head or adapter. A
    leaf whose entries are all equal is always new.
    """
    if pretrained is False:
        return jnp.zeros(len(params), bool)
    chosen = np.flatnonzero([min(matrix_shape(x)) > 1 for x in params])
    sizes = np.array([params[i].size for i in chosen], dtype)
    found = reduce_leaves(structure, dtype, [_corner(params[i]) for i in chosen])
    found = found.reshape(-1, 2)
    looks_trained = (sizes * (found[:, 0] > _SIGNIFICANT)).sum() > sizes.sum() / 2
    is_new = looks_trained & (abs(found) < _SIGNIFICANT).all(1)

    def varies(x: jax.Array) -> jax.Array:
        return x.real.max(initial=-jnp.inf) > x.real.min(initial=jnp.inf)

    are_trained = reduce_leaves(varies, bool, params).at[chosen].min(~is_new)
    return are_trained & (looks_trained | bool(pretrained))
