"""Approximate orthogonalization of matrices, after Muon (Jordan et al., 2024)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or, safe_sqrt
from optax_polyak._base.trees import squared
from optax_polyak._heuristics.auto_adamw.batching import map_batches
from optax_polyak._heuristics.auto_adamw.matrices import matrix_cut, matrix_shape

# Muon's polynomial. It multiplies small singular values by 3.4, and keeps all below 1.2.
_QUINTIC = (3.4445, -4.7750, 2.0315)
# Muon needs five. Adam's direction is better conditioned, and the start is scaled tightly.
_ITERATIONS = 3
# Rows orthogonalized together, which keeps the cost linear in the size of the leaf.
_BLOCK = 256
# A table or an adapter longer than this many times its width keeps Adam's direction, whose
# small steps on rare rows are worth more than orthogonalization.
_THIN = 16
# About that of Adam's own direction, so that vectors and weight decay are in proportion.
_RMS = 0.3
# The result is at most this many times as long as Adam's direction, so that it shrinks
# with the gradient, and a leaf with no gradient comes to rest.
_MAX_GAIN = 3


def is_orthogonalized(leaf: jax.Array) -> bool:
    is_thin = leaf.ndim == 2 and max(leaf.shape) > _THIN * min(leaf.shape)
    return min(matrix_shape(leaf)) > 1 and not is_thin


def _sides(leaf: jax.Array) -> tuple[list[int], list[int]]:
    """The axes of the matrix's shorter side, and those of its longer."""
    cut, axes = matrix_cut(leaf), list(range(leaf.ndim))
    rows, columns = matrix_shape(leaf)
    return (axes[cut:], axes[:cut]) if rows > columns else (axes[:cut], axes[cut:])


@jax.jit
def _to_blocks(leaf: jax.Array) -> jax.Array:
    """The shorter side as rows, cut into equal blocks: (blocks, rows, *columns).

    The leaf's sharding carries over, since the columns' axes are not merged and the number
    of blocks is a power of 2, as the number of devices usually is.
    """
    (short, long), rows = _sides(leaf), min(matrix_shape(leaf))
    count, columns = 2 ** ((rows - 1) // _BLOCK).bit_length(), [leaf.shape[i] for i in long]
    matrix = leaf.transpose(short + long).reshape(rows, *columns)
    padded = jnp.pad(matrix, [(0, -rows % count)] + [(0, 0)] * len(long))
    return padded.reshape(count, -1, *columns)


@jax.jit
def _from_blocks(blocks: jax.Array, leaf: jax.Array) -> jax.Array:
    short, long = _sides(leaf)
    matrix = blocks.reshape(-1, *blocks.shape[2:])[: min(matrix_shape(leaf))]
    shape = [leaf.shape[axis] for axis in short + long]
    return matrix.reshape(shape).transpose(np.argsort(short + long))


@jax.jit
@jax.vmap
def _gram(block: jax.Array) -> jax.Array:
    columns = list(range(1, block.ndim))
    return jnp.tensordot(block, block.conj(), (columns, columns)) / float(block.size)


def _factor(gram: jax.Array) -> jax.Array:
    """The Q for which Q·X is orthogonalized and rescaled, given X·Xᴴ/size(X).

    A Newton–Schulz step multiplies X by a polynomial Z of its Gram matrix G, and so turns
    G into Z·G·Z. The iteration therefore needs only these small matrices.
    """

    def divide(matrix: jax.Array, by: jax.Array) -> jax.Array:
        return matrix * (1 / positive_or(by, 1)).astype(matrix.dtype)

    def polynomial(gram: jax.Array, square: jax.Array) -> jax.Array:
        a, b, c = _QUINTIC
        return a * jnp.eye(len(gram), dtype=gram.dtype) + b * gram + c * square

    def iterate(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        gram, step, factor = carry
        gram = step @ gram @ step
        step = polynomial(gram, gram @ gram)
        return gram, step, step @ factor

    mean_square = jnp.real(jnp.trace(gram))
    gram = divide(gram, mean_square)
    square = gram @ gram
    bound = safe_sqrt(safe_sqrt(squared(square).sum()))  # of the largest eigenvalue
    gram = divide(gram, bound)
    step = polynomial(gram, divide(square, bound**2))
    # A loop reuses its buffers, where unrolled iterations would each take their own.
    gram, step, factor = jax.lax.fori_loop(1, _ITERATIONS, iterate, (gram, step, step))
    # The trace of Z·G·Z is the squared norm of the result.
    gain = safe_sqrt(bound * jnp.real(step @ gram * step.conj()).sum())
    wanted = _RMS / jnp.maximum(safe_sqrt(mean_square), _RMS / _MAX_GAIN)
    return divide(factor, gain / wanted)


def orthogonalize(leaves: Sequence[jax.Array]) -> list[jax.Array]:
    """Brings the singular values of each block of each matrix close together.

    On a mesh the large products are sharded as the leaves are, and the devices share out
    the Gram matrices.
    """
    chosen = [i for i, leaf in enumerate(leaves) if is_orthogonalized(leaf)]
    blocks = [_to_blocks(leaves[i]) for i in chosen]
    grams = [_gram(x) for x in blocks]
    factors = map_batches(_factor, grams)
    results = list(leaves)
    for i, factor, x in zip(chosen, factors, blocks, strict=True):
        results[i] = _from_blocks(jnp.einsum("bij,bj...->bi...", factor, x), leaves[i])
    return results
