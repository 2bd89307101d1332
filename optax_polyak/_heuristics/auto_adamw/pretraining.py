"""Telling trained leaves from newly initialized ones, by the entries of the matrices."""

import itertools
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


@jax.jit
def _corner(leaf: jax.Array) -> jax.Array:
    """Of the leaf as a matrix. It is cut before it is reshaped, for a leaf on a mesh."""

    def ends(shape: Sequence[int]) -> list[slice]:
        blocks = (math.prod(shape[k + 1 :]) for k in range(len(shape)))
        return [slice(max(_CORNER // block, 1)) for block in blocks]

    cut = matrix_cut(leaf)
    corner = leaf[(*ends(leaf.shape[:cut]), *ends(leaf.shape[cut:]))].real
    return corner.reshape(math.prod(corner.shape[:cut]), -1)


def _is_constant(x: jax.Array) -> jax.Array:
    return (x == x.ravel()[:1].sum()).all()


def structure(matrix: jax.Array) -> jax.Array:
    """Two statistics, each near 0 ± 1 or closer if the entries are drawn independently.

    They are the two parts of ‖X·Xᵀ‖², less their expectations. The first sums the products
    around every rectangle of entries, and so measures correlation. The second is the rest,
    and measures how much the lengths of the rows and of the columns vary.
    """
    x = matrix - matrix[0, 0]  # so that a constant matrix gives exact zeros
    x -= x.mean()
    x /= positive_or(abs(x).max(), 1)
    squares, (m, n) = x**2, x.shape
    lengths = (squares.sum(0) ** 2).sum() + (squares.sum(1) ** 2).sum() - (squares**2).sum()
    parts = jnp.array([((x @ x.T) ** 2).sum() - lengths, lengths])
    expected = jnp.array([0, 1 / m + 1 / n + 1 / (m * n)], x.dtype)
    total = squares.sum()
    excess = parts / positive_or(total, 1) ** 2 - expected
    return jnp.where(total > 0, excess * m * n / 2, 0)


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
    is_matrix = np.array([min(matrix_shape(x)) > 1 for x in params], bool)
    matrices, others = ([*itertools.compress(params, k)] for k in (is_matrix, ~is_matrix))
    sizes = np.array([x.size for x in matrices], dtype)
    found = reduce_leaves(structure, dtype, [*map(_corner, matrices)]).reshape(-1, 2)
    looks_trained = jnp.sum(sizes, where=found[:, 0] > _SIGNIFICANT) > sizes.sum() / 2
    is_new = (found == 0).all(1) | (looks_trained & (abs(found) < _SIGNIFICANT).all(1))
    are_new = jnp.concatenate([is_new, reduce_leaves(_is_constant, bool, others)])
    order = np.argsort(np.argsort(~is_matrix, kind="stable"))
    return ~are_new[order] & (looks_trained | bool(pretrained))
