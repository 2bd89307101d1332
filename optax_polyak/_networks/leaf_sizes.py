"""The size of each leaf, which is the unit of its steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.trees import Tree
from optax_polyak._networks.matrices import is_matrix, matrix_shape, root_mean_square

# Biases and gains have far to go, and Adam's steps on them shrink as they arrive.
_VECTOR_FACTOR = 2


class LeafSizesState(NamedTuple):
    sizes: Tree


def _size(leaf: jax.Array) -> jax.Array:
    # With entries of size 1/√side, a matrix keeps the length of what it multiplies.
    size = jnp.maximum(root_mean_square(leaf), max(*matrix_shape(leaf), 1) ** -0.5)
    return size if is_matrix(leaf) else _VECTOR_FACTOR * size


def scale_by_leaf_size() -> optax.GradientTransformation:
    """Multiplies each leaf by its RMS at the start, or by 1/√(longer side) if more.

    The present RMS would not do: larger steps would grow it, and it the steps.
    """

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        return jax.tree.map(lambda x, s: s.astype(x.dtype) * x, updates, state.sizes), state

    return optax.GradientTransformation(
        lambda params: LeafSizesState(jax.tree.map(_size, params)), update
    )
