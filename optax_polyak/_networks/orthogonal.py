"""Evening out a matrix's singular values, after Muon (Jordan et al., 2024)."""

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.trees import squared
from optax_polyak._networks.matrices import (
    adjoint,
    as_matrix,
    divide,
    is_matrix,
    resharding,
    root_mean_square,
)

# Muon's polynomial. It lifts small singular values 3.4 times, and keeps all below 1.2.
_QUINTIC = (3.4445, -4.7750, 2.0315)
# Muon needs five. Adam's direction is more even already, and the start is scaled tightly.
_ITERATIONS = 3
# Rows treated together, which keeps the cost linear in the size of the leaf.
_SLAB = 512
# A table or an adapter longer than this many times its width keeps Adam's direction, whose
# small steps on rare rows are worth more than evening.
_THIN = 16
# About that of Adam's own direction, so that vectors and weight decay are in proportion.
_ADAM_RMS = 0.3
# A direction this small is the fading momentum of a leaf that gets no gradient.
_FADING_RMS = 0.01


def is_evened(leaf: jax.Array) -> bool:
    is_thin = leaf.ndim == 2 and max(leaf.shape) > _THIN * min(leaf.shape)
    return is_matrix(leaf) and not is_thin


def _even_out(matrix: jax.Array) -> jax.Array:
    rows, columns = matrix.shape
    if rows > columns:
        return _even_out(matrix.T).T
    count = -(-rows // _SLAB)
    x = jnp.pad(matrix, ((0, -rows % count), (0, 0))).reshape(count, -1, columns)
    x = divide(x, jnp.sqrt(squared(x).sum((1, 2), keepdims=True)))
    a, b, c = _QUINTIC
    for iteration in range(_ITERATIONS):
        gram = x @ adjoint(x)
        square, unit = gram @ gram, jnp.ones((count, 1, 1), x.dtype)
        if iteration == 0:  # (Σσ⁸)^⅛ bounds the largest singular value
            unit = divide(unit, squared(square).sum((1, 2), keepdims=True) ** (1 / 8))
        identity = jnp.eye(x.shape[1], dtype=x.dtype)[None]
        x = (a * unit * identity + b * unit**3 * gram + c * unit**5 * square) @ x
    return x.reshape(-1, columns)[:rows]


def orthogonalize(evening: bool = True) -> optax.GradientTransformation:
    """Brings each matrix's singular values close together, and its RMS to 0.3."""

    def transform(leaf: jax.Array) -> jax.Array:
        even = _even_out(as_matrix(leaf)).reshape(leaf.shape) if evening else leaf
        length = _ADAM_RMS * jnp.minimum(1, root_mean_square(leaf) / _FADING_RMS)
        return divide(length, root_mean_square(even)).astype(leaf.dtype) * even

    return optax.stateless_with_tree_map(
        lambda leaf, _: resharding(transform, leaf, leaf) if is_evened(leaf) else leaf
    )
