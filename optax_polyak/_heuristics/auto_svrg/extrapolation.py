"""The extrapolation step of `auto_svrg`, or jump, to the minimum of a quadratic model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.devices import vary, varying
from optax_polyak._base.scalars import counter
from optax_polyak._base.trees import Tree, all_finite, scale, widen, zero_unless

_NUM_KEPT = 3  # moves besides the latest; each costs two copies of the parameters
_MAX_MULTIPLE = 4.0  # of a move, in a jump: the quadratic holds only near its data
# The share of a move's curvature that newer moves must not explain. Less is mostly noise.
_MIN_NOVELTY = 1e-2


class Secants(NamedTuple):
    """Moves between snapshots and the full gradient's changes, in a ring buffer."""

    moves: Tree
    changes: Tree
    oldest: jax.Array

    @classmethod
    def empty(cls, params: Tree) -> "Secants":
        def zeros(x: jax.Array) -> jax.Array:
            return jnp.stack([jnp.zeros_like(x)] * _NUM_KEPT)

        moves, changes = (jax.tree.map(zeros, widen(params)) for _ in range(2))
        return cls(moves, changes, counter())


def _prepend(new: Tree, stack: Tree) -> Tree:
    return jax.tree.map(lambda x, s: jnp.concatenate([x[None], s]), new, stack)


def _along(vector: jax.Array, stack: jax.Array) -> jax.Array:
    return vector.reshape((-1,) + (1,) * (stack.ndim - 1))


def _inner_products(left: Tree, right: Tree, dtype: Any) -> jax.Array:
    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        products = jnp.real(a.conj()[:, None] * b[None])
        return products.sum(axis=tuple(range(2, products.ndim))).astype(dtype)

    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(leaf, left, right))))


def _minimize_quadratic(
    curvature: jax.Array, slope: jax.Array, order: jax.Array
) -> jax.Array:
    """Line minimizations along the moves, made conjugate in the given order.

    A move with no positive curvature of its own is skipped.
    """

    def descend(carry: Any, index: jax.Array) -> Any:
        basis, solution = carry
        direction = basis[index]
        image = (curvature * direction[None]).sum(axis=1)
        bend, own_bend = (direction * image).sum(), curvature[index, index]
        usable = (own_bend > 0) & (bend > _MIN_NOVELTY * own_bend)
        bend = jnp.where(usable, bend, jnp.inf)
        length = -(direction * slope).sum() / bend
        solution += jnp.clip(length, -_MAX_MULTIPLE, _MAX_MULTIPLE) * direction
        overlap = (basis * image[None]).sum(axis=1, keepdims=True) / bend
        return (basis - overlap * direction[None], solution), None

    start = jnp.eye(len(slope), dtype=slope.dtype), jnp.zeros_like(slope)
    return jax.lax.scan(descend, vary(start, varying(slope)), order)[0][1]


def extrapolate(
    secants: Secants, move: Tree, change: Tree, full_grad: Tree, dtype: Any
) -> tuple[Tree, Secants]:
    """The jump from the new snapshot to the quadratic's minimum, and the new secants."""
    moves, changes = _prepend(move, secants.moves), _prepend(change, secants.changes)
    products = _inner_products(moves, _prepend(widen(full_grad), changes), dtype)
    slope, curvature = products[:, 0], products[:, 1:]
    ages = jnp.arange(_NUM_KEPT + 1, dtype=jnp.int32)
    newest_first = jnp.where(ages == 0, 0, 1 + (secants.oldest - ages) % _NUM_KEPT)
    weights = _minimize_quadratic((curvature + curvature.T) / 2, slope, newest_first)
    jump = jax.tree.map(lambda stack: scale(_along(weights, stack), stack).sum(0), moves)

    # Writing one slot, and only once the jump is known, lets XLA update the ring in place.
    # Shifting the stack would make it copy the stack on every step, refresh or not.
    finite = all_finite(jump)
    slot = finite & (ages[:-1] == secants.oldest)
    moves, changes = jax.tree.map(
        lambda new, stack: jnp.where(_along(slot, stack), new[None], stack),
        (move, change),
        secants[:2],
    )
    return zero_unless(finite, jump), Secants(
        moves, changes, (secants.oldest + 1) % _NUM_KEPT
    )
