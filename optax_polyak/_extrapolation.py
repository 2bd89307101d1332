"""The jump of `auto_svrg`: minimizing a quadratic over the last few snapshot moves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._numerics import Tree, scale, widen

_NUM_MOVES = 4
_MAX_MULTIPLE = 4.0  # of a move, in a jump
_MIN_NOVELTY = 1e-2  # the share of a move's curvature that newer moves must not explain


class Secants(NamedTuple):
    """Moves between snapshots and the full gradient's changes, stacked newest first."""

    moves: Tree
    changes: Tree

    @classmethod
    def empty(cls, params: Tree) -> "Secants":
        def zeros(x: jax.Array) -> jax.Array:
            return jnp.stack([jnp.zeros_like(x)] * (_NUM_MOVES - 1))

        return cls(*(jax.tree.map(zeros, widen(params)) for _ in range(2)))


def _push(new: Tree, stack: Tree) -> Tree:
    return jax.tree.map(lambda x, s: jnp.concatenate([x[None], s]), new, stack)


def _inner_products(left: Tree, right: Tree, dtype: Any) -> jax.Array:
    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        products = jnp.real(a.conj()[:, None] * b[None])
        return products.sum(axis=tuple(range(2, products.ndim))).astype(dtype)

    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(leaf, left, right))))


def _minimize_quadratic(curvature: jax.Array, slope: jax.Array) -> jax.Array:
    """Line minimizations along the moves made conjugate, newest first.

    A move with no positive curvature of its own is passed over.
    """
    basis = jnp.eye(_NUM_MOVES, dtype=slope.dtype)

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

    start = basis, jnp.zeros_like(slope)
    return jax.lax.scan(descend, start, jnp.arange(_NUM_MOVES))[0][1]


def extrapolate(
    secants: Secants, move: Tree, change: Tree, full_grad: Tree, dtype: Any
) -> tuple[Tree, Secants]:
    """The jump from the new snapshot to the quadratic's minimum, and the new secants."""
    moves, changes = _push(move, secants.moves), _push(change, secants.changes)
    products = _inner_products(moves, _push(widen(full_grad), changes), dtype)
    slope, curvature = products[:, 0], products[:, 1:]
    weights = _minimize_quadratic((curvature + curvature.T) / 2, slope)
    weights = jnp.where(jnp.isfinite(weights).all(), weights, 0)

    def combine(stack: jax.Array) -> jax.Array:
        shape = (-1,) + (1,) * (stack.ndim - 1)
        return scale(weights.reshape(shape), stack).sum(axis=0)

    kept = jax.tree.map(lambda stack: stack[:-1], Secants(moves, changes))
    return jax.tree.map(combine, moves), kept
