"""A basis for each side of a matrix, in which its gradients are nearly uncorrelated."""

import jax
import jax.numpy as jnp

from optax_polyak._base.trees import squared
from optax_polyak._networks.matrices import adjoint, as_matrix, divide, matrix_shape

# Rows that share a basis. Larger blocks cost more and gained nothing.
_BLOCK = 64
# A longer side, such as a vocabulary, would need too many eigendecompositions.
_LONGEST = 1024

# Of the rows and of the columns: each a stack of unitary blocks, or None for the identity.
Basis = tuple[jax.Array | None, jax.Array | None]


def standard_basis(leaf: jax.Array) -> Basis:
    """A block is no longer than the shorter side, so a side's are no larger than the leaf.

    The few rows that are left over after equal blocks are never rotated.
    """
    rows, columns = matrix_shape(leaf)
    limit = min(rows, columns, _BLOCK)

    def side(length: int) -> jax.Array | None:
        if limit < 2 or length > _LONGEST:
            return None
        count = -(-length // limit)
        return jnp.tile(jnp.eye(length // count, dtype=leaf.dtype)[None], (count, 1, 1))

    return side(rows), side(columns)


def _blocks(matrix: jax.Array, like: jax.Array) -> jax.Array:
    count, size, _ = like.shape
    return matrix[: count * size].reshape(count, size, -1)


def multiply(factors: Basis, leaf: jax.Array) -> jax.Array:
    """A·X·Bᵀ, for the block-diagonal factors A and B."""
    if all(factor is None for factor in factors):
        return leaf
    matrix = as_matrix(leaf)
    for factor in factors:
        if factor is not None:
            product = (factor @ _blocks(matrix, factor)).reshape(-1, matrix.shape[1])
            matrix = jnp.concatenate([product, matrix[len(product) :]])
        matrix = matrix.T
    return matrix.reshape(leaf.shape)


def rotate(basis: Basis, leaf: jax.Array) -> jax.Array:
    """The leaf's coordinates in the basis. `multiply` takes them back."""
    return multiply(jax.tree.map(adjoint, basis), leaf)


def _eigenvectors(blocks: jax.Array) -> jax.Array:
    def solve(matrix: jax.Array) -> jax.Array:
        return jax.lax.linalg.eigh(matrix, symmetrize_input=False)[0]

    # On a CPU, batched solves that run side by side can deadlock XLA's pool of threads.
    one_by_one = jax.vmap(jax.custom_batching.sequential_vmap(solve))
    return jax.lax.platform_dependent(blocks, cpu=one_by_one, default=solve)


def _renew_side(side: jax.Array, sample: jax.Array, variances: jax.Array) -> jax.Array:
    """The eigenvectors of Q·(sample·sampleᴴ + diag(variances))·Qᴴ, block by block."""
    sample, variances = _blocks(sample, side), _blocks(variances, side).astype(side.dtype)
    identity = jnp.eye(side.shape[1], dtype=side.dtype)[None]
    covariance = sample @ adjoint(sample) + variances * identity
    # Back in the standard basis, so that rounding in Q cannot pile up over renewals.
    covariance = side @ covariance @ adjoint(side)
    return _eigenvectors(jnp.where(jnp.isfinite(covariance), covariance, 0))


@jax.jit
@jax.default_matmul_precision("highest")
def renew(
    basis: Basis, mean: jax.Array, mean_square: jax.Array, weight: jax.Array
) -> tuple[Basis, jax.Array, jax.Array]:
    """A better basis, with the gradient's mean and mean square carried over to it.

    No covariance is stored. The old basis and the mean square stand for the old one, and
    the momentum, which sums the latest gradients, is the new sample, of this `weight`.
    """
    m, v, weight = as_matrix(mean), as_matrix(mean_square), weight.astype(mean_square.dtype)
    m, kept = divide(m, jnp.sqrt(squared(m).sum() / weight)), divide(1 - weight, v.sum())
    rows, columns = basis
    new = (
        None if rows is None else _renew_side(rows, m, kept * v.sum(1)),
        None if columns is None else _renew_side(columns, m.T, kept * v.sum(0)),
    )
    turn = jax.tree.map(lambda new, old: adjoint(new) @ old, new, basis)
    return new, multiply(turn, mean), multiply(jax.tree.map(squared, turn), mean_square)
