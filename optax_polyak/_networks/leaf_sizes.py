"""The size of each leaf, which is the unit of its steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.trees import Tree
from optax_polyak._networks.matrices import matrix_shape, root_mean_square
from optax_polyak._networks.orthogonal import is_evened

# For leaves that keep Adam's direction, which shrinks by itself as they near their place.
_ADAM_FACTOR = 2


class LeafSizesState(NamedTuple):
    sizes: Tree


def _size(leaf: jax.Array) -> jax.Array:
    # About the mean: a norm's gain starts at 1, but is ruined by steps of that scale.
    spread = root_mean_square(leaf - leaf.sum() / float(max(leaf.size, 1)))
    # With entries of size 1/√side, a matrix keeps the length of what it multiplies.
    size = jnp.maximum(spread, max(*matrix_shape(leaf), 1) ** -0.5)
    return size if is_evened(leaf) else _ADAM_FACTOR * size


def scale_by_leaf_size() -> optax.GradientTransformation:
    """Multiplies each leaf by its spread at the start, or by 1/√(longer side) if more.

    The present spread would not do: larger steps would grow it, and it the steps.
    """

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        return jax.tree.map(lambda x, s: s.astype(x.dtype) * x, updates, state.sizes), state

    return optax.GradientTransformation(
        lambda params: LeafSizesState(jax.tree.map(_size, params)), update
    )
